"""Messages in other libraries' formats. `recognise.py` says what one is, and `payload.py` gives its JSON."""
