"""The job of `bank`, written in each of the other ways that people write handlers."""
