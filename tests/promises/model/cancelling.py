"""Cancelling a call at a chosen await, rather than after a time."""

import asyncio


class CancelledAt:
    """Awaits a coroutine, and cancels the task at its n-th suspension.

    With `late`, that happens once what it waits for is ready, just before the task would have gone on.
    """

    def __init__(self, coroutine, suspension, late, on_cancel):
        self._coroutine, self._left, self._late, self._on_cancel = coroutine, suspension, late, on_cancel

    def __await__(self):
        task = asyncio.current_task()

        def cancel(_future=None):
            self._on_cancel()
            task.cancel()

        resume, value = self._coroutine.send, None
        while True:
            try:
                future = resume(value)
            except StopIteration as stop:
                return stop.value
            self._left -= 1
            if self._left == 0 and self._late and future is not None:
                future.add_done_callback(cancel)
            elif self._left == 0:
                cancel()
            try:
                resume, value = self._coroutine.send, (yield future)
            except BaseException as error:
                resume, value = self._coroutine.throw, error
