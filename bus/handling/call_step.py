"""Calling one step: its arguments, its time limit, and a warning if it stalls the event loop."""

import asyncio
import signal
import types
from collections.abc import Coroutine, Generator
from contextlib import AsyncExitStack
from functools import partial
from time import perf_counter
from typing import Any

from bus.errors import BusException
from bus.planning.plan import Step
from bus.planning.services import Provider
from bus.store.store import Store
from bus.telemetry.logs import log

_STALL = 0.25
_WARN_EVERY = 60.0


class Runner:
    """Runs the steps of one attempt. `values` holds everything that can be injected, by its key in the plan."""

    __slots__ = ("_exits", "_store", "time_left", "values")

    def __init__(self, store: Store, values: dict[Any, Any]) -> None:
        self.values = values
        self.time_left = store.limits.handler_time
        self._store = store
        self._exits: AsyncExitStack | None = None

    async def call(self, step: Step) -> Any:
        """The step's result, awaited, and as a list if it is a generator."""
        values = self.values
        for provider in step.providers:
            if provider not in values:
                await self._limited(step, self._provide(provider))
        # `get`, because `finally_` may run before the step that would have made a value.
        arguments = [values.get(key) for key in step.positional]
        keywords = {name: values.get(key) for name, key in step.keywords.items()} if step.keywords else {}
        if step.instance is not None:
            if step.instance not in values:
                values[step.instance] = await self.call(step.instance)
            arguments.insert(0, values[step.instance])
        try:
            if step.blocking:
                running = await self._store.threads.start(partial(_call, step, arguments, keywords))
                return await self._limited(step, running)
            began = perf_counter()
            try:
                result = _call(step, arguments, keywords)
            finally:
                if (took := perf_counter() - began) > _STALL:
                    _warn(step, took)
            if isinstance(result, types.CoroutineType | types.AsyncGeneratorType):
                return await self._limited(step, _watched(step, _settle(result)))
            return result
        except BaseException as error:
            if isinstance(error, Exception) or _comes_from_outside(error):
                raise
            # It would end the task or the loop, and with it messages that did nothing wrong.
            raise BusException(f"{step.name} raised {error!r}") from error

    async def _limited(self, step: Step, work: Any) -> Any:
        began = perf_counter()
        try:
            async with asyncio.timeout(self.time_left) as limit:
                return await work
        except TimeoutError as error:
            if not limit.expired():
                raise
            raise TimeoutError(
                f"{step.name} was still running after {self._store.limits.handler_time:g} s. "
                "Shorten the work, or raise limits.handler_time."
            ) from error
        finally:
            self.time_left -= perf_counter() - began

    async def _provide(self, provider: Provider) -> Any:
        if provider not in self.values:
            if provider.per_message:
                arguments = {
                    name: await self._provide(source) if isinstance(source, Provider) else self.values[source]
                    for name, source in provider.arguments.items()
                }
                self._exits = self._exits or AsyncExitStack()
                self.values[provider] = await provider.make(arguments, self._exits)
            else:
                self.values[provider] = await self._store.services.get(provider)
        return self.values[provider]

    @property
    def has_services(self) -> bool:
        return self._exits is not None

    async def close_services(self, error: BaseException | None) -> None:
        if self._exits is not None:
            async with asyncio.timeout(self._store.limits.handler_time):
                if error is None:
                    await self._exits.aclose()
                else:
                    await self._exits.__aexit__(type(error), error, error.__traceback__)


def _comes_from_outside(error: BaseException) -> bool:
    """Whether the step's task is being cancelled or collected, or Ctrl-C was pressed, rather than the step failing."""
    if isinstance(error, KeyboardInterrupt):
        return signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        task = asyncio.current_task()
    except RuntimeError:
        return True
    return task is None or (isinstance(error, asyncio.CancelledError) and task.cancelling() > 0)


def _call(step: Step, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    result = step.function(*arguments, **keywords)
    return list(result) if isinstance(result, types.GeneratorType | map | filter) else result


async def _settle(result: Any) -> Any:
    if isinstance(result, types.CoroutineType):
        result = await result
    if isinstance(result, types.AsyncGeneratorType):
        return [item async for item in result]
    return list(result) if isinstance(result, types.GeneratorType) else result


@types.coroutine
def _watched(step: Step, coroutine: Coroutine[Any, Any, Any]) -> Generator[Any, Any, Any]:
    """Await it, timing each stretch between two of its awaits."""
    resume: Any = coroutine.send
    value: Any = None
    while True:
        began = perf_counter()
        try:
            waiting_for = resume(value)
        except StopIteration as finished:
            return finished.value
        finally:
            if (took := perf_counter() - began) > _STALL:
                _warn(step, took)
        try:
            resume, value = coroutine.send, (yield waiting_for)
        except BaseException as error:
            resume, value = coroutine.throw, error


def _warn(step: Step, seconds: float) -> None:
    if not step.warned_at or perf_counter() - step.warned_at > _WARN_EVERY:
        step.warned_at = perf_counter()
        log.warning(
            "A step stalled the event loop. Await its I/O, or make it a plain def marked @blocking",
            step=step.name,
            seconds=round(seconds, 2),
        )
