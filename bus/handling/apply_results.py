"""Sorting what a step returned by its type, and what each type does."""

from collections.abc import Awaitable, Callable
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

from bus.errors import BusException, ProblemDetails
from bus.model.document_rows import DocumentRow
from bus.model.execute import Execute
from bus.model.results import (
    CreationResponse,
    Events,
    HandlerContinuation,
    Outgoing,
    OutgoingMessages,
    Reply,
    SideEffect,
    StartStream,
    UpdatedAggregate,
)
from bus.planning.plan import Load, Plan, Step, takes
from bus.postgres.statements import Connection
from bus.store.changes import Changes
from bus.store.open_stream import OpenStream


class Deciding(Protocol):
    """What a result may act on."""

    plan: Plan
    changes: Changes
    values: dict[Any, Any]
    streams: dict[Load, OpenStream | None]
    documents: dict[Load, DocumentRow]

    async def run_step(self, step: Step) -> bool: ...


class Result(NamedTuple):
    """A type that the bus acts on when a step returns it. They are applied in the order that they are declared."""

    cls: type
    apply: Callable[[Deciding, Any, Step], Awaitable[bool] | None]
    """If it has to wait, it returns an awaitable, which gives False to say that the message was stopped."""
    pure: bool = True
    """Whether it only adds to the commit of the plan's one stream."""


def _start(decision: Deciding, start: StartStream, _step: Step) -> None:
    decision.changes.start(decision.changes.store.catalog.aggregate(start.aggregate), start.id, start.events)


def _append(decision: Deciding, events: Events, step: Step) -> None:
    if (target := decision.plan.events_target) is not None:
        decision.values[target.handle].append(*events)
    elif events:
        raise BusException(
            f"{step.name} returned Events, but the handler has no one write aggregate to append them to. "
            "Take one as Annotated[Order, WriteAggregate()], or append to an EventStream."
        )


def _publish(decision: Deciding, messages: OutgoingMessages, _step: Step) -> None:
    decision.changes.publish_returned(messages)


def _add_statement(decision: Deciding, statement: Execute, _step: Step) -> None:
    decision.changes.statements.append(statement)


async def _execute(decision: Deciding, effect: SideEffect, _step: Step) -> bool:
    execute, values = decision.plan.side_effect(type(effect)), decision.values
    if Connection not in values and takes([execute], Connection):
        values[Connection] = (await decision.changes.begin()).connection
    values[SideEffect] = effect
    return await decision.run_step(execute)


RESULTS = (
    Result(StartStream, _start, pure=False),
    Result(Events, _append),
    Result(OutgoingMessages, _publish),
    Result(Execute, _add_statement),
    Result(SideEffect, _execute, pure=False),
)
RESPONSES = (Reply, UpdatedAggregate, CreationResponse)


@lru_cache(maxsize=4096)
def _meaning(cls: type, result_types: tuple[type, ...]) -> type:
    known = (*result_types, list, tuple, Outgoing, ProblemDetails, HandlerContinuation, *RESPONSES)
    return next((kind for kind in known if issubclass(cls, kind)), object)


class Returned:
    """Each value is known by its type, so the order within a tuple does not matter."""

    __slots__ = ("_types", "by_type", "plain", "response", "stop")

    def __init__(self, value: Any, result_types: tuple[type, ...]) -> None:
        self._types = result_types
        self.by_type: dict[type, list[Any]] = {}
        self.plain: list[Any] = []
        """Events, messages or the response, depending on the handler."""
        self.stop: HandlerContinuation | ProblemDetails | None = None
        self.response: Reply | UpdatedAggregate | None = None
        self._add(value)

    @property
    def outgoing(self) -> list[Any]:
        return [message for messages in self.by_type.get(OutgoingMessages, ()) for message in messages]

    def _add(self, value: Any) -> None:
        if value is None or value is HandlerContinuation.CONTINUE:
            return
        kind = _meaning(value.__class__, self._types)
        if kind is object:
            self.plain.append(value)
        elif kind is tuple or kind is list:
            for item in value:
                self._add(item)
        elif kind is Outgoing:  # Kept with the other messages, which leave in the order that they were returned.
            self._add(OutgoingMessages([value]))
        elif kind in self._types:
            self.by_type.setdefault(kind, []).append(value)
        elif kind is ProblemDetails or kind is HandlerContinuation:
            self.stop = self.stop if isinstance(self.stop, ProblemDetails) else value
        else:
            self.response = Reply(value) if kind is CreationResponse else value
