"""One handler's messages from one queue, on their way into the `set_aside` table and out of it.

Order rests on three rules. Messages are stored in the order of their arrival, running ones included. While any is
stored, later ones follow it. And after one has come back unhandled, none is released until all that were out are back.
"""

import zlib
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from itertools import islice
from random import getrandbits
from time import monotonic

from bus.features.pauses import set_aside
from bus.features.pauses.probing import Probing, Trial
from bus.features.pauses.set_aside import Entry, Line
from bus.model.unit import InboxKey
from bus.postgres.database import Database
from bus.postgres.patience import Portion
from bus.worker.in_flight import Copy, InFlight, QueuedJob

_STATEMENT_BYTES = 8 * 1024 * 1024
_STATEMENT_ROWS = 1000
_PATIENCE = 0.5
"""How long new messages wait in memory for a draining backlog to end. Otherwise steady traffic would never let it."""


class Backlog:
    def __init__(
        self, database: Database, line: Line, ahead: Sequence[str], window: int, finish: Callable[[InFlight], None]
    ) -> None:
        self.line = line
        self.ahead = ahead
        """If it can have a saga's timeouts, the other queues, whose messages those wait for."""
        self.term: int | None = None
        """This worker's term as the reader of the queue."""
        self.probing = Probing()
        self.trial: Trial | None = None
        self.probe_at: float | None = None
        """When to try a message, if that is not to wait for the pause's next interval."""
        self.unstored: deque[Copy] = deque()
        self._database, self._window, self._finish = database, window, finish
        self._portion = Portion()
        self._obsolete: list[int] = []
        self.recall()

    def recall(self) -> None:
        """Have whatever was released, and has yet to arrive, come back unhandled."""
        self._token, self._may_release, self._expected = getrandbits(62), False, 0

    def follow_up(self) -> None:
        self.probe_at = None if self.probing.follows_in is None else monotonic() + self.probing.follows_in

    def admits(self, job: QueuedJob) -> bool:
        if (ticket := job.held.ticket) is None:
            return False
        if ticket.token != self._token:
            self.recall()  # It goes back, so those behind it must too.
            return False
        return True

    def note_arrival(self, held: InFlight) -> None:
        self._expected -= held.ticket is not None and held.ticket.token == self._token

    def follow(self, job: QueuedJob) -> None:
        """For a job that has just arrived, and is in no lane."""
        self.unstored.append(self._copy(job, is_in_lanes=False))

    def take(self, jobs: list[QueuedJob]) -> None:
        """For jobs that are in their lanes, oldest first. One that is running may still succeed."""
        self.unstored.extendleft(reversed([self._copy(job, is_in_lanes=True) for job in jobs]))

    def _copy(self, job: QueuedJob, *, is_in_lanes: bool) -> Copy:
        job.held.unfinished += 1
        job.copy = Copy(job, is_in_lanes, job.held.ticket.place if job.held.ticket else None)
        return job.copy

    def forget(self, copy: Copy) -> None:
        """Its job has been settled after all."""
        copy.is_obsolete = True
        if copy.is_stored and copy.place is not None:
            self._obsolete.append(copy.place)

    @property
    def must_store(self) -> bool:
        return bool(self.unstored) and (
            2 * len(self.unstored) >= self._window
            or monotonic() - self.unstored[0].job.held.received_at > _PATIENCE
            or any(copy.is_in_lanes or copy.place for copy in self.unstored)
        )

    async def store(self) -> None:
        batch, size = [], 0
        for copy in islice(self.unstored, self._portion.of(_STATEMENT_ROWS)):
            batch.append(copy)
            if (size := size + len(copy.job.held.envelope.body)) > _STATEMENT_BYTES:
                break
        # One that was taken back will come anew, to this worker or another.
        if wanted := [copy for copy in batch if not (copy.is_obsolete or copy.job.held.taken_back)]:
            with self._portion:
                places = await set_aside.add(self._database, self.line, [_entry(copy) for copy in wanted])
            for copy, place in zip(wanted, places, strict=True):
                copy.place, copy.is_stored = place, True
                if copy.is_obsolete:
                    self._obsolete.append(place)
        done = set(batch)
        self.unstored = deque(copy for copy in self.unstored if copy not in done)
        for copy in batch:
            self._finish(copy.job.held)

    async def remove_obsolete(self) -> None:
        if places := list(self._obsolete):
            await set_aside.remove(self._database, self.line, places)
            del self._obsolete[: len(places)]

    async def count_released(self) -> int:
        if not (count := await set_aside.released(self._database, self.line)):
            self._may_release, self._expected = True, 0
        return count

    async def release(self, most: int, start: int = 0, ahead: Sequence[str] = ()) -> int:
        token = self._token
        try:
            with self._portion:
                count = await set_aside.release(
                    self._database, self.line, self.term, token, self._portion.of(most), start, ahead
                )
        except BaseException:
            self.recall()  # Nobody knows how many are on their way.
            raise
        self._expected += count if token == self._token else 0
        return count

    async def drain(self) -> bool:
        """Keep up to a window of messages in the queue. True once all have joined their lanes."""
        token, out = self._token, await self.count_released()
        if not self._may_release or token != self._token or 2 * out > self._window:
            return False
        count = await self.release(min(self._window - out, _STATEMENT_ROWS), ahead=self.ahead)
        is_out = not count and not await set_aside.has_stored(self._database, self.line)
        return is_out and token == self._token and self._expected <= 0 and not self._obsolete


def _entry(copy: Copy) -> Entry:
    job, call = copy.job, copy.job.call
    is_tried = call.used or bool(call.envelope.attempts)
    return Entry(copy.place, call.plan.name, [_hash(lane) for lane in job.uses], is_tried, call.envelope)


def _hash(lane: Hashable) -> int:
    """The same in every process. Two lanes with one hash only make a probe more careful."""
    text = lane.message.hex() if isinstance(lane, InboxKey) else lane[-1] if isinstance(lane, tuple) else lane
    return zlib.crc32(str(text).encode(errors="backslashreplace")) >> 1
