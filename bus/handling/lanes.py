"""Commands for one stream take turns, in arrival order. Different streams run side by side."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable
from itertools import islice
from typing import Literal

from bus.handling.call import Call
from bus.planning.plan import Reader

_Use = Literal["alone", "shared", "behind"]
"""A sharer runs beside other sharers, in order with the rest. One that is "behind" waits, but holds up nobody."""


class Job:
    """A call's place in its lanes. `start` is called when it has its turn in all of them."""

    __slots__ = ("blocked", "call", "start", "stream", "uses")

    def __init__(self, call: Call, start: Callable[["Job"], None]) -> None:
        self.call = call
        self.start = start
        self.blocked = 0
        """In how many lanes it waits."""
        self.uses: dict[Hashable, _Use] = {}
        plan = call.plan
        if plan.read_lanes:
            # A queued command that only reads is still one of its stream's commands. Many that write elsewhere may
            # all read one stream, and must not take turns for that. A caller's query has no place in a queue.
            self._add(plan.read_lanes, "behind" if call.invoked else "shared" if plan.write_lanes else "alone")
        self.stream = self._add(plan.write_lanes, "alone")
        """The lane of the stream that it writes, if there is just one."""
        if call.repeatable:
            self.uses[call.inbox_key] = "alone"  # A repeat waits, and then finds the first in the inbox.

    def _add(self, lanes: Iterable[Reader], use: _Use) -> Hashable:
        key = None
        for lane in lanes:
            try:
                self.uses[key := lane(self.call)] = use
            except Exception:
                continue  # No id, or a bad one. The attempt reads it again, and reports it properly.
        return key


class _Lane:
    __slots__ = ("holders", "use", "waiting")

    def __init__(self, job: Job, use: _Use) -> None:
        self.holders = {job}
        self.use = use
        self.waiting: deque[Job] = deque()

    def admits(self, use: _Use) -> bool:
        return not self.holders or (self.use == "shared" and use != "alone")

    def admit(self, job: Job, use: _Use) -> None:
        if use != "behind":
            self.holders.add(job)
            self.use = use


class Lanes:
    """A job joins all its lanes at once, so jobs stand in the same order in each and cannot deadlock."""

    def __init__(self) -> None:
        self._lanes: dict[Hashable, _Lane] = {}

    def enter(self, job: Job) -> None:
        for key, use in job.uses.items():
            if (lane := self._lanes.get(key)) is None:
                if use != "behind":
                    self._lanes[key] = _Lane(job, use)
            elif not lane.waiting and lane.admits(use):
                lane.admit(job, use)
            else:
                lane.waiting.append(job)
                job.blocked += 1
        if not job.blocked:
            job.start(job)

    def leave(self, job: Job) -> None:
        """Whether it has had its turn or not."""
        for key in job.uses:
            if (lane := self._lanes.get(key)) is None:
                continue
            if job in lane.holders:
                lane.holders.remove(job)
            elif job.blocked and job in lane.waiting:
                lane.waiting.remove(job)
            while lane.waiting and lane.admits(use := lane.waiting[0].uses[key]):
                lane.admit(following := lane.waiting.popleft(), use)
                following.blocked -= 1
                if not following.blocked:
                    following.start(following)
            if not lane.holders:
                del self._lanes[key]

    def behind(self, job: Job, limit: int) -> list[Job]:
        """Those that wait for the stream which a running job writes."""
        lane = self._lanes.get(job.stream)
        return list(islice(lane.waiting, limit)) if lane and lane.waiting else []

    def ahead_of(self, job: Job) -> set[Job]:
        """Those that now have their turn in its lanes."""
        return {other for key in job.uses if key in self._lanes for other in self._lanes[key].holders} - {job}
