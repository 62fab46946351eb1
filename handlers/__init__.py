"""This service's handlers: a folder for each aggregate, a file for each command."""
