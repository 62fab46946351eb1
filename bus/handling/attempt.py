"""One attempt at one message, from nothing to its commit: load, decide, commit, clean up."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any, NamedTuple

import msgspec

from bus.errors import ConcurrencyException, ProblemDetails, UnavailableException
from bus.handling.apply_results import Returned
from bus.handling.decide import Decision
from bus.handling.respond import answer_unit, response_of
from bus.model.unit import Handled, InboxKey, InboxMark, UnitOfWork
from bus.planning.plan import ERROR, Call, Step
from bus.postgres.committer import AlreadyHandled
from bus.postgres.loader import Mark
from bus.store.changes import Workspace
from bus.store.commit import save
from bus.store.session import Session, in_handler
from bus.telemetry import metrics
from bus.telemetry.logs import log, subject
from bus.telemetry.tracing import ProcessSpan
from bus.text.tracebacks import describe, traceback_text
from bus.text.unicode import storable

_encode = msgspec.json.Encoder().encode


class Outcome(NamedTuple):
    response: Any = None
    problem: ProblemDetails | None = None


_NO_RESPONSE = Outcome()


class Attempt:
    def __init__(self, call: Call, workspace: Workspace) -> None:
        self.call = call
        self.workspace = workspace
        self.envelope = workspace.cause = call.start_attempt()
        self.span = ProcessSpan(self.envelope, call.plan.name, workspace.store.application.messaging_system)
        self.decision = Decision(call, self.envelope, workspace, self.span)
        self.outcome = _NO_RESPONSE
        self.unit: UnitOfWork | None = None
        self.held_transaction = False
        self._began = perf_counter()

    def __enter__(self) -> None:
        """Make this the current attempt, for logs, for spans and for sends through the Bus."""
        self._tokens = subject.set(self), in_handler.set(self.decision.session)
        self.span.__enter__()

    def __exit__(self, *_: object) -> None:
        self.span.__exit__()
        subject.reset(self._tokens[0])
        in_handler.reset(self._tokens[1])

    def log_fields(self) -> dict[str, Any]:
        fields = self.call.log_fields()
        return fields | {"stream_id": next(iter(self.workspace.streams))} if self.workspace.streams else fields

    async def run(self) -> Outcome:
        """Raises AlreadyHandled for a duplicate, and whatever a step or the commit raises."""
        call, workspace = self.call, self.workspace
        patience = workspace.store.database.settings.timeout if call.invoked else None
        started = True
        with self:
            try:
                try:
                    if mark := (await self.load([call.inbox_key] if call.repeatable else [])).get(call.inbox_key):
                        started = False
                        raise AlreadyHandled(mark.response)
                    await self.decision.make()
                    workspace.closed = True
                    with self.span.child("commit"):
                        await save(workspace, patience, self.finish_unit)
                    workspace.end()
                except BaseException:
                    workspace.end()
                    self.held_transaction = workspace.transaction is not None
                    await workspace.rollback()
                    raise
            except BaseException as error:
                if started:
                    await self._clean_up(error)
                self.report(error)
                raise
            workspace.settled = True
            if call.plan.after_commit and self.decision.stop is None:
                await self._run_late(call.plan.after_commit)
            if call.plan.finally_ or self.decision.runner.has_services:
                await self._clean_up(None)
            self.report(None)
        return self.outcome

    async def load(self, inbox: Sequence[InboxKey]) -> dict[InboxKey, Mark]:
        """One round trip for every stream of the plan, and for whether the message has been handled."""
        plan, workspace, decision = self.call.plan, self.workspace, self.decision
        wants = decision.wants()
        with self.span.child("load") as span:
            if plan.exclusive:
                # Its other write streams too, or two such handlers could each wait for the other at commit.
                await workspace.lock([want for load, want in wants.items() if load.write])
            elif plan.needs_transaction:
                await workspace.begin()
            if not wants and not inbox:
                return {}
            streams, marks = await workspace.load(list(wants.values()), inbox)
            decision.streams = dict(zip(wants, streams, strict=False))
            if self.span.recording and workspace.streams:
                span.set_attribute("bus.stream.id", list(workspace.streams))
                span.set_attribute("bus.stream.version", [s.version or 0 for s in workspace.streams.values()])
        return marks

    def finish_unit(self, unit: UnitOfWork) -> None:
        """Add the response and the inbox mark, which must commit with the rest."""
        call, decision, envelope, workspace = self.call, self.decision, self.envelope, self.workspace
        self.unit = unit
        problem = decision.stop if isinstance(decision.stop, ProblemDetails) else None
        answer = None
        if decision.answered:
            self.outcome = Outcome(response_of(call, decision, workspace, unit), problem)
            answer = answer_unit(call, problem or self.outcome.response, unit)
        elif problem:
            self.outcome = Outcome(None, problem)
        if not call.repeatable and unit.empty and workspace.transaction is None:
            return  # A query or a refusal under `invoke` has nothing to commit.
        record = Handled(
            storable(envelope.message_id),
            storable(envelope.message_type),
            self._verdict(),
            storable(problem.detail or "") if problem else None,
            envelope.causation_id and storable(envelope.causation_id),
            self.span.trace_id,
            [(w.stream_id, w.expected + 1, w.version) for w in unit.streams.values() if w.version > w.expected],
            [(sent.message_id, sent.message_type) for sent in unit.envelopes],
        )
        window = workspace.store.application.config.service.deduplication_window
        unit.marks.append(InboxMark(*call.inbox_key, window, _encode(record).decode(), answer))

    def _verdict(self) -> Any:
        return "handled" if self.decision.stop is None else "rejected" if self.outcome.problem else "stopped"

    async def _clean_up(self, error: BaseException | None) -> None:
        runner = self.decision.runner
        runner.values[ERROR] = error
        # A workspace of its own, since the attempt's must go on refusing any task that the handler left running.
        afterwards = Workspace(self.workspace.store)
        afterwards.cause, afterwards.settled = self.envelope, True
        in_handler.set(Session(afterwards))
        await self._run_late(self.call.plan.finally_, committed=error is None)
        try:
            await runner.close_services(error)
        except Exception as failure:
            if failure is not error:
                log.error("Closing a service failed", error=describe(failure), exception=traceback_text(failure))

    async def _run_late(self, steps: list[Step], *, committed: bool = True) -> None:
        """The outcome is settled, so a failure here is only logged: running the handler again would be wrong."""
        runner, store = self.decision.runner, self.workspace.store
        for step in steps:
            runner.time_left = store.limits.handler_time
            try:
                with self.span.child(step.name):
                    outgoing = Returned(await runner.call(step)).outgoing
                if outgoing and committed:
                    later = Workspace(store)
                    later.cause = self.envelope
                    later.publish_returned(outgoing)
                    await save(later, store.database.settings.timeout)
            except Exception as failure:
                log.error(
                    "A step failed",
                    step=step.name,
                    error=describe(failure),
                    exception=traceback_text(failure),
                )

    def report(self, error: BaseException | None) -> None:
        """End the attempt's span and count it."""
        if error is None:
            outcome = self._verdict()
            if self.decision.stop is not None and not self.call.invoked:
                problem = self.outcome.problem
                reason = {"status": problem.status, "detail": storable(problem.detail or "", 500)} if problem else {}
                log.info("A step stopped the message", **reason)
        elif isinstance(error, AlreadyHandled):
            outcome, error = "duplicate", None
            log.info("Ignored a duplicate")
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
        error_type = type(error).__name__ if error else None
        metrics.attempted(self.call.plan.name, self.envelope.queue, outcome, error_type, perf_counter() - self._began)
