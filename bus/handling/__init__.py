"""Running a plan on a message, from the load to the commit."""
