"""The outcome of a message, and the `then` of given/when/then."""

from dataclasses import dataclass, field
from typing import Any, Self

from bus.codec.clone import clone
from bus.errors import ProblemDetails
from bus.model.documents import DocumentType
from bus.model.execute import Execute


@dataclass
class Outcome:
    events: list[Any] = field(default_factory=list)
    """In the order appended, over all streams."""
    streams: dict[str, list[Any]] = field(default_factory=dict)
    sent: list[Any] = field(default_factory=list)
    scheduled: list[Any] = field(default_factory=list)
    response: Any = None
    problem: ProblemDetails | None = None
    stopped: bool = False
    """By a problem or by HandlerContinuation.STOP, or because a saga ignored the message."""
    cancelled: list[str] = field(default_factory=list)
    """The ids given to `session.cancel`."""
    statements: list[Execute] = field(default_factory=list)
    """Those that the commit would have run."""
    saved: list[Any] = field(default_factory=list, kw_only=True)
    """The documents that were saved or inserted."""
    deleted: list[Any] = field(default_factory=list, kw_only=True)
    sagas: list[Any] = field(default_factory=list, kw_only=True)
    """The new state of each saga that took the message."""
    completed: bool = field(default=False, kw_only=True)
    """Whether it completed a saga."""

    def then(self, *events: object) -> Self:
        """The handler ran, and appended exactly these events."""
        __tracebackhide__ = True
        return self._expect(not self.stopped and self.events == list(events), f"the events {list(events)!r}")

    def then_sent(self, *messages: object) -> Self:
        """Exactly these messages were sent, not counting scheduled ones."""
        __tracebackhide__ = True
        return self._expect(self.sent == list(messages), f"the messages {list(messages)!r}")

    def then_saved(self, *documents: object) -> Self:
        """The handler ran, and saved or inserted exactly these documents. A revision of 0 stands for any."""
        __tracebackhide__ = True
        return self._expect_documents("saved", self.saved, documents)

    def then_deleted(self, *documents: object) -> Self:
        """The handler ran, and deleted exactly these documents. A revision of 0 stands for any."""
        __tracebackhide__ = True
        return self._expect_documents("deleted", self.deleted, documents)

    def _expect_documents(self, how: str, found: list[Any], wanted: tuple[object, ...]) -> Self:
        __tracebackhide__ = True
        compared = list(map(clone, found))
        for each, expected in zip(compared, wanted, strict=False):
            if getattr(expected, "revision", None) == 0:
                DocumentType(type(each)).set_revision(each, 0)
        held = not self.stopped and compared == list(wanted)
        return self._expect(held, f"the {how} documents {list(wanted)!r}", f"the {how} documents {found!r}")

    def then_scheduled(self, *messages: object) -> Self:
        """Exactly these messages were scheduled, a saga's timeouts among them."""
        __tracebackhide__ = True
        got = f"the scheduled messages {self.scheduled!r}"
        return self._expect(self.scheduled == list(messages), f"the scheduled messages {list(messages)!r}", got)

    def then_saga(self, *states: object) -> Self:
        """The sagas that took the message were left in exactly these states."""
        __tracebackhide__ = True
        return self._expect(self.sagas == list(states), f"the sagas {list(states)!r}", f"the sagas {self.sagas!r}")

    def then_completed(self) -> Self:
        """The message completed a saga."""
        __tracebackhide__ = True
        return self._expect(self.completed, "a saga to complete", f"none that did, and the sagas {self.sagas!r}")

    def then_rejected(self, status: int | None = None, detail: str | None = None) -> Self:
        """A step returned a problem, with this status and with this text in its detail."""
        __tracebackhide__ = True
        problem = self.problem
        held = problem is not None and status in (None, problem.status) and (detail or "") in (problem.detail or "")
        return self._expect(held, " ".join(["a problem", *(repr(each) for each in (status, detail) if each)]))

    def _expect(self, held: bool, wanted: str, got: str | None = None) -> Self:
        __tracebackhide__ = True
        if held:
            return self
        got = got or f"the events {self.events!r}"
        if self.stopped:
            got = f"a problem {self.problem.status} {self.problem.detail!r}" if self.problem else "a stop"
        raise AssertionError(f"Expected {wanted}\n     Got {got}\n     and the messages {self.sent!r}")
