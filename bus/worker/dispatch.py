"""A queued message's way through a worker: decode, lane, attempts, and only then the ack."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from datetime import UTC, datetime
from itertools import takewhile
from typing import Any, cast

from msgspec.structs import replace

from bus.codec.strict import decode, encode
from bus.errors import NoRouteException
from bus.handling.attempt import Attempt
from bus.handling.call import Call
from bus.handling.gates import Gate
from bus.handling.lanes import Job
from bus.handling.pipeline import Pipeline
from bus.handling.retries import Retries
from bus.loops import spawn
from bus.model.declarations import names_of
from bus.model.envelope import log_fields, size_of
from bus.model.unit import REROUTE, Message
from bus.planning.plan import Plan
from bus.postgres.committer import AlreadyHandled
from bus.telemetry import tracing
from bus.telemetry.logs import log
from bus.text.tracebacks import describe, traceback_text
from bus.worker.arrivals import Arrivals
from bus.worker.in_flight import InFlight, QueuedJob
from bus.worker.inflated import Inflated
from bus.worker.settle import Settler

_BATCH = 200
_CLEAN_UP = 1.0
"""Seconds that a cancelled handler gets for its rollback and its `finally_`."""


class Dispatcher:
    def __init__(
        self, pipeline: Pipeline, gates: Sequence[Gate[QueuedJob]], finished: Callable[[InFlight], None]
    ) -> None:
        """`finished` is called once everything about a message is committed."""
        self._tasks: dict[asyncio.Task[None], Call | None] = {}
        self.stopping = False
        self.on_failure: Callable[[Exception], None] | None = None
        """Told of each error that ends in a dead letter or a later retry. For the test kit."""
        self._pipeline = pipeline
        self._application = pipeline.host.application
        self._settler = Settler(self._application, pipeline.store)
        self._lanes = pipeline.lanes
        self._gates = gates
        self._finished = finished
        self._aside = pipeline.store.aside
        self._inflated = Inflated(self._application.config.limits.memory)
        self._arrivals = Arrivals(self._enter, self._enter_large, self._spawn)

    def dispatch(self, held: InFlight) -> None:
        """Synchronous, so that a queue's messages join their lanes in the order of their arrival."""
        held.unfinished = 1
        self._arrivals.add(held)

    def _enter(self, held: InFlight) -> None:
        try:
            if self._is_rerouted(held):
                self._finish_with(held, self._settler.store_messages(self._rerouted(held)))
            else:
                held.envelope = self._application.recognise(held.envelope)
                for plan in self._plans_to_run(held):
                    self._join_lanes(held, Call(plan, held.envelope, self._application.decode))
        except Exception as error:
            self._finish_with(held, self._refuse(held, error))
        self._finish(held)

    async def _enter_large(self, held: InFlight) -> None:
        envelope, decode = held.envelope, self._application.decode
        run, size = self._aside.run, len(envelope.body)
        try:
            if self._is_rerouted(held):
                self._finish_with(held, self._settler.store_messages(await run(size, self._rerouted, held)))
            else:
                envelope = held.envelope = await run(size, self._application.recognise, envelope)
                size = size_of(envelope)
                await self._inflated.admit(held)
                for plan in self._plans_to_run(held):
                    call = await run(0, self._outlined, plan, held) or await run(size, Call, plan, envelope, decode)
                    self._join_lanes(held, call)
        except Exception as error:
            self._finish_with(held, self._refuse(held, error))
        self._finish(held)

    def _outlined(self, plan: Plan, held: InFlight) -> Call | None:
        """A call that is decoded only when its turn comes, if its lanes can be told without that."""
        try:
            call = Call(plan, held.envelope, self._application.outline)
            for lane in (*plan.read_lanes, *plan.write_lanes):
                lane(call)
        except Exception:
            return None
        call.decode, call.used = self._application.decode, True
        return call

    def _join_lanes(self, held: InFlight, call: Call) -> None:
        job = QueuedJob(call, self._start, held)
        held.unfinished += 1
        call.origin = held.origin
        self._lanes.enter(job)

    def _is_rerouted(self, held: InFlight) -> bool:
        return held.subscriber == REROUTE and not _has_expired(held)

    def _plans_to_run(self, held: InFlight) -> list[Plan]:
        """None for a message that is dealt with in another way."""
        if _has_expired(held):
            log.info("Dropped an expired message", **log_fields(held.envelope))
            return []
        if len(plans := self._plans(held)) > 1 and held.suspect:
            # Crashes are counted by the row, so each handler needs a row of its own.
            rows = [Message(self._application.router.local, held.envelope, plan.name) for plan in plans]
            self._finish_with(held, self._settler.store_messages(rows))
            return []
        return plans

    def _plans(self, held: InFlight) -> list[Plan]:
        plans = self._application.plans_for(held.envelope.message_type)
        if held.subscriber is None:
            return plans
        if own := [plan for plan in plans if plan.name == held.subscriber]:
            return own
        raise NoRouteException(
            f"The message is for the handler {held.subscriber!r}, which no longer exists. "
            f'If it was renamed, mark it @handler(name="{held.subscriber}").'
        )

    def _rerouted(self, held: InFlight) -> list[Message]:
        envelope, router = replace(held.envelope, queue=None), self._application.router
        cls = self._application.class_named(envelope.message_type)
        if cls and (newer := self._application.upcast(cls, envelope)) is not None:
            envelope = replace(envelope, message_type=names_of(cls)[0], body=router.body_of(newer))
        targets = (router.targets(cls) if cls else None) or router.routes(envelope.message_type)
        if not targets:
            raise NoRouteException(router.unrouted(envelope).error)
        messages = []
        for target in targets:
            body = encode(decode(cls, envelope.body), camel_case=True) if target.camel_case and cls else envelope.body
            messages.append(Message(target.destination, router.formatted(target, replace(envelope, body=body))))
        return messages

    def _finish_with(self, held: InFlight, work: Coroutine[Any, Any, None]) -> None:
        """Finish a message by some other means than a handler."""

        async def run() -> None:
            await work
            self._finish(held)

        held.unfinished += 1
        self._spawn(run())

    def _start(self, job: QueuedJob) -> None:
        if not self.stopping:
            job.held.running = True
            self._spawn(self._run(job), job.call)

    def _spawn(self, work: Coroutine[Any, Any, None], call: Call | None = None) -> None:
        self._tasks[task := spawn(work)] = call
        task.add_done_callback(self._tasks.pop)

    async def drain(self, seconds: float) -> None:
        """Give what is running that long to finish, and then cancel it."""
        self._inflated.close()
        late = (await asyncio.wait(self._tasks, timeout=seconds))[1] if self._tasks else set()
        if late:
            log.warning("Stopping handlers that outlasted drain_timeout; their messages return", count=len(late))
        for _ in range(2):  # The second time for a `finally_` that hangs, or a step that swallowed the first.
            for task in late:
                if call := self._tasks.get(task):
                    call.cancelled = True
                task.cancel()
            late = (await asyncio.wait(late, timeout=_CLEAN_UP))[1] if late else late
        await self._settler.close()

    async def _run(self, job: QueuedJob) -> None:
        if job.held.parking is not None:
            await job.held.parking.wait()  # A crash is counted only once the message is in the table.
        done, entered = [job], []
        error: BaseException | None = None
        try:
            if job.call.is_large and not job.held.taken_back:
                await job.call.renew(self._aside)
                if job.call.unreadable is not None:
                    raise job.call.unreadable
            for gate in self._gates:
                await gate.enter(job)
                entered.append(gate)
        except Exception as refusal:
            await self._refuse(job.held, error := refusal, job.call)
        else:
            if not job.held.taken_back:
                batch = [job, *self._followers(job)]
                attempts = await self._pipeline.run([each.call for each in batch])
                done = batch[: len(attempts)]
                errors = [
                    None if attempt.error is None else await self._recover(attempt, each.held)
                    for attempt, each in zip(attempts, done, strict=True)
                ]
                error = errors[0]
        finally:
            for gate in reversed(entered):
                try:
                    await gate.leave(job, error)
                except Exception as failure:  # The message is settled, and its lanes must go on.
                    log.error("A gate failed", error=describe(failure), exception=traceback_text(failure))
        # From the back, so that the lane starts nothing that is already done.
        for each in reversed(done):
            self._lanes.leave(each)
        for each in done:
            self._finish(each.held)

    def _followers(self, job: QueuedJob) -> list[QueuedJob]:
        """The commands behind it in its lane that can share its commit."""

        def may_join(other: Job) -> bool:
            return (
                isinstance(other, QueuedJob)
                and other.blocked <= 1  # Otherwise it also waits for an earlier message with its id.
                and self._pipeline.is_pure(other.call.plan)
                and other.call.plan.streams[0].aggregate is job.call.plan.streams[0].aggregate
                and not other.call.is_large
                and not other.held.taken_back
                and (other.held.parking is None or other.held.parking.is_set())
                and not any(gate.runs_alone(other) for gate in self._gates)
            )

        if not (behind := self._lanes.behind(job, _BATCH)) or not may_join(job):
            return []
        return cast("list[QueuedJob]", list(takewhile(may_join, behind)))

    async def _recover(self, attempt: Attempt, held: InFlight) -> Exception | None:
        """Retry in place, and if that fails too, store what the policy says. Returns the last error."""
        try:
            await Retries(self._pipeline, attempt).run()
        except Exception as error:
            self._note(error)
            await attempt.run(self._settler.settle(attempt.call, error, held.received_at))
            return None if isinstance(error, AlreadyHandled) else error
        return None

    async def _refuse(self, held: InFlight, error: Exception, call: Call | None = None) -> None:
        """Dead-letter a message that gets no attempt."""
        envelope, handler = (call.envelope, call.plan.name) if call else (held.envelope, held.subscriber)
        self._note(error)
        with tracing.refusing(envelope, handler, self._application.messaging_system, held.origin, error):
            await self._settler.dead_letter(envelope, handler, error, call, held.received_at)

    def _note(self, error: Exception) -> None:
        if self.on_failure is not None and not isinstance(error, AlreadyHandled):
            self.on_failure(error)

    def _finish(self, held: InFlight) -> None:
        held.unfinished -= 1
        if not held.unfinished:
            self._inflated.release(held)
            self._finished(held)


def _has_expired(held: InFlight) -> bool:
    return held.envelope.expires_at is not None and held.envelope.expires_at <= datetime.now(UTC)
