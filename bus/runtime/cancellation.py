"""Running a call so that its caller's cancellation always reaches it, and always comes back as itself."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

from bus.handling.call import Call

T = TypeVar("T")


class _Wait(asyncio.Future[None]):
    """What a caller waits on, so that the call learns at once when the caller's task is cancelled."""

    def __init__(self, call: Call, task: "asyncio.Task[Any]") -> None:
        super().__init__()
        self._call, self._task = call, task
        task.add_done_callback(lambda _: None if self.done() else self.set_result(None))

    def cancel(self, msg: Any = None) -> bool:
        self._call.cancelled = True
        self._task.cancel(msg)
        return super().cancel(msg)


async def in_own_task(call: Call, work: Coroutine[Any, Any, T]) -> T:
    """In the caller's task, a step could swallow the CancelledError, and nothing would show that it had come."""
    task = asyncio.create_task(work)
    try:
        await _Wait(call, task)
    except asyncio.CancelledError:
        task.add_done_callback(lambda _: task.cancelled() or task.exception())  # Nobody is left to hear of an error.
        await _Wait(call, task)  # For its rollback and `finally_`.
        raise
    return task.result()
