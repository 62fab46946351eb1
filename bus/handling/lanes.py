"""Commands for one stream take turns, in arrival order. Different streams run side by side."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable
from itertools import islice

from bus.handling.call import Call
from bus.planning.plan import Reader


class Job:
    """A call's place in its lanes. `start` is called when it is first in all of them."""

    __slots__ = ("blocked", "call", "reads", "start", "writes")

    def __init__(self, call: Call, start: Callable[["Job"], None]) -> None:
        self.call = call
        self.start = start
        self.writes = _keys(call.plan.write_lanes, call)
        self.reads = _keys(call.plan.read_lanes, call) - self.writes if call.plan.read_lanes else ()
        self.blocked = 0


def _keys(lanes: Iterable[Reader], call: Call) -> set[Hashable]:
    keys = set()
    for lane in lanes:
        try:
            keys.add(lane(call))
        except Exception:
            continue  # No id, or a bad one. The attempt reads it again, and reports it properly.
    return keys


class Lanes:
    """A job joins all its lanes at once, so jobs stand in the same order in each and cannot deadlock."""

    def __init__(self) -> None:
        self._lanes: dict[Hashable, deque[Job]] = {}

    def enter(self, job: Job) -> None:
        for key in job.reads:
            # A reader waits for the writers ahead of it, but holds up nobody.
            if lane := self._lanes.get(key):
                lane.append(job)
                job.blocked += 1
        for key in job.writes:
            if lane := self._lanes.get(key):
                lane.append(job)
                job.blocked += 1
            else:
                self._lanes[key] = deque([job])
        if not job.blocked:
            job.start(job)

    def leave(self, job: Job) -> None:
        """Take a job out of its lanes, whether or not it has started, and start those that waited only for it."""
        for key in job.reads if job.blocked else ():
            if (lane := self._lanes.get(key)) and job in lane:
                lane.remove(job)
        for key in job.writes:
            lane = self._lanes[key]
            if lane[0] is not job:
                lane.remove(job)
                continue
            lane.popleft()
            while lane:
                following = lane[0]
                if is_reader := key not in following.writes:
                    lane.popleft()
                following.blocked -= 1
                if not following.blocked:
                    following.start(following)
                if not is_reader:
                    break
            if not lane:
                del self._lanes[key]

    def behind(self, job: Job, limit: int) -> list[Job]:
        """The jobs that wait behind a running job. That job must be in one lane only."""
        [key] = job.writes
        return list(islice(self._lanes[key], 1, limit + 1))

    def heads(self, job: Job) -> list[Job]:
        return [lane[0] for key in (*job.writes, *job.reads) if (lane := self._lanes.get(key))]
