"""The `bus` command."""

from bus.cli.group import main

__all__ = ["main"]
