"""Cancelling a call at a chosen await, rather than after a time."""

import asyncio
from collections.abc import Coroutine


async def cancelled_at(call, suspension, late, on_cancel):
    """Runs a call in a task, cancels that at the n-th suspension, and gives the task once it has ended.

    The suspensions of the tasks that it starts count too, since the bus may run a handler in one. With `late`, it is
    cancelled once what is waited for is ready, just before the work would have gone on.
    """
    loop, left = asyncio.get_running_loop(), suspension

    def cancel(_future=None):
        if not task.done():
            on_cancel()
            task.cancel()

    def suspended(future):
        nonlocal left
        left -= 1
        if left == 0 and late and future is not None:
            future.add_done_callback(cancel)
        elif left == 0:
            cancel()

    def create_task(loop, coroutine, **options):
        is_part = asyncio.current_task() is task
        return asyncio.Task(_Watched(coroutine, suspended) if is_part else coroutine, loop=loop, **options)

    task = asyncio.create_task(_Watched(call, suspended))
    loop.set_task_factory(create_task)
    try:
        await asyncio.wait([task])
    finally:
        loop.set_task_factory(None)
    return task


class _Watched(Coroutine):
    def __init__(self, coroutine, suspended):
        self._coroutine, self._suspended = coroutine, suspended

    def send(self, value):
        self._suspended(future := self._coroutine.send(value))
        return future

    def throw(self, *error):
        self._suspended(future := self._coroutine.throw(*error))
        return future

    def __await__(self):
        raise TypeError("Only a task can run this")
