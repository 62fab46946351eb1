"""The handlers that the product runs."""
