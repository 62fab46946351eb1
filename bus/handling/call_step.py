"""Calling one step: its arguments, its time limit, its thread, and a warning if it stalls the event loop."""

import asyncio
import signal
import sys
import types
from collections.abc import Callable, Coroutine, Generator, Mapping, Sequence
from contextlib import AsyncExitStack
from contextvars import copy_context
from functools import partial
from time import perf_counter
from typing import Any, TypeVar

from bus.errors import BusException, past_limit
from bus.handling.apply_results import Result
from bus.handling.call import Call
from bus.planning.application import Application
from bus.planning.plan import Step
from bus.planning.services import Provider, Services
from bus.telemetry.logs import log
from bus.threads import Threads

T = TypeVar("T")
_STALL = 0.25
_WARN_EVERY = 60.0
_THREADS = 32


class StepHost:
    """What all steps in a process share."""

    def __init__(self, application: Application, supplied: Mapping[Any, Any], results: Sequence[Result]) -> None:
        self.application = application
        self.services = Services(supplied)
        self.results = results
        self.result_types = tuple(result.cls for result in results)
        self.directives = application.context.directives
        self.time_limit = application.config.limits.handler_time
        self.threads = Threads(_THREADS, "bus step")
        self._warned_at: dict[Step, float] = {}

    def note_stall(self, step: Step, seconds: float) -> None:
        if step not in self._warned_at or perf_counter() - self._warned_at[step] > _WARN_EVERY:
            self._warned_at[step] = perf_counter()
            log.warning(
                "A step stalled the event loop. Await its I/O, or make it a plain def marked @blocking",
                step=step.name,
                seconds=round(seconds, 2),
            )


class StepRunner:
    """Runs the steps of one attempt. `values` holds everything that can be injected, by its key in the plan."""

    __slots__ = ("_exits", "_host", "call_in_hand", "time_left", "values")

    def __init__(self, host: StepHost, values: dict[Any, Any]) -> None:
        self.values = values
        values.update(host.services.supplied)
        self.time_left = host.time_limit
        self.call_in_hand: Call | None = None
        self._host = host
        self._exits: AsyncExitStack | None = None

    async def call(self, step: Step) -> Any:
        """The step's result, awaited, and as a list if it is a generator."""
        values = self.values
        for provider in step.providers:
            if provider not in values:
                await self.limited(step, self._provide(provider))
        # `get`, because `finally_` may run before the step that would have made a value.
        arguments = [values.get(key) for key in step.positional]
        keywords = {name: values.get(key) for name, key in step.keywords.items()} if step.keywords else {}
        if step.instance is not None:
            if step.instance not in values:
                values[step.instance] = await self.call(step.instance)
            if values[step.instance] is None:  # A saga that has not started.
                return None
            arguments.insert(0, values[step.instance])
        try:
            if step.blocking:
                return await self._in_thread(step, partial(_call, step, arguments, keywords))
            result = self._timed(step, _call, step, arguments, keywords)
            if isinstance(result, types.CoroutineType | types.AsyncGeneratorType):
                return await self.limited(step, drive(_settle(result), partial(self._timed, step)))
            return result
        except BaseException as error:
            if (
                isinstance(error, Exception)
                or _comes_from_outside(error)
                or (self.call_in_hand and self.call_in_hand.cancelled)
            ):
                raise
            # It would end the task or the loop, and with it messages that did nothing wrong.
            raise BusException(f"{step.name} raised {error!r}") from error

    async def _in_thread(self, step: Step, work: Callable[[], Any]) -> Any:
        # Only one thread at a time can be in a context, and the step may outlive its attempt. So it gets a copy.
        context = copy_context()
        running = await self._host.threads.start(work, context)
        try:
            return await self.limited(step, running)
        finally:
            for variable, value in context.items():
                variable.set(value)

    def _timed(self, step: Step, function: Callable[..., Any], *arguments: Any) -> Any:
        began = perf_counter()
        try:
            return function(*arguments)
        finally:
            if (took := perf_counter() - began) > _STALL:
                self._host.note_stall(step, took)

    async def limited(self, step: Step, work: Any) -> Any:
        """A cancellation or the time limit ends the step as itself, even if the step catches or replaces it."""
        began, call = perf_counter(), self.call_in_hand
        was_cancelled = call is None or call.cancelled  # `finally_` still runs to its end.
        limit = asyncio.timeout(self.time_left)
        try:
            async with limit:
                return await work
        finally:
            self.time_left -= perf_counter() - began
            if isinstance(error := sys.exception(), Exception | None):
                if call is not None and call.cancelled and not was_cancelled:
                    raise asyncio.CancelledError from error
                if limit.expired():
                    late = TimeoutError(
                        f"{step.name} was still running after {self._host.time_limit:g} s. "
                        "Shorten the work, or raise limits.handler_time."
                    )
                    raise past_limit("handler_time", late) from error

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
                self.values[provider] = await self._host.services.get(provider)
        return self.values[provider]

    @property
    def has_services(self) -> bool:
        return self._exits is not None

    async def close_services(self, error: BaseException | None) -> None:
        if self._exits is not None:
            async with asyncio.timeout(self._host.time_limit):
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
def drive(coroutine: Coroutine[Any, Any, T], run: Callable[..., Any]) -> Generator[Any, Any, T]:
    """Await a coroutine, passing each stretch between two of its awaits through `run(function, argument)`."""
    resume: Any = coroutine.send
    value: Any = None
    while True:
        try:
            waiting_for = run(resume, value)
        except StopIteration as finished:
            result: T = finished.value
            return result
        try:
            resume, value = coroutine.send, (yield waiting_for)
        except BaseException as error:
            resume, value = coroutine.throw, error
