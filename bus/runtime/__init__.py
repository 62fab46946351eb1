"""A process: how it is wired, and the Bus that its code calls."""
