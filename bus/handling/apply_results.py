"""Sorting what a step returned."""

from typing import Any

from bus.errors import ProblemDetails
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

DIRECTIVES = (
    HandlerContinuation,
    ProblemDetails,
    OutgoingMessages,
    Outgoing,
    Events,
    StartStream,
    SideEffect,
)
"""What the bus acts on when a step returns it. Anything else is data for later steps."""


class Returned:
    """Each value is known by its type, so the order within a tuple does not matter."""

    __slots__ = ("effects", "events", "outgoing", "plain", "response", "starts", "stop")

    def __init__(self, result: Any) -> None:
        self.stop: HandlerContinuation | ProblemDetails | None = None
        self.events: list[Any] | None = None
        self.outgoing: list[Any] = []
        self.plain: list[Any] = []
        self.starts: list[StartStream] = []
        self.effects: list[SideEffect] = []
        self.response: Reply | UpdatedAggregate | None = None
        self._add(result)

    def _add(self, value: Any) -> None:
        if isinstance(value, list | tuple):
            if isinstance(value, Events):
                self.events = value if self.events is None else [*self.events, *value]
            elif isinstance(value, OutgoingMessages):
                self.outgoing += value
            else:
                for item in value:
                    self._add(item)
        elif value is None or value is HandlerContinuation.CONTINUE:
            pass
        elif isinstance(value, ProblemDetails):
            self.stop = self.stop if isinstance(self.stop, ProblemDetails) else value
        elif value is HandlerContinuation.STOP:
            self.stop = self.stop or value
        elif isinstance(value, Reply | UpdatedAggregate):
            self.response = value
        elif isinstance(value, CreationResponse):
            self.response = Reply(value)
        elif isinstance(value, StartStream):
            self.starts.append(value)
        elif isinstance(value, Outgoing):
            self.outgoing.append(value)
        elif isinstance(value, SideEffect):
            self.effects.append(value)
        else:
            self.plain.append(value)
