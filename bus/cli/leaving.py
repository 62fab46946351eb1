"""Ending a worker's process although a handler has left something running."""

import asyncio
import os
import sys
import threading

from bus.telemetry.logs import log

_SECONDS = 5.0
"""More than the telemetry takes to flush."""


def leave_soon() -> None:
    """For a worker that has drained. Python would wait without end for a thread, such as one of `asyncio.to_thread`,
    or for a task that swallows its cancellation. Whatever message those belonged to is back in its queue.
    """
    timer = threading.Timer(_SECONDS, _leave_if_held, [asyncio.get_running_loop()])
    timer.daemon = True
    timer.start()


def _leave_if_held(loop: asyncio.AbstractEventLoop) -> None:
    threads = [each.name for each in threading.enumerate() if not each.daemon and each is not threading.main_thread()]
    if loop.is_closed() and not threads:
        return  # Only the functions of `atexit` are left, and they may be saving something.
    log.warning("Exiting without waiting for the tasks or threads that handlers left running", threads=threads)
    if multiprocessing := sys.modules.get("multiprocessing"):
        for child in multiprocessing.active_children():
            child.terminate()
    os._exit(0)
