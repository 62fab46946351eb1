"""A typed function for each query."""
