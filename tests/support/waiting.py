"""Waiting for a condition, in place of sleeping."""

import asyncio
import inspect


async def eventually(condition, timeout=30):
    """Call `condition`, sync or async, until it gives something truthy, and return that.

    A failed `assert` inside it counts as "not yet". Any other exception ends the wait.
    """
    __tracebackhide__ = True
    last, failure, pause = "it never returned", None, 0.005
    try:
        async with asyncio.timeout(timeout) as limit:
            while True:
                try:
                    value = condition()
                    if inspect.isawaitable(value):
                        value = await value
                except AssertionError as error:
                    last, failure = f"it last failed with: {error}", error
                else:
                    if value:
                        return value
                    last, failure = f"it last returned {value!r}", None
                await asyncio.sleep(pause)
                pause = min(pause * 1.5, 0.1)
    except TimeoutError:
        if not limit.expired():
            raise
    raise AssertionError(f"Waited {timeout} s for `{_describe(condition)}`; {last}") from failure


def _describe(condition):
    try:
        return inspect.getsource(condition).strip()
    except (OSError, TypeError):
        return repr(condition)
