"""SIGTERM and Ctrl-C: the first asks a command to stop, and a second tells it to."""

import signal
from collections.abc import Callable
from time import monotonic

_ECHO = 0.1
"""A wrapper such as `timeout` signals both its child and the whole group, and that is still one request."""


def on_signals(first: Callable[[], None], again: Callable[[int], None]) -> None:
    """`again` gets the exit code. These are not the event loop's handlers, which would wait for a blocking step."""
    first_at: float | None = None

    def handle(number: int, _frame: object) -> None:
        nonlocal first_at
        if first_at is None:
            first_at = monotonic()
            first()
        elif monotonic() - first_at > _ECHO:
            again(128 + number)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handle)
