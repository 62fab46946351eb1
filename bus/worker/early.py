"""Commands that have come before their stream or document, under OnMissing.WAIT.

Such a command keeps its turn in its lanes, so that the stream's later commands stay behind it. Only one that may
start the stream is let past, and after each of those it tries again.

A message for a saga keeps only the saga's lane. The starter tends to share its other lanes, such as the order's stream,
and so does the command that leads to the starter.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic

from bus.errors import UnavailableException
from bus.handling.lanes import Job, Lanes, Place
from bus.loops import IDLE, Loop
from bus.model.document_rows import DocumentRow
from bus.model.envelope import log_fields
from bus.planning.plan import Load
from bus.store.cache import StreamRef
from bus.store.store import Store
from bus.telemetry.logs import log
from bus.worker.in_flight import AnyJob, ForeignJob, QueuedJob

_POLL = 0.25
_AT_ONCE = 500


@dataclass
class _Wait:
    lane: Hashable
    stream: StreamRef | DocumentRow | None
    """None where only another attempt can tell whether the wait is over."""
    looked_at: float


class EarlyCommands:
    def __init__(self, store: Store, lanes: Lanes) -> None:
        self.loop = Loop("Looking for the streams that commands wait for", self._look)
        self._store = store
        self._lanes = lanes
        self._waiting: dict[QueuedJob, _Wait] = {}
        self._by_lane: dict[Hashable, dict[QueuedJob, None]] = {}
        self._waited: set[Place] = set()
        """Those that have waited and are unfinished. They start no stream, or two could pass each other for ever."""

    def hold(self, job: QueuedJob, load: Load) -> None:
        if job not in self._waited:
            log.info("A command waits for its stream to start", **log_fields(job.call.envelope))
        lane = None
        stream: StreamRef | DocumentRow | None = None
        with suppress(Exception):  # Its id may be None, which no stream will ever have.
            if load.read_id is not None:
                lane = load.lanes[0](job.call)
                if load.document:
                    stream = self._store.document_row(load.document, load.read_id(job.call))
                else:
                    stream = self._store.ref(load.aggregate, load.read_id(job.call), by_key=load.by_key)
        job.held.running, job.held.has_waited = False, True
        self._waited.add(job)
        self._waiting[job] = _Wait(lane, stream, monotonic())
        self._by_lane.setdefault(lane, {})[job] = None
        self._lanes.on_blocked = self._notice
        if load.mode == "saga":
            for each in (job, *self._lanes.waiting_in(lane)):
                self._confine(each, lane)
        if len(self._waiting) == 1:
            self.loop.wake()
        self._let_one_pass(job)

    def make_way(self, job: AnyJob) -> bool:
        """For one that only another worker can run, which found its stream missing. True if a starter goes first."""
        self._waited.add(job)
        for lane in job.uses:
            if other := self._starter_in(lane):
                self._lanes.let_pass(job, lane, other)
                return True
        return False

    def _starter_in(self, lane: Hashable) -> Place | None:
        return next((each for each in self._lanes.waiting_in(lane) if self._may_start(each, lane)), None)

    def forget(self, job: Place) -> None:
        self._waited.discard(job)

    def _confine(self, job: Place, lane: Hashable) -> None:
        if isinstance(job, QueuedJob) and any(load.mode == "saga" for load in self._needs(job, lane)):
            self._lanes.confine(job, lane)

    def _needs(self, job: Job, lane: Hashable) -> list[Load]:
        """What it cannot do without, of all that the lane stands for."""
        found = []
        for load in job.call.plan.by_id:
            with suppress(Exception):
                found += [load] if load.required and load.lanes[0](job.call) == lane else []
        return found

    def _notice(self, other: Place) -> None:
        for lane in [each for each in other.uses if each in self._by_lane]:
            if lane in other.uses:
                self._confine(other, lane)
        for lane in list(other.uses):
            if lane in self._by_lane and self._may_start(other, lane):
                for job in list(self._by_lane[lane]):
                    self._let_one_pass(job)

    def _let_one_pass(self, job: QueuedJob) -> None:
        if job not in self._waiting or (lane := self._waiting[job].lane) not in job.uses:
            return
        if other := self._starter_in(lane):
            self._end(job)
            self._lanes.let_pass(job, lane, other)

    def _may_start(self, other: Place, lane: Hashable) -> bool:
        # One that also waits in another lane might be behind this very command there.
        if other.blocked != 1 or other in self._waited:
            return False
        if not isinstance(other, Job):
            return isinstance(other, ForeignJob) and not other.needs_stream
        if other.call.awaits_response:
            return True  # Its caller is told at once if the stream is missing.
        return other.uses[lane] == "write" and not self._needs(other, lane)

    def _end(self, job: QueuedJob) -> None:
        lane = self._waiting.pop(job).lane
        del self._by_lane[lane][job]
        if not self._by_lane[lane]:
            del self._by_lane[lane]
        if not self._waiting:
            self._lanes.on_blocked = None

    def _try_again(self, job: QueuedJob) -> None:
        if job in self._waiting:
            self._end(job)
            job.start(job)

    async def _started_among(self, due: dict[QueuedJob, StreamRef | DocumentRow]) -> list[QueuedJob]:
        refs = {job: each for job, each in due.items() if isinstance(each, StreamRef)}
        rows = {job: DocumentRow(each.type, each.id) for job, each in due.items() if isinstance(each, DocumentRow)}
        found, _ = await self._store.aggregates.read(list(refs.values()), documents=list(rows.values()))
        started = [job for job, state in zip(refs, found, strict=True) if state.version]
        return started + [job for job, row in rows.items() if row.revision]

    async def _look(self) -> float:
        """For streams that other workers start. The longer a command has waited, the less often it is asked for."""
        now, limit = monotonic(), self._store.config.service.wait_for_start
        due: dict[QueuedJob, StreamRef | DocumentRow] = {}
        for job, wait in list(self._waiting.items()):
            waited = now - job.held.received_at
            if job.held.taken_back or job.held.has_expired or waited > limit:
                self._try_again(job)
            elif now - wait.looked_at > min(max(_POLL / 2, waited / 10), 2.0) and len(due) < _AT_ONCE:
                wait.looked_at = now
                if wait.stream is None:
                    self._try_again(job)
                else:
                    due[job] = wait.stream
        if due:
            try:
                started = await self._started_among(due)
            except UnavailableException:
                raise
            except Exception:
                started = list(due)  # Each one's own attempt will show whose error it is.
            for job in started:
                self._try_again(job)
            for job in due:
                self._let_one_pass(job)
        return 0 if len(due) == _AT_ONCE else _POLL if self._waiting else IDLE
