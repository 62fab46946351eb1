"""One attempt at one message for a saga: which method gets it, and what is stored afterwards."""

import secrets
from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import msgspec
from msgspec.structs import replace

from bus.codec.size import rough_size
from bus.errors import BusException, ProblemDetails
from bus.features.sagas.checks import only_for_sagas
from bus.features.sagas.declare import Completed, Timeout
from bus.features.sagas.definition import Entrance
from bus.features.sagas.rows import Notes, SagaStep, StepOutcome
from bus.features.sagas.timeouts import addressed
from bus.handling.apply_results import Deciding, Result
from bus.handling.attempt import Attempt
from bus.model.document_rows import DocumentRow
from bus.model.reply import RESPONSE_TYPE_HEADER
from bus.model.results import HandlerContinuation, Reply
from bus.model.saga_headers import SAGA_ID, headers_for, passed_on, path_in, timeout_of
from bus.model.unit import Message
from bus.planning.plan import Step
from bus.store.documents import take_document, write_document
from bus.telemetry import metrics
from bus.telemetry.logs import log
from bus.text.redact import redact
from bus.text.unicode import excerpt, storable

_SENT_LISTED = 20
_enclosing: ContextVar[tuple["_Turn", ...]] = ContextVar("bus.sagas", default=())
"""The turns whose steps have led to the running code, as by `invoke`."""


@dataclass(frozen=True)
class _NewState:
    state: Any


def mark_states(cls: type, result: Any) -> Any:
    """A returned instance is the saga's state. Only here, since elsewhere it may well be the answer to a query."""
    if isinstance(result, cls):
        return _NewState(result)
    if type(result) is list or type(result) is tuple:
        return type(result)(mark_states(cls, each) for each in result)
    return result


async def take_turn(entrance: Entrance, compensates: str | None, attempt: Attempt) -> None:
    """`compensates` is the role of the method that failed, if the attempt is at its compensation."""
    await _Turn(entrance, attempt).run(compensates)


class _Turn:
    def __init__(self, entrance: Entrance, attempt: Attempt) -> None:
        self.timeouts: list[Timeout] = []
        self.completes = False
        self._entrance, self._saga, self._attempt = entrance, entrance.saga, attempt
        self._decision, self._changes = attempt.decision, attempt.changes
        self._row = attempt.decision.documents.get(entrance.load)
        self._role: str | None = None
        self._notes = Notes(secrets.token_hex(12))
        self._has_returned_state = self._compensates = False

    @property
    def _state(self) -> Any:
        return self._decision.values.get(self._saga.self_step)

    def become(self, state: object, step: Step) -> None:
        if self._has_returned_state or type(state) is not self._saga.kind.cls:
            raise BusException(f"{step.name} must return one {self._saga.name} at most, and of that very class.")
        self._has_returned_state, self._decision.values[self._saga.self_step] = True, state

    async def run(self, compensates: str | None) -> None:
        entrance, attempt, row = self._entrance, self._attempt, self._row
        attempt.began_steps = False
        self._refuse_reentry()
        if row is not None and row.revision:
            self._join(row)
        if reason := self._reason_to_ignore():
            return await self._ignore(reason)
        if row is not None and row.revision:
            self._role = "late" if row.completed_at else "handle"
            self._decision.values[self._saga.self_step] = await take_document(self._changes, self._saga.kind, row)
        elif "start" in entrance.methods:
            self._role = "start"
            trace = {name: value for name, value in attempt.span.headers().items() if name != "baggage"}
            self._notes = Notes(self._notes.instance, trace, path_in(attempt.call.envelope.headers))
        else:
            self._decision.stop = self._decision.missing(entrance.load, attempt.call.plan.handle)
            return None
        # If the saga has started or completed since the failure, the message loses the race, as after a conflict.
        self._compensates = self._role == compensates
        if not self._compensates:
            await attempt.switch_to(entrance.plans[self._role])
        self._sign(row.id if row and (row.revision or self._is_named) else None)
        self._decision.values[_Turn], attempt.began_steps = self, True
        _enclosing.set((*_enclosing.get(), self))
        await self._decision.make()
        return await self._conclude()

    @property
    def _is_named(self) -> bool:
        """Whether a new instance's id is settled. If not, the state that `start` returns gives it."""
        return self._saga.kind.id_field is None or self._entrance.named_by_member(self._attempt.call) is not None

    def _refuse_reentry(self) -> None:
        """The inner call would read stale state, and its commit would fail the outer one at every attempt."""
        for outer in _enclosing.get() if self._row else ():
            assert self._row is not None
            if outer._saga is self._saga and outer._row and outer._row.id == self._row.id and not outer._changes.closed:
                raise BusException(
                    f"{self._saga.name} {excerpt(self._row.id)} was invoked from one of its own steps, whose changes "
                    "are not stored yet. Return the message instead."
                )

    def _join(self, row: DocumentRow) -> None:
        if row.notes is None:
            raise BusException(
                f"The stored {self._saga.name} {excerpt(row.id)} is a document that no saga started. "
                'Delete it, or give the saga another name with @named("...").'
            )
        self._notes = msgspec.json.decode(row.notes, type=Notes)
        self._attempt.continue_trace(self._notes.trace)

    def _reason_to_ignore(self) -> str | None:
        row, methods = self._row, self._entrance.methods
        if instance := timeout_of(self._attempt.call.envelope):
            is_running = row is not None and row.revision and not row.completed_at
            if not is_running or instance != self._notes.instance:
                return "the instance that set this timeout has ended"
        if row is None:
            path = path_in(self._attempt.call.envelope.headers)
            may_start = "start" in methods and self._saga.kind.id_field is not None
            return None if may_start else f"it is meant for {storable(next(reversed(path), 'another saga'))}"
        if not row.revision:
            return None
        if row.completed_at:
            return None if "late" in methods else "the saga has completed"
        if "handle" in methods:
            return None
        return "the saga has started already" if "start" in methods else "the saga takes it only after completing"

    async def _ignore(self, reason: str) -> None:
        await self._decision.halt(HandlerContinuation.STOP, [])
        self._record("ignored", reason)

    def _sign(self, id: str | None) -> None:
        """Have all that it sends carry its id, in place of any that came with the message."""
        envelope = self._attempt.envelope
        path = self._notes.parents | {
            n: i for n, i in path_in(envelope.headers).items() if n not in self._notes.parents
        }
        headers = {} if id is None else headers_for(path, self._saga.name, id)
        self._changes.cause = replace(envelope, headers=headers)

    async def _conclude(self) -> None:
        decision, changes, kind = self._decision, self._changes, self._saga.kind
        if (stop := decision.stop) is not None:
            if isinstance(stop, ProblemDetails):
                return self._record("rejected", storable(redact(str(stop.detail or stop.title or stop.status)), 500))
            return self._record("ignored", "a step stopped it")
        if (state := self._state) is None:
            if self.timeouts:
                raise BusException(f"{decision.plan.handle.name} returned a Timeout, but no {kind.name} to have it.")
            if not self._is_named:
                self._sign_what_is_sent(passed_on(self._attempt.envelope))  # It may be a child's word to its parent.
            return self._record("ignored", "`start` returned no instance")
        if self._role == "start" and not self._is_named and not await self._take_id_of(state):
            return await self._ignore("the saga has started already")
        row = self._row
        assert row is not None
        if kind.id_field and (own := kind.stored_id(getattr(state, kind.id_field))) != row.id:
            raise BusException(
                f"{decision.plan.handle.name} left `{kind.id_field}` as {excerpt(own)}, but the message is for the "
                f"instance {excerpt(row.id)}. The state must keep the id that its messages have."
            )
        if self.timeouts and self._role == "late":
            raise BusException(f"{decision.plan.handle.name} returned a Timeout, which a completed saga cannot have.")
        timeouts = [addressed(each, self._saga, self._notes.instance, changes) for each in self.timeouts]
        keep = changes.store.config.service.deduplication_window if self.completes and self._role != "late" else None
        # Even an unchanged state is written, since the revision check is what guards the decision.
        write = partial(write_document, keep=keep, notes=msgspec.json.encode(self._notes).decode())
        await changes.store.aside.if_large(rough_size(state), write, changes, "save", kind, row.id, state)
        self._answer_with(state)
        if keep is not None:
            return self._record("completed", keep=keep)
        changes.add_messages(timeouts)
        outcome: StepOutcome = "started" if self._role == "start" else "late" if self._role == "late" else "handled"
        return self._record(outcome, timeouts=timeouts)

    async def _take_id_of(self, state: object) -> bool:
        """For a starter that names no instance. False if one has the id that `start` chose."""
        changes, kind = self._changes, self._saga.kind
        row = self._row = changes.store.document_row(kind, getattr(state, kind.id_field or ""))
        await changes.load([], documents=[row])
        if row.revision:
            self._join(row)
            return False
        await take_document(changes, kind, row)
        self._sign(row.id)
        assert changes.cause is not None
        self._sign_what_is_sent(changes.cause.headers)
        return True

    def _sign_what_is_sent(self, headers: dict[str, str]) -> None:
        changes = self._changes
        sent = [message.envelope for message in changes.messages.values()]
        for envelope in (*sent, *(letter.envelope for letter in changes.dead_letters)):
            if SAGA_ID not in envelope.headers:
                envelope.headers.update(headers)

    def _answer_with(self, state: object) -> None:
        """A caller who asks for the saga's class gets the new state."""
        call, kind = self._attempt.call, self._saga.kind
        is_asked = call.response_type is kind.cls or call.envelope.headers.get(RESPONSE_TYPE_HEADER) == kind.name
        if is_asked and self._decision.response is None:
            self._decision.response = Reply(state)

    def _record(
        self,
        outcome: StepOutcome,
        detail: str | None = None,
        *,
        keep: float | None = None,
        timeouts: Sequence[Message] = (),
    ) -> None:
        attempt, changes, row = self._attempt, self._changes, self._row
        is_first = self._role == "start" and outcome in ("started", "completed")
        attempt.after_success = partial(self._report, outcome, detail, is_first)
        if row is None or not (row.revision or is_first):
            return
        sent = {each.envelope.message_id: each.envelope.message_type for each in changes.messages.values()}
        now, method = datetime.now(UTC), self._entrance.methods.get(self._role or "")
        if self._compensates and (failure := attempt.call.failure):
            detail = detail or storable(f"{method} failed with {failure.error_type}", 500)
            method = attempt.call.plan.handle.name.rpartition(".")[2]
        step = SagaStep(
            service=changes.store.config.service.name,
            saga=self._saga.name,
            id=row.id,
            instance=self._notes.instance,
            is_first=is_first,
            keep=keep,
            message_id=storable(attempt.envelope.message_id),
            message_type=storable(attempt.envelope.message_type),
            method=method,
            outcome=outcome,
            detail=detail,
            sent=list(sent.values())[:_SENT_LISTED],
            trace_id=attempt.span.trace_id,
            last_due=max((each.at or now + timedelta(seconds=each.delay or 0) for each in timeouts), default=None),
        )
        changes.writes.append(step)

    def _report(self, outcome: StepOutcome, detail: str | None, is_first: bool) -> None:
        name = self._saga.name
        if is_first and outcome != "started":
            metrics.saga_stepped(name, "started")
        metrics.saga_stepped(name, outcome)
        if outcome == "ignored":
            log.info("A saga ignored a message", saga=name, saga_id=self._row and storable(self._row.id), reason=detail)


def _apply(decision: Deciding, value: object, step: Step) -> None:
    turn: _Turn | None = decision.values.get(_Turn)
    if turn is None:
        raise BusException(f"{step.name} {only_for_sagas(type(value))}")
    if isinstance(value, _NewState):
        turn.become(value.state, step)
    elif isinstance(value, Timeout):
        turn.timeouts.append(value)
    else:
        turn.completes = True


RESULTS = [Result(cls, _apply, pure=False) for cls in (_NewState, Timeout, Completed)]
