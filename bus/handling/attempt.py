"""One attempt at one message: its part in each stage of the pipeline."""

from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextvars import Context
from time import perf_counter
from typing import Any, TypeVar

import msgspec
from msgspec.structs import replace

from bus.codec.size import LARGE, rough_size
from bus.errors import ConcurrencyException, ProblemDetails, UnavailableException
from bus.handling.apply_results import Returned
from bus.handling.call import Call
from bus.handling.call_step import StepHost, drive
from bus.handling.decide import Decision, StreamNotStarted
from bus.handling.dropped import sent_late
from bus.handling.rejection import rejection_of
from bus.handling.respond import response_of, store_response
from bus.model.results import Reply
from bus.model.unit import Handled, InboxKey, StoredMark, StreamState, UnitOfWork, stream_lock
from bus.planning.plan import ERROR, Plan, Step
from bus.postgres.committer import AlreadyHandled
from bus.postgres.transaction import assume_enclosing_transaction
from bus.store.cache import StreamRef
from bus.store.changes import Changes
from bus.store.commit import save
from bus.store.open_stream import OpenStream
from bus.store.session import Session, in_handler
from bus.store.stage import stage
from bus.store.store import Store
from bus.telemetry import metrics
from bus.telemetry.logs import log, subject
from bus.telemetry.tracing import ProcessSpan
from bus.text.redact import hide_credentials, redact
from bus.text.tracebacks import describe, traceback_text
from bus.text.unicode import storable

T = TypeVar("T")
_encode = msgspec.json.Encoder().encode
_FRESH = 3.0
"""Seconds that a handler may wait for its connection after the load, before its streams are loaded again."""


class Attempt:
    def __init__(self, host: StepHost, store: Store, call: Call, outside: Context) -> None:
        self.call = call
        self.response: Any = None
        self.problem: ProblemDetails | None = None
        self.error: BaseException | None = None
        """Why it failed. AlreadyHandled if it is a duplicate."""
        self.unit: UnitOfWork | None = None
        self.held_transaction = False
        self.began_steps = True
        self.after_success: Callable[[], None] | None = None
        self.seconds_deciding: float | None = None
        self._host = host
        self._began = perf_counter()
        try:
            call.start_attempt()
        except Exception as error:
            self.error = error
        self.changes = Changes(store)
        self.changes.is_attempt = self.changes.rereads_conflict = True
        sent = call.envelope  # Other handlers and attempts share it, and a step may edit the headers that it is given.
        self.envelope = self.changes.cause = replace(sent, attempts=sent.attempts + 1, headers=sent.headers.copy())
        self.span = ProcessSpan(self.envelope, call.plan.name, host.application.messaging_system, call.origin)
        self.decision = Decision(host, call, self.changes, self.envelope, self.span)
        self.decision.runner.call_in_hand = call
        self.outside, self.context = outside, outside.copy()
        """A copy for each attempt, so that a ContextVar which a step sets reaches no other message or caller."""
        self.context.run(self._make_current)

    def _make_current(self) -> None:
        """Let logs, spans and sends through the Bus find this attempt."""
        subject.set(self.decision)
        in_handler.set(self.decision.session)
        self.span.attach()
        if self.envelope.reply_to and self.envelope.causation_id:
            assume_enclosing_transaction()
        if self.envelope.headers:
            hide_credentials(self.envelope.headers)
            hide_credentials(self.call.envelope.headers)  # Also those that a step takes out of its copy.

    def run(self, work: Coroutine[Any, Any, T]) -> Awaitable[T]:
        return drive(work, self.context.run)

    async def load(self, inbox: Sequence[InboxKey], *, in_group: bool = False) -> dict[InboxKey, StoredMark]:
        """One round trip for every stream and document of the plan, and for which of the messages have been handled.

        `in_group` lets a plan that would do all this in a transaction of its own share the work with others.
        """
        call, changes = self.call, self.changes
        refs = {}  # A stream whose id is None is simply missing.
        for load in call.plan.streams:
            if load.read_id and (id := load.read_id(call)) is not None:
                refs[load] = changes.store.ref(load.aggregate, id, by_key=load.by_key)
        rows = {}
        for load in call.plan.documents:
            if load in self.decision.documents:  # It has chosen this plan, so it must not be read anew.
                continue
            if load.read_id and load.document and (id := load.read_id(call)) is not None:
                rows[load] = changes.store.document_row(load.document, id)
        self.decision.documents |= rows
        with self.span.child("load") as span:
            if call.plan.exclusive:
                # Its other write streams too, or two such handlers could each wait for the other at commit.
                await self._lock([ref for load, ref in refs.items() if load.write], in_group=in_group)
            if call.plan.needs_transaction and (rows or not in_group or any(ref.by_key for ref in refs.values())):
                await changes.begin()
            streams: list[OpenStream | None] = []
            marks: dict[InboxKey, StoredMark] = {}
            if refs or inbox or rows:
                streams, marks = await changes.load(list(refs.values()), inbox, documents=[*rows.values()])
            if call.plan.needs_transaction and changes.transaction is None:
                loaded_at = perf_counter()
                await changes.begin()
                if perf_counter() - loaded_at > _FRESH and (refs or inbox):
                    streams, marks = await changes.load(list(refs.values()), inbox)
            self.decision.streams = dict(zip(refs, streams, strict=False))
            for load, stream in self.decision.streams.items():
                if stream is None and load.write and load.write.always_enforce_consistency:
                    changes.check_at_commit(refs[load], None)
                elif changes.shared_lock is not None:  # It may lapse, and the handler may have only sent a message.
                    changes.check_at_commit(refs[load], stream)
            if self.span.recording and changes.streams:
                span.set_attribute("bus.stream.id", list(changes.streams))
                span.set_attribute("bus.stream.version", [s.version for s in changes.streams.values()])
        return marks

    async def _lock(self, refs: list[StreamRef], *, in_group: bool) -> None:
        changes = self.changes
        if in_group and self.call.plan.shares_lock and refs:
            changes.shared_lock = await changes.store.storage.share_lock(stream_lock(refs[0].id), self.call.sender)
        if changes.shared_lock is None:
            await changes.lock(refs)

    async def switch_to(self, plan: Plan) -> None:
        """After the load, go on with an alternative to the call's plan. Its error policies then apply too."""
        if plan is not self.call.plan:
            decision = self.decision
            self.call.plan = decision.plan = plan
            await self.changes.rollback()
            decision.streams = {}
            decision.documents = {load: row for load, row in decision.documents.items() if load in plan.loads}
            await self.load(())

    def continue_trace(self, headers: dict[str, str]) -> None:
        """After the load, go on in another trace. What the steps send then belongs to that one."""
        before, system = self.span, self._host.application.messaging_system
        if headers and not before.is_in_trace_of(headers):
            baggage = {name: value for name, value in self.envelope.headers.items() if name == "baggage"}
            envelope = replace(self.envelope, headers=headers | baggage)
            self.span = self.decision.span = ProcessSpan(envelope, self.call.plan.name, system, self.call.origin)
            before.hand_over_to(self.span)
            self.span.attach()

    def start_from(self, latest: StreamState) -> None:
        """In place of `load`, for a pure plan."""
        [load] = self.call.plan.streams
        self.decision.streams = {load: self.changes.open_at(load.aggregate, latest)}

    async def decide(self) -> UnitOfWork:
        if self.call.wait_to_decide is not None:
            await self.call.wait_to_decide()
        if self.changes.shared_lock is not None:
            self.changes.shared_lock.use()
            self.decision.must_be_pure = True
        began = perf_counter()
        await (around(self) if (around := self.call.plan.around) else self.decision.make())
        self.changes.closed = True
        unit = await self.stage()
        self.seconds_deciding = perf_counter() - began
        return unit

    async def stage(self) -> UnitOfWork:
        """The unit of work, with the response and the inbox mark, which must commit with the rest."""
        call, decision, envelope, changes = self.call, self.decision, self.envelope, self.changes
        keeps = isinstance(decision.response, Reply) and call.needs_loaded_states(decision.response.value, decision)
        unit = self.unit = await stage(changes, in_place=not keeps)
        unit.sender = call.sender
        problem = self.problem = decision.stop if isinstance(decision.stop, ProblemDetails) else None
        answer, aside = None, changes.store.aside
        if call.awaits_response:
            if decision.stop is None:
                given = call, decision.response, decision.streams, decision.values, changes, unit
                size = changes.state_bytes + unit.size
                self.response = await aside.run(size, response_of, *given) if size > LARGE else response_of(*given)
            response = problem or self.response
            if response is not None and (size := rough_size(response)) > LARGE:
                answer = await aside.run(size, store_response, call, response, decision, unit)
            else:
                answer = store_response(call, response, decision, unit)
        elif call.failure is not None:
            answer = store_response(call, call.failure, decision, unit)
        if not call.repeatable and unit.empty and changes.transaction is None:
            return unit  # A query or a refusal under `invoke` has nothing to commit.
        record = Handled(
            "",
            storable(envelope.message_type),
            self._verdict(),
            storable(redact(problem.detail or "")) if problem else None,
            envelope.causation_id and storable(envelope.causation_id),
            self.span.trace_id,
            [(w.stream_id, w.expected + 1, w.version) for w in unit.streams.values() if w.version > w.expected],
            [(sent.message_id, sent.message_type) for sent in unit.envelopes],
            call.checksum if call.repeatable else None,
        )
        # Whoever is turned away for who they are may sign in and ask again, and must not use up another's id.
        is_turned_away = problem and problem.status in (401, 403) and call.invoked and call.repeatable
        keep = 0 if is_turned_away else changes.store.config.service.deduplication_window
        unit.marks += call.marks(keep, _encode(record).decode(), answer)
        if problem and not call.invoked:
            unit.add(rejection_of(self._host.application, call, problem, next(iter(changes.streams), None)))
        return unit

    def _verdict(self) -> Any:
        return "handled" if self.decision.stop is None else "rejected" if self.problem else "stopped"

    async def finish(self) -> None:
        """After the commit or the failure: end the transaction, run the late steps, and report."""
        plan, changes = self.call.plan, self.changes
        changes.end()
        if changes.transaction is not None:
            self.held_transaction = True
            try:
                await changes.rollback(self.error)
            except BaseException as error:
                self.error = error
        changes.settled = self.error is None
        try:
            if plan.after_commit and self.error is None and self.decision.stop is None:
                await self._run_late(plan.after_commit)
        finally:
            try:
                if self.began_steps and (plan.finally_ or self.decision.runner.has_services):
                    await self._clean_up()
            finally:
                self._report()

    def discard(self) -> None:
        """Drop this attempt without counting it. The call will get another."""
        self.changes.end()
        self.span.end("discarded")

    async def _clean_up(self) -> None:
        self.decision.values[ERROR] = self.error
        # New Changes, because the attempt's own must stay closed to any task that the handler left running.
        afterwards = Changes(self.changes.store)
        afterwards.cause, afterwards.settled = self.changes.cause, True
        in_handler.set(Session(afterwards))
        await self._run_late(self.call.plan.finally_)
        try:
            await self.decision.runner.close_services(self.error)
        except Exception as failure:
            if failure is not self.error:
                log.error("Closing a service failed", error=describe(failure), exception=traceback_text(failure))

    async def _run_late(self, steps: Sequence[Step]) -> None:
        """The outcome is settled, so a failure here is only logged: running the handler again would be wrong."""
        runner = self.decision.runner
        for step in steps:
            if not self.decision.can_run(step):
                continue
            runner.time_left = self._host.time_limit
            try:
                with self.span.child(step.name):
                    outgoing = sent_late(step, Returned(await runner.call(step), self._host.result_types))
                if outgoing and self.error is None:
                    later = Changes(self.changes.store)
                    later.cause = self.changes.cause
                    later.publish_returned(outgoing)
                    await save(later)
            except Exception as failure:
                log.error("A step failed", step=step.name, error=describe(failure), exception=traceback_text(failure))

    def _report(self) -> None:
        """End the attempt's span and count it."""
        error = self.error
        if error is None:
            outcome = self._verdict()
            if self.after_success is not None:
                self.after_success()
            if self.decision.stop is not None and not self.call.invoked:
                problem = self.problem
                detail = storable(redact(problem.detail or ""), 500) if problem else None
                reason = {"status": problem.status, "detail": detail} if problem else {}
                log.info("A step stopped the message", **reason)
        elif isinstance(error, AlreadyHandled):
            if (first := error.mark.handled) and first.body not in (None, self.call.checksum):
                log.warning("Ignored a message whose id was used for another. Give each message an id of its own")
                metrics.id_reused(self.call.plan.name)
            else:
                log.info("Ignored a duplicate")
            outcome, error = "duplicate", None
        elif isinstance(error, StreamNotStarted):
            outcome, error = "waiting", None
        elif isinstance(error, ConcurrencyException):
            outcome = "conflict"
        else:
            outcome = "unavailable" if isinstance(error, UnavailableException) else "failed"
        if self.span.recording and self.unit and self.unit.streams:
            writes = self.unit.streams.values()
            self.span.span.set_attributes(
                {
                    "bus.stream.id": [write.stream_id for write in writes],
                    "bus.stream.expected_version": [write.expected for write in writes],
                    "bus.stream.version": [write.version for write in writes],
                }
            )
        self.span.end(outcome, error)
        error_type = type(error).__name__ if error is not None else None
        system, seconds = self._host.application.messaging_system, perf_counter() - self._began
        metrics.attempted(system, self.call.plan.name, self.envelope.queue, outcome, error_type, seconds)
