"""Other people's text, made safe to store, to log and to show."""
