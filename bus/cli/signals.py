"""SIGTERM and Ctrl-C: the first stops a command gracefully, and a second stops it at once."""

import os
import signal
import threading
from collections.abc import Callable
from time import monotonic
from typing import Any

_DEFAULTS: dict[int, Any] = {signal.SIGTERM: signal.SIG_DFL, signal.SIGINT: signal.default_int_handler}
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

    for number in _DEFAULTS:
        signal.signal(number, handle)
    if hasattr(os, "register_at_fork"):
        _keep_from_children(handle)


def _keep_from_children(handle: object) -> None:
    """A forked child, such as one of a `multiprocessing.Pool`, takes signals as any Python program does."""
    forking = threading.local()

    def hold() -> None:
        # Python drops a signal that reaches a child before `reset` has run. A blocked one waits.
        forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _DEFAULTS)

    def release() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, forking.mask)

    def reset() -> None:
        signal.set_wakeup_fd(-1)  # It leads to the parent's event loop.
        for number, default in _DEFAULTS.items():
            if signal.getsignal(number) is handle:
                signal.signal(number, default)
        release()

    os.register_at_fork(before=hold, after_in_parent=release, after_in_child=reset)
