"""A worker's part in pauses: knowing of them, setting a handler's messages aside, and trying one now and then.

The reader of a queue keeps the backlogs of that queue, so no two workers need agree on when one has ended. Those of
queues that keep no order fall to the reader of the local queue.
"""

from collections.abc import Callable
from time import monotonic
from typing import Protocol

from bus.features.pauses import queries, set_aside
from bus.features.pauses.probing import Probing, Trial
from bus.features.pauses.queries import POLL
from bus.features.pauses.set_aside import Line
from bus.handling.attempt import Attempt
from bus.handling.retries import policy_and_count
from bus.loops import Loop
from bus.planning.plan import Plan
from bus.postgres.grouping import Grouper
from bus.runtime.wiring import Node
from bus.telemetry.logs import log
from bus.text.tracebacks import describe, traceback_text
from bus.worker.backlog import Backlog
from bus.worker.in_flight import InFlight, QueuedJob

_BUSY_POLL = 0.02
_CROWDED = 1.0
"""How long a call may wait for its throttle before those that come after it are set aside."""
_RELAPSES = 3
"""How often a message may fail straight after one from another queue has ended the pause."""


class Queues(Protocol):
    windows: dict[str, int]
    ordered: list[str]
    loop: Loop

    def term_of(self, queue: str) -> int | None:
        """None unless this worker is taking the queue's rows, as its reader."""


class Runner(Protocol):
    stopping: bool
    at_gates: dict[QueuedJob, float]

    def join_lanes(self, job: QueuedJob) -> None: ...

    def finish(self, held: InFlight) -> None: ...


class Pausing:
    def __init__(self, node: Node, queues: Queues, runner: Runner) -> None:
        self.loop = Loop("Keeping the messages of paused handlers", self._turn)
        self.backlogs: dict[tuple[str, str], Backlog] = {}
        self.handlers: dict[str, float | None] = {}
        """The paused ones, each with the time of its next probe. That is None if an operator paused it."""
        self.queues: set[str] = set()
        self.on_queues: Callable[[set[str]], None] = lambda _: None
        application = node.application
        self.watched = {
            plan for plan in application.plans if "pause" in [e.then for e in (*plan.policies, *application.policies)]
        }
        """The handlers that an error can pause."""
        self._sagas = {plan.own_name for plan in application.plans if plan.around}
        self._node, self._queues, self._runner = node, queues, runner
        self._service, self._local = node.config.service.name, application.router.local.name
        self._changes: dict[str, str | None] = {}
        """What PostgreSQL has yet to be told: each handler's error, or None if it has recovered."""
        self._syncing: Grouper[None, None] = Grouper(self._sync, in_order=True)
        self._synced_at = 0.0
        self._last_failure: dict[str, tuple[float, float]] = {}
        self._last_success: dict[tuple[str, str], tuple[float, float]] = {}
        """Both have when the message was received, and when its attempt ended. Probes are not among the failures."""
        self._working: set[tuple[str, str]] = set()
        """The handlers that have succeeded since they last failed. Here and above, a saga's methods count apart."""
        self._stored: list[tuple[str, str]] = []
        """Each handler and queue that has messages set aside."""
        self._probes: dict[str, int] = {}
        self._relapses: dict[Line, tuple[int, int]] = {}
        """The place of a line's first message, and how often it has failed straight after a recovery."""

    async def sync(self) -> None:
        """Store the pauses that began or ended here, and learn of the others."""
        await self._syncing.submit(None)

    async def close(self) -> None:
        await self._syncing.close()

    def is_paused(self, plan: Plan) -> bool:
        return plan.own_name in self.handlers

    @property
    def is_draining(self) -> bool:
        return any(name not in self.handlers and each.term is not None for (name, _), each in self.backlogs.items())

    def diverts(self, job: QueuedJob) -> bool:
        """For a job that has just arrived: whether it follows its handler's backlog instead of joining its lanes."""
        if job.held.lender is not None:
            return False
        key = job.call.plan.own_name, self._queue_of(job)
        if key not in self.backlogs and key[0] not in self.handlers:
            return False
        backlog = self._backlog(*key)
        if backlog.admits(job):
            return False
        if not backlog.unstored:
            self.loop.wake()
        backlog.follow(job)
        return True

    def note_arrival(self, held: InFlight) -> None:
        """A released message has joined its lanes, or has turned out to need none."""
        if held.ticket and (backlog := self.backlogs.get((held.ticket.handler, held.source or ""))):
            backlog.note_arrival(held)

    def trial_of(self, job: QueuedJob) -> Trial | None:
        if (ticket := job.held.ticket) and (backlog := self.backlogs.get((ticket.handler, job.held.source or ""))):
            return backlog.trial if backlog.trial and backlog.trial.place == ticket.place else None
        return None

    def is_exempt(self, job: QueuedJob, error: Exception) -> bool:
        """Whether the error is one that the handler is paused for already, so that it counts against nothing."""
        is_paused = job.copy is not None or self.is_paused(job.call.plan)
        return is_paused and policy_and_count(self._node.application, job.call, error)[0].then == "pause"

    def ends_in_pause(self, job: QueuedJob, error: Exception) -> bool:
        if job.call.plan not in self.watched:
            return False
        policy, failures = policy_and_count(self._node.application, job.call, error)
        return policy.then == "pause" and (policy.stored_wait(failures) is None or self.is_exempt(job, error))

    def blames(self, job: QueuedJob) -> bool:
        """Note a failure that ends in a pause. True if the message itself is at fault, and is to be a dead letter."""
        if (trial := self.trial_of(job)) is not None:
            trial.outcome, trial.method = "failed", _method_of(job)
        return trial is not None and trial.is_last_try

    def pause(self, job: QueuedJob, error: Exception, failed_at: float) -> None:
        """The job is set aside, with all of its handler's that this worker has."""
        name, trial = job.call.plan.own_name, self.trial_of(job)
        if job.copy is not None and name not in self.handlers:
            return  # It began before a pause that has ended since, so its failure is old news.
        if is_new := name not in self.handlers:
            fields = job.call.log_fields() | {"error": describe(error), "exception": traceback_text(error)}
            log.warning("Paused a handler. Its messages wait, and one is tried now and then", **fields)
            self._changes[name], self.handlers[name] = describe(error), monotonic() + 1
        elif trial is not None:
            self._changes.setdefault(name, describe(error))
        if is_new or (job.copy is None and job.held.lender is None):
            self._take_all(name)
        if trial is None:
            received, failed = self._last_failure.get(name, (0.0, 0.0))
            self._last_failure[name] = max(received, job.held.received_at), max(failed, failed_at)
        method = _method_of(job)
        if (ticket := job.held.ticket) and ticket.follows_recovery and (not method or (name, method) in self._working):
            self._note_relapse(self._backlog(name, self._queue_of(job)), ticket.place)
        self._working.discard((name, method))
        self.loop.wake()

    def note_early(self, job: QueuedJob) -> None:
        """A probe that waits for its saga ends the pause. Its starter may be set aside behind it, and must get past."""
        if job.call.plan.around and self.trial_of(job) is not None:
            self._changes[job.call.plan.own_name] = None
            self.loop.wake()

    def _note_relapse(self, backlog: Backlog, place: int) -> None:
        """Or a bad message in one queue and good ones in another would pause and resume the handler for ever."""
        earlier, count = self._relapses.get(backlog.line, (place, 0))
        count = min(count + 1, _RELAPSES) if earlier == place else 1
        self._relapses[backlog.line] = place, count
        if count == _RELAPSES:
            backlog.probe_at = monotonic() + POLL  # Its last try is alone, in case it failed only for the rush.

    def note(self, job: QueuedJob, attempt: Attempt | None) -> None:
        """The job is settled. `attempt` is the one that committed, if any did."""
        name, job.is_settled = job.call.plan.own_name, True
        if attempt is not None and attempt.decision.stop is None:
            self._working.add(key := (name, _method_of(job)))
            if job.held.received_at > self._last_success.get(key, (0, 0))[0]:
                self._last_success[key] = job.held.received_at, monotonic()
            if trial := self.trial_of(job):
                trial.outcome, trial.method = "handled", _method_of(job)
        if job.copy is not None and (backlog := self.backlogs.get((name, self._queue_of(job)))):
            backlog.forget(job.copy)

    def _queue_of(self, job: QueuedJob) -> str:
        return job.held.source if job.held.source in self._queues.ordered else self._local

    def _queues_of(self, handler: str) -> list[str]:
        return [queue for name, queue in self._stored if name == handler]

    def _backlog(self, handler: str, queue: str) -> Backlog:
        if (backlog := self.backlogs.get((handler, queue))) is None:
            line, window = Line(self._service, handler, queue), self._queues.windows[queue]
            has_timeouts = handler in self._sagas and queue == self._local
            ahead = [other for other in self._queues.ordered if other != queue] if has_timeouts else []
            backlog = Backlog(self._node.database, line, ahead, window, self._runner.finish)
            self.backlogs[handler, queue] = backlog
            backlog.term = self._queues.term_of(queue)
        return backlog

    def _take_all(self, handler: str) -> None:
        places = self._node.pipeline.lanes.places()
        jobs = [j for j in places if isinstance(j, QueuedJob) and j.call.plan.own_name == handler]
        jobs = sorted((j for j in jobs if not (j.copy or j.is_settled)), key=lambda job: job.held.received_at)
        for queue in {self._queue_of(job) for job in jobs}:
            self._backlog(handler, queue).take([job for job in jobs if self._queue_of(job) == queue])
        for (name, _), backlog in self.backlogs.items():
            if name == handler:
                backlog.recall()

    async def _sync(self, callers: list[None]) -> list[None]:
        database = self._node.database
        for name, error in list(self._changes.items()):
            if error is None:
                await queries.note_recovery(database, self._service, name, self._queues_of(name))
            else:
                await queries.note_error(database, self._service, name, error)
            if self._changes[name] == error:
                del self._changes[name]
        pauses, stored = await queries.look(database, self._service)
        now = self._synced_at = monotonic()
        before, self._stored = self.handlers, stored
        self._probes = {each.name: each.probes for each in pauses if each.kind == "handler"}
        self.handlers = {
            each.name: None if each.next_probe is None else now + each.next_probe
            for each in pauses
            if each.kind == "handler"
        }
        self.handlers |= {name: now + 1 for name, error in self._changes.items() if error and name not in self.handlers}
        for name in self.handlers.keys() - before.keys():
            log.warning("A handler is paused", handler=name)
            self._take_all(name)
        for name in before.keys() - self.handlers.keys():
            log.info("A handler has resumed", handler=name)
            self._last_failure.pop(name, None)
        self._see_queues({each.name for each in pauses if each.kind == "queue"})
        for handler, queue in stored:
            if queue in self._queues.ordered:
                self._backlog(handler, queue)
                if handler in self._sagas:
                    self._backlog(handler, self._local)  # For the timeouts that fall due while the other drains.
            elif self._queues.term_of(self._local) is not None:
                await set_aside.adopt(database, Line(self._service, handler, queue), self._local)
        return callers

    def _see_queues(self, paused: set[str]) -> None:
        for queue in paused - self.queues:
            log.warning("A queue is paused", queue=queue)
        for queue in self.queues - paused:
            log.info("A queue has resumed", queue=queue)
            self._queues.loop.wake()
        self.queues = paused
        self.on_queues(paused)

    async def _turn(self) -> float:
        if self._changes or monotonic() - self._synced_at >= POLL:
            await self.sync()
        crowded = self._crowded()
        waits = [await self._tend(each, key in crowded) for key, each in list(self.backlogs.items())]
        for name, probe_at in list(self.handlers.items()):
            is_due = probe_at is not None and probe_at < monotonic() and name not in self._changes
            if is_due and not await self._has_messages(name):
                self._changes[name] = None  # Nothing is left to try, so the next message will show.
        return 0 if self._changes else min([POLL, *waits])

    async def _has_messages(self, handler: str) -> bool:
        in_hand = any(each.unstored or each.trial for each in self.backlogs.values() if each.line.handler == handler)
        return in_hand or await set_aside.has_any(self._node.database, self._service, handler)

    def _crowded(self) -> set[tuple[str, str]]:
        """Only handlers with no stream: another's messages would be overtaken by other commands for their streams."""
        long_ago = monotonic() - _CROWDED
        jobs = [job for job, since in self._runner.at_gates.items() if since < long_ago and job.held.lender is None]
        plans = {(job.call.plan, self._queue_of(job)) for job in jobs}
        keys = {(plan.own_name, queue) for plan, queue in plans if not (plan.write_lanes or plan.read_lanes)}
        for key in keys:
            self._backlog(*key)
        return keys

    async def _tend(self, backlog: Backlog, is_crowded: bool) -> float:
        """Returns the seconds until it needs another look."""
        _, handler, queue = backlog.line
        if (term := self._queues.term_of(queue)) != backlog.term:
            backlog.term, backlog.trial = term, None
            backlog.recall()
        stays = is_crowded or handler in self.handlers or self._runner.stopping
        if backlog.must_store or (stays and backlog.unstored):
            await backlog.store()
        await backlog.remove_obsolete()
        if term is None or self._runner.stopping or queue in self.queues:
            # Without its reader a queue that keeps no order needs no backlog, and any other gets one with the reader.
            is_over, wait = queue == self._local and term is None and not backlog.unstored, POLL
        elif handler in self.handlers:
            is_over, wait = False, await self._probe(backlog)
        else:
            backlog.probing, backlog.trial, backlog.probe_at = Probing(), None, None
            is_behind = any(other in backlog.ahead for other in self._queues_of(handler))
            is_over = await backlog.drain() and not is_behind
            wait = 5 * _BUSY_POLL if is_crowded or is_behind else _BUSY_POLL
            self._queues.loop.wake()
        if is_over and not (is_crowded or handler in self.handlers):
            self._end(backlog)
        return 0 if backlog.must_store or (stays and backlog.unstored) else min(wait, 0.1 if backlog.unstored else POLL)

    def _end(self, backlog: Backlog) -> None:
        if not any(copy.is_in_lanes or copy.place for copy in backlog.unstored):
            del self.backlogs[backlog.line.handler, backlog.line.queue]
            for copy in backlog.unstored:
                copy.job.copy = None
                self._runner.join_lanes(copy.job)
                self._runner.finish(copy.job.held)

    async def _probe(self, backlog: Backlog) -> float:
        database, handler = self._node.database, backlog.line.handler
        if (due_at := self.handlers[handler]) is None:
            return POLL
        if backlog.trial is not None:
            if await backlog.count_released():
                return 2 * _BUSY_POLL
            trial, backlog.trial = backlog.trial, None
            if backlog.probing.note(trial):
                self._changes[handler] = None
                return 0
            backlog.follow_up()
        # Queues take turns, or one whose first message is bad could keep all the others from being tried.
        queues = self._queues_of(handler)
        if queues and queues[self._probes.get(handler, 0) % len(queues)] != backlog.line.queue:
            due_at += 2 * POLL
        if (wait := (due_at if backlog.probe_at is None else backlog.probe_at) - monotonic()) > 0:
            return wait
        waiting = [] if await backlog.count_released() else await set_aside.first(database, backlog.line, backlog.ahead)
        if not waiting:
            return POLL
        skips = False if backlog.probe_at is not None else await queries.claim_probe(database, self._service, handler)
        self._synced_at = 0.0
        if skips is None or self.handlers.get(handler) is None:
            return 2 * _BUSY_POLL
        failure, success = self._last_failure.get(handler), self._last_success.get((handler, backlog.probing.method))
        is_later = bool(failure and success and success[0] > failure[0] and success[1] > failure[1])
        skips = skips or self._relapses.get(backlog.line) == (waiting[0].place, _RELAPSES)
        backlog.trial = backlog.probing.choose(waiting, has_later_success=is_later, skips=skips)
        backlog.follow_up()
        if backlog.trial is not None:
            await backlog.release(1, backlog.trial.place)
            self._queues.loop.wake()
        return _BUSY_POLL


def _method_of(job: QueuedJob) -> str:
    """Empty unless it is for a saga. Ask after the attempt, since the state decides which method runs."""
    return job.call.plan.handle.name if job.call.plan.around else ""
