"""A queued message's way through a worker: decode, lane, attempts, and only then the ack."""

import asyncio
from collections.abc import Callable, Coroutine
from datetime import UTC, datetime
from itertools import islice, takewhile
from typing import Any, cast

from msgspec.structs import replace

from bus.codec.strict import decode, encode
from bus.errors import BusException, NoRouteException
from bus.handling.attempt import Attempt
from bus.handling.lanes import Lanes
from bus.handling.pipeline import run_chain
from bus.handling.retries import Retries
from bus.loops import spawn
from bus.model.envelope import Envelope
from bus.model.unit import REROUTE, InboxMark, Message, UnitOfWork
from bus.planning.plan import Call, Plan, log_fields
from bus.postgres.committer import AlreadyHandled
from bus.store.changes import Workspace
from bus.store.store import Store
from bus.telemetry import tracing
from bus.telemetry.logs import log
from bus.worker.crash_guard import Suspects
from bus.worker.in_flight import QueuedJob, Ticket
from bus.worker.settle import dead_letter, settle_failure, store_messages

_CHAIN = 200


class WorkerCrashed(BusException):
    pass


class Dispatcher:
    def __init__(self, store: Store, lanes: Lanes, finished: Callable[[Ticket], None]) -> None:
        """`finished` is called once everything about a ticket is committed."""
        self.tasks: set[asyncio.Task[None]] = set()
        self.stopping = False
        self.on_failure: Callable[[Exception], None] | None = None
        """Told of each error that ends in a dead letter or a later retry. For the test kit."""
        self._store = store
        self._application = store.application
        self._lanes = lanes
        self._finished = finished
        self._suspects = Suspects(store.database)

    def dispatch(self, ticket: Ticket) -> None:
        """Synchronous, so that messages join their lanes in the order of their arrival."""
        envelope = ticket.envelope
        ticket.unfinished = 1
        try:
            if envelope.expires_at is not None and envelope.expires_at <= datetime.now(UTC):
                log.info("Dropped an expired message", **log_fields(envelope))
            elif ticket.subscriber == REROUTE:
                self._aside(ticket, store_messages(self._store, self._rerouted(ticket)))
            elif len(plans := self._plans(ticket)) > 1 and ticket.suspect:
                # Crashes are counted by the row, so each handler needs a row of its own.
                local = self._application.router.local
                self._aside(ticket, store_messages(self._store, [Message(local, envelope, p.name) for p in plans]))
            else:
                for plan in plans:
                    job = QueuedJob(Call(plan, envelope, self._application.decode), self._start, ticket)
                    ticket.unfinished += 1
                    self._lanes.enter(job)
        except Exception as error:
            self._aside(ticket, self._refuse(envelope, ticket.subscriber, error))
        self._finish(ticket)

    def _plans(self, ticket: Ticket) -> list[Plan]:
        plans = self._application.plans_for(ticket.envelope.message_type)
        if ticket.subscriber is None:
            return plans
        if own := [plan for plan in plans if plan.name == ticket.subscriber]:
            return own
        raise NoRouteException(
            f"The message is for the handler {ticket.subscriber!r}, which no longer exists. "
            f'If it was renamed, mark it @handler(name="{ticket.subscriber}").'
        )

    def _rerouted(self, ticket: Ticket) -> list[Message]:
        envelope, router = replace(ticket.envelope, queue=None), self._application.router
        cls = self._application.class_named(envelope.message_type)
        targets = (router.targets(cls) if cls else None) or router.routes(envelope.message_type)
        if not targets:
            raise NoRouteException(router.unrouted(envelope).error)
        return [
            Message(
                destination,
                replace(envelope, body=encode(decode(cls, envelope.body), camel_case=True))
                if camel_case and cls
                else envelope,
            )
            for destination, camel_case in targets
        ]

    def _aside(self, ticket: Ticket, work: Coroutine[Any, Any, None]) -> None:
        """Finish a ticket by some other means than a handler."""

        async def run() -> None:
            await work
            self._finish(ticket)

        ticket.unfinished += 1
        self._spawn(run())

    def _start(self, job: QueuedJob) -> None:
        if not self.stopping:
            job.ticket.running = True
            self._spawn(self._run(job))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self.tasks.add(task := spawn(work))
        task.add_done_callback(self.tasks.discard)

    async def _run(self, job: QueuedJob) -> None:
        ticket, done = job.ticket, [job]
        if ticket.parking is not None:
            await ticket.parking.wait()  # Or a crash now would go uncounted.
        while not ticket.suspect and not self._suspects.others_may_run.is_set():
            await self._suspects.others_may_run.wait()
        if ticket.taken_back:
            pass
        elif ticket.suspect:
            await self._run_suspect(job)
        else:
            with self._suspects:
                if followers := self._followers(job):
                    done = await self._run_chain([job, *followers])
                else:
                    await self._run_alone(job.call)
        # From the back, so that the lane starts nothing that is already done.
        for each in reversed(done):
            self._lanes.leave(each)
        for each in done:
            self._finish(each.ticket)

    async def _run_alone(self, call: Call) -> None:
        try:
            attempt = Attempt(call, Workspace(self._store))
        except Exception as error:
            await self._dead_letter(call, error)
            return
        try:
            await attempt.run()
        except Exception as error:
            await self._recover(attempt, error)

    async def _recover(self, attempt: Attempt, error: Exception) -> None:
        try:
            if not isinstance(error, AlreadyHandled):
                await Retries(self._store, attempt, error).run()
                return
        except Exception as last:
            error = last
        self._note(error)
        with attempt:
            await settle_failure(self._store, attempt.call, error)

    def _followers(self, job: QueuedJob) -> list[QueuedJob]:
        plan = job.call.plan
        if not plan.chainable or len(job.writes) != 1:
            return []

        def may_follow(other: object) -> bool:
            return (
                isinstance(other, QueuedJob)
                and other.call.plan.chainable
                and other.call.plan.streams[0].aggregate is plan.streams[0].aggregate
                and not (other.ticket.suspect or other.ticket.taken_back)
                and (other.ticket.parking is None or other.ticket.parking.is_set())
            )

        return cast("list[QueuedJob]", list(islice(takewhile(may_follow, self._lanes.behind(job)), _CHAIN)))

    async def _run_chain(self, jobs: list[QueuedJob]) -> list[QueuedJob]:
        try:
            ends = await run_chain(self._store, [job.call for job in jobs])
        except Exception:
            ends = []  # Nothing has committed; alone, the first will show whether the fault is its own.
        if not ends:
            await self._run_alone(jobs[0].call)
            return jobs[:1]
        for attempt, error in ends:
            if error is not None:
                await self._recover(attempt, error)
        return jobs[: len(ends)]

    async def _run_suspect(self, job: QueuedJob) -> None:
        ticket = job.ticket
        if ticket.crashes < self._store.limits.crashes:
            async with self._suspects.watching(ticket):
                await self._run_alone(job.call)
            return
        job.call.envelope = replace(job.call.envelope, attempts=job.call.envelope.attempts + ticket.lost)
        error = WorkerCrashed(
            f"Its worker died {ticket.lost} times while holding it, the last {ticket.crashes} while watching it. "
            "Look for a step that exits, crashes or exhausts memory, then replay it."
        )
        await self._dead_letter(job.call, error)

    async def _dead_letter(self, call: Call, error: Exception) -> None:
        unit = UnitOfWork()
        unit.marks.append(InboxMark(*call.inbox_key, keep=0))
        await self._refuse(call.envelope, call.plan.name, error, unit)

    async def _refuse(
        self, envelope: Envelope, handler: str | None, error: Exception, unit: UnitOfWork | None = None
    ) -> None:
        """Dead-letter a message that gets no attempt."""
        self._note(error)
        with tracing.refusing(envelope, handler, self._application.messaging_system, error):
            await dead_letter(self._store, envelope, handler, error, unit)

    def _note(self, error: Exception) -> None:
        if self.on_failure is not None and not isinstance(error, AlreadyHandled):
            self.on_failure(error)

    def _finish(self, ticket: Ticket) -> None:
        ticket.unfinished -= 1
        if not ticket.unfinished:
            self._finished(ticket)
