"""A queued message's way through a worker: its lanes, its attempts here or on another worker, and only then the ack."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from functools import partial
from itertools import takewhile
from time import monotonic
from typing import Any, Protocol, cast

from bus.errors import NoRouteException, UnavailableException
from bus.handling.attempt import Attempt
from bus.handling.call import Call
from bus.handling.decide import StreamNotStarted
from bus.handling.gates import Gate
from bus.handling.lanes import Lanes, Place
from bus.handling.retries import Retries
from bus.loops import Backoff, Loop, spawn
from bus.model.envelope import log_fields
from bus.postgres.committer import AlreadyHandled
from bus.runtime.wiring import Node
from bus.telemetry.logs import log
from bus.text.tracebacks import describe, traceback_text
from bus.worker.admission import Admission
from bus.worker.borrowing import Borrower
from bus.worker.early import EarlyCommands
from bus.worker.in_flight import AnyJob, ForeignJob, InFlight, QueuedJob
from bus.worker.lending import Lender
from bus.worker.other_releases import Knows, OtherReleases, knowing_event
from bus.worker.pausing import Pausing, Queues
from bus.worker.settle import Settler
from bus.worker.slices import Slices

_BATCH = 200
_LENT_TOGETHER = 20
_CLEAN_UP = 1.0
"""Seconds that a cancelled handler gets for its rollback and its `finally_`."""


class Holder(Queues, Protocol):
    def finished(self, held: InFlight) -> None:
        """Everything about the message is committed."""

    def make_room(self, held: InFlight, *, is_alone: bool) -> bool: ...


class _MustWait(Exception):
    """Its cause is the error that says what for."""


class Dispatcher:
    def __init__(
        self, node: Node, gates: Sequence[Gate[QueuedJob]], holder: Holder, catch_up: Callable[[], Awaitable[None]]
    ) -> None:
        """`catch_up` finds the messages that other workers have committed for this one to send."""
        self._tasks: dict[asyncio.Task[None], Call | None] = {}
        self.stopping = False
        self.settler = Settler(node.pipeline)
        self._config = node.config
        self._pipeline = node.pipeline
        self._lanes = node.pipeline.lanes
        # Apart, or two readers that lend each other commands for one stream would each wait for the other.
        self._borrowed_lanes = Lanes()
        self._gates = gates
        self._holder = holder
        self._catch_up = catch_up
        self._wary_until = 0.0
        self._slices = Slices()
        self.releases = OtherReleases(node)
        self._admission = Admission(node, self.settler, self.releases, self)
        self.dispatch = self._admission.admit
        self.lender = Lender(node, self.releases, self, catch_up)
        self.borrower = Borrower(node, self.dispatch)
        self._early = EarlyCommands(node.store, self._lanes)
        self.pausing = Pausing(node, holder, self)
        self.at_gates: dict[QueuedJob, float] = {}
        """The throttled jobs that wait to start, and since when."""
        self.loops = [self.lender.loop, self.borrower.loop, self._early.loop, self.pausing.loop]
        self.loops += [gate for gate in gates if isinstance(gate, Loop)]

    def expect_duplicates(self) -> None:
        """This worker has inherited a queue, and its last reader or their helpers may still be committing."""
        self._wary_until = monotonic() + 2 * self._config.limits.handler_time

    @property
    def is_wary(self) -> bool:
        return monotonic() < self._wary_until

    def join_lanes(self, job: AnyJob) -> None:
        pausing = self.pausing
        if not ((pausing.backlogs or pausing.handlers) and isinstance(job, QueuedJob) and pausing.diverts(job)):
            job.held.unfinished += 1
            self._lanes_of(job).enter(job)

    def admitted(self, held: InFlight) -> None:
        if held.ticket is not None:
            self.pausing.note_arrival(held)
        self.finish(held)

    def _lanes_of(self, job: AnyJob) -> Lanes:
        return self._lanes if job.held.lender is None else self._borrowed_lanes

    def start(self, job: AnyJob) -> None:
        """It has its turn in all its lanes."""
        lender, held = self.lender, job.held
        if lender.out and job in lender.out:
            return  # With the one before it.
        if lender.equals and not self.stopping and type(job) is QueuedJob and self._may_lend(job):
            window = self._holder.windows.get(held.source or "", 1)
            if helper := lender.helper_for(job, len(self._tasks), window):
                behind = takewhile(partial(self._may_follow_loan, job), self._lanes.behind(job, _LENT_TOGETHER))
                lender.lend([job, *cast("list[QueuedJob]", behind)], helper)
                return
        self.start_here(job)

    def _may_lend(self, job: QueuedJob) -> bool:
        held = job.held  # One that was in hand at a death may be what killed that worker, so it stays here.
        if held.lender is not None or held.is_returned or job.is_withdrawn or held.lost or job.call.is_large:
            return False
        return job.call.plan.throttle is None and not self.pausing.is_paused(job.call.plan)

    def _may_follow_loan(self, first: QueuedJob, other: Place) -> bool:
        return (
            isinstance(other, QueuedJob)
            and other.blocked == 1
            and other.uses[first.stream] == "write"
            and self._may_lend(other)
        )

    def lent(self, jobs: Sequence[AnyJob]) -> None:
        is_ahead = True
        for job in jobs:
            job.held.running = True
            is_ahead = is_ahead and self._holder.make_room(job.held, is_alone=job.is_alone)

    def start_here(self, job: AnyJob) -> None:
        if not self.stopping:
            job.held.running = True
            if isinstance(job, QueuedJob):
                self.spawn(self._run(job), job.call)
            else:
                self.spawn(self._pass_on(job))

    def spawn(self, work: Coroutine[Any, Any, None], call: Call | None = None) -> None:
        self._tasks[task := spawn(work)] = call
        task.add_done_callback(self._tasks.pop)

    async def drain(self, seconds: float) -> None:
        """Give what is running that long to finish, and then cancel it."""
        self._admission.inflated.close()
        unstarted = {job.call for job in self.at_gates}
        for task in [task for task, call in self._tasks.items() if call in unstarted]:
            task.cancel()
        lent = Backoff(seconds, first=0.01, longest=0.05)
        late = (await asyncio.wait(self._tasks, timeout=seconds))[1] if self._tasks else set()
        if late:
            log.warning("Stopping handlers that outlasted drain_timeout; their messages return", count=len(late))
        for _ in range(2):  # The second time for a `finally_` that hangs, or a step that swallowed the first.
            for task in late:
                if call := self._tasks.get(task):
                    call.cancelled = True
                task.cancel()
            late = (await asyncio.wait(late, timeout=_CLEAN_UP))[1] if late else late
        while self.lender.out and await lent.wait():
            pass
        await self.settler.close()
        await self.pausing.close()

    async def _pass_on(self, job: ForeignJob) -> None:
        held = job.held
        if held.has_expired:
            log.info("Dropped an expired message", **log_fields(held.envelope))
        elif not held.taken_back:
            if held.is_returned:
                await self._catch_up_patiently()
            if self._may_wait(held):
                self._hold_for(job, self.releases.meaning_more_by(held.envelope.message_type, held.subscriber))
                return
            late = "Another release has one, but no worker of it came within service.wait_for_start."
            await self.settler.refuse(held, NoRouteException(f"{job.refusal} {late}"))
        self.done([job])

    def _may_wait(self, held: InFlight) -> bool:
        return monotonic() - held.received_at < self._config.service.wait_for_start

    async def _run(self, job: QueuedJob) -> None:
        if job.held.parking is not None:
            await job.held.parking.wait()  # A crash is counted only once the message is in the table.
        done = [job]
        entered: list[Gate[QueuedJob]] = []
        error: BaseException | None = None
        try:
            if job.call.is_large and not job.held.taken_back:
                await job.call.renew(self._pipeline.store.aside)
                if job.call.unreadable is not None:
                    raise job.call.unreadable
            if job.held.is_returned and job.call.plan in self.pausing.watched:
                await self._sync_pauses()  # The worker that it was lent to may have paused its handler.
            await self._pass_gates(job, entered)
        except Exception as refusal:
            await self.settler.refuse(job.held, error := refusal, job.call)
        else:
            if job.held.has_waited and job.held.has_expired:
                log.info("Dropped an expired message", **log_fields(job.held.envelope))
            elif job.held.lender is not None and self.pausing.is_paused(job.call.plan):
                done = []
            elif not job.is_withdrawn:
                done, error = await self._attempt([job, *self._followers(job)])
        finally:
            for gate in reversed(entered):
                try:
                    await gate.leave(job, error)
                except Exception as failure:  # The message is settled, and its lanes must go on.
                    log.error("A gate failed", error=describe(failure), exception=traceback_text(failure))
        if done:
            self.done(done)
        elif job.held.lender is not None:
            job.held.is_early = isinstance(error, StreamNotStarted)
            self.borrower.give_back(job.held)
            self.done([job])
        elif isinstance(error, StreamNotStarted):
            self._early.hold(job, error.load)
            self.pausing.note_early(job)
        elif error is not None and (knows := knowing_event(error)):
            self._hold_for(job, knows)

    async def _pass_gates(self, job: QueuedJob, entered: list[Gate[QueuedJob]]) -> None:
        held = job.held
        if is_throttled := job.call.plan.throttle is not None:
            self.at_gates[job], held.running, held.has_waited = monotonic(), False, True
        try:
            for gate in self._gates if job.copy is None else ():
                await gate.enter(job)
                entered.append(gate)
        finally:
            if is_throttled:
                del self.at_gates[job]
                held.running = True

    async def _sync_pauses(self) -> None:
        await Backoff().retry(self.pausing.sync, UnavailableException)

    def _hold_for(self, job: AnyJob, knows: Knows) -> None:
        if not (job.held.is_early and self._early.make_way(job)):
            self.lender.hold_for(job, knows)

    async def _attempt(self, batch: list[QueuedJob]) -> tuple[list[QueuedJob], BaseException | None]:
        """Returns the jobs that are settled, and the first one's error. If that one must wait, none is settled."""
        if (is_wary := self.is_wary) or batch[0].held.is_returned:
            for each in batch:
                each.call.may_have_unsent = is_wary or each.held.is_returned
        if self.lender.equals and self.lender.is_costly(batch[0].call.plan):
            for each in batch:
                each.call.wait_to_decide = self._slices.wait
        attempts = await self._pipeline.run([each.call for each in batch])
        if self.lender.equals:
            self.lender.weigh(attempts[0])
        errors: list[BaseException | None] = []
        for attempt, each in zip(attempts, batch, strict=False):
            try:
                if attempt.error is None and not (self.pausing.watched or each.copy):
                    errors.append(None)
                else:
                    errors.append(await self._settle(attempt, each))
            except _MustWait as wait:
                return batch[: len(errors)], errors[0] if errors else wait.__cause__
        return batch[: len(errors)], errors[0]

    def _followers(self, job: QueuedJob) -> list[QueuedJob]:
        """The commands behind it in its lane that can share its commit."""

        def may_join(other: Place) -> bool:
            return (
                isinstance(other, QueuedJob)
                and other.blocked <= 1  # Otherwise it also waits for an earlier message with its id.
                and self._pipeline.is_pure(other.call.plan)
                and other.call.plan.streams[0].aggregate is job.call.plan.streams[0].aggregate
                and not other.call.is_large
                and not other.is_withdrawn
                and not self.pausing.is_paused(other.call.plan)
                and other.held.lender == job.held.lender
                and (other.held.parking is None or other.held.parking.is_set())
                and not any(gate.runs_alone(other) for gate in self._gates)
            )

        if not (behind := self._lanes_of(job).behind(job, _BATCH)) or not may_join(job):
            return []
        return cast("list[QueuedJob]", list(takewhile(may_join, behind)))

    async def _settle(self, attempt: Attempt, job: QueuedJob) -> Exception | None:
        """After a failure, retry in place, and then store what the policy says. Returns the last error."""
        held, pausing, failed_at = job.held, self.pausing, monotonic()
        try:
            if attempt.error is not None:
                attempt = await Retries(self._pipeline, attempt, partial(self._is_exempt, job)).run()
        except AlreadyHandled as duplicate:
            if attempt.call.may_have_unsent:
                await self._catch_up_patiently()  # What it sent must go before what the next command sends.
            await attempt.run(self.settler.settle(attempt.call, duplicate, held.received_at))
            pausing.note(job, None)
            return None
        except Exception as error:
            if await self._is_worth_waiting(error):
                if held.lender is not None or self._may_wait(held):
                    raise _MustWait from error
                await attempt.run(self.settler.refuse(held, error, attempt.call))
            elif not pausing.ends_in_pause(job, error):
                await attempt.run(self.settler.settle(attempt.call, error, held.received_at))
            elif pausing.blames(job):
                await attempt.run(self.settler.refuse(held, error, attempt.call))
            else:
                if not pausing.is_paused(job.call.plan):
                    self.settler.note(error)
                attempt.context.run(pausing.pause, job, error, failed_at)
                if held.lender is not None:
                    await self._sync_pauses()
                    raise _MustWait from error
                return error
            pausing.note(job, None)
            return error
        pausing.note(job, attempt)
        return None

    async def _is_exempt(self, job: QueuedJob, error: Exception) -> bool:
        return await self._is_worth_waiting(error) or self.pausing.is_exempt(job, error)

    async def _is_worth_waiting(self, error: Exception) -> bool:
        """Whether it lacks a stream that may yet start, or an event's class that another release has."""
        if (knows := knowing_event(error)) is None:
            return isinstance(error, StreamNotStarted)
        if not self.releases.any(knows):
            await self.releases.refresh(monotonic())
        return self.releases.any(knows)

    async def _catch_up_patiently(self) -> None:
        await Backoff().retry(self._catch_up, UnavailableException)

    def settled_by_helper(self, jobs: Sequence[AnyJob]) -> None:
        for job in jobs:
            if isinstance(job, QueuedJob) and job.copy is not None:
                self.pausing.note(job, None)  # Or its copy would run again, beside its retry or its dead letter.
        self.done(jobs)

    def done(self, jobs: Sequence[AnyJob]) -> None:
        lanes = self._lanes_of(jobs[0])
        # From the back, so that the lane starts nothing that is already done.
        for job in reversed(jobs):
            lanes.leave(job)
        for job in jobs:
            self._early.forget(job)
            self.finish(job.held)

    def finish(self, held: InFlight) -> None:
        held.unfinished -= 1
        if not held.unfinished:
            self._admission.inflated.release(held)
            (self._holder if held.lender is None else self.borrower).finished(held)
