"""SIGTERM and Ctrl-C: the first stops a command gracefully, and a second stops it at once."""

import signal
from collections.abc import Callable
from time import monotonic

_SAME_SIGNAL_SECONDS = 0.1
"""Signals this close count as one: a wrapper such as `timeout` signals both its child and the whole group."""


def on_signals(first: Callable[[], None], again: Callable[[int], None]) -> None:
    """`again` gets the exit code. The event loop's signal handlers are not used: blocking code would delay them."""
    first_at: float | None = None

    def handle(number: int, _frame: object) -> None:
        nonlocal first_at
        if first_at is None:
            first_at = monotonic()
            first()
        elif monotonic() - first_at > _SAME_SIGNAL_SECONDS:
            again(128 + number)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handle)
