"""Commands for one stream take turns, in arrival order. Different streams run side by side."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable
from itertools import islice
from typing import Any, Literal

from bus.handling.call import Call
from bus.planning.plan import Reader

_Use = Literal["write", "read", "share", "query"]
"""A writer or a reader has the lane alone. Sharers run beside each other, in order with the rest.

A query holds up nobody, and waits only while writers that came before it have their turns.
"""


class Place:
    """A place in some lanes. `start` is called when it has its turn in all of them."""

    __slots__ = ("blocked", "start", "stream", "uses")

    def __init__(self, start: Callable[[Any], None]) -> None:
        self.start = start
        self.blocked = 0
        """In how many lanes it waits."""
        self.uses: dict[Hashable, _Use] = {}
        self.stream: Hashable = None
        """The lane of the stream that it writes, if there is just one."""


class Job(Place):
    """A call's place."""

    __slots__ = ("call",)

    def __init__(self, call: Call, start: Callable[[Any], None]) -> None:
        self.start, self.blocked, self.uses, self.call = start, 0, {}, call
        plan = call.plan
        # The handler that waits for this reply may itself be the one ahead in the lane.
        if plan.read_lanes and not (call.envelope.reply_to and call.envelope.causation_id):
            # A queued command that only reads is still one of its stream's commands. Many that write elsewhere may
            # all read one stream, and must not take turns for that. A caller's query has no place in a queue.
            self._add(plan.read_lanes, "query" if call.invoked else "share" if plan.write_lanes else "read")
        self.stream = self._add(plan.write_lanes, "write")
        if call.repeatable:
            self.uses[call.inbox_key] = "write"  # A repeat waits, and then finds the first in the inbox.

    @property
    def is_withdrawn(self) -> bool:
        """Whether it will get no attempt here when its turn comes."""
        return False

    def _add(self, lanes: Iterable[Reader], use: _Use) -> Hashable:
        key = None
        for lane in lanes:
            try:
                self.uses[key := lane(self.call)] = use
            except Exception:
                continue  # No id, or a bad one. The attempt reads it again, and reports it properly.
        return key


class _Lane:
    __slots__ = ("holders", "queries", "use", "waiting")

    def __init__(self, job: Place, use: _Use) -> None:
        self.holders = {job: None}
        self.use = use
        self.waiting: deque[Place] = deque()
        self.queries = 0
        """How many of those that wait are queries."""

    def admits(self, use: _Use) -> bool:
        return not self.holders or self.use == use == "share"


class Lanes:
    """A job joins all its lanes at once, so jobs stand in the same order in each and cannot deadlock."""

    def __init__(self) -> None:
        self._lanes: dict[Hashable, _Lane] = {}
        self.on_blocked: Callable[[Place], None] | None = None
        """Told of each job that has to wait as it enters."""

    def enter(self, job: Place) -> None:
        for key, use in job.uses.items():
            if (lane := self._lanes.get(key)) is None:
                if use != "query":
                    self._lanes[key] = _Lane(job, use)
            elif not lane.waiting and lane.admits(use):
                lane.holders[job] = None
            elif use != "query" or lane.use == "write":
                lane.waiting.append(job)
                lane.queries += use == "query"
                job.blocked += 1
        if not job.blocked:
            job.start(job)
        elif self.on_blocked is not None:
            self.on_blocked(job)

    def places(self) -> set[Place]:
        return {place for lane in self._lanes.values() for place in (*lane.holders, *lane.waiting)}

    def waiting_in(self, key: Hashable) -> Iterable[Place]:
        return self._lanes[key].waiting if key in self._lanes else ()

    def let_pass(self, holder: Place, key: Hashable, other: Place) -> None:
        """Put a job that waits in a lane ahead of one that has its turn there, which starts again after it."""
        lane = self._lanes[key]
        lane.waiting.remove(other)
        # Sharers that have not started go back too, since in another lane they may be waiting for this very job.
        back = [each for each in lane.holders if each is holder or each.blocked]
        for each in back:
            del lane.holders[each]
            each.blocked += 1
        lane.waiting.extendleft([*reversed(back), other])
        self._admit_next(key, lane)

    def confine(self, job: Place, key: Hashable) -> None:
        """Take a job that is not running out of all its lanes but one. It must have, or still await, its turn there."""
        for other in [each for each in job.uses if each != key]:
            lane = self._lanes[other]
            if job in lane.holders:
                del lane.holders[job]
            else:
                lane.waiting.remove(job)
                job.blocked -= 1
            del job.uses[other]
            self._admit_next(other, lane)
        job.stream = key

    def leave(self, job: Place) -> None:
        """Whether it has had its turn or not."""
        for key in job.uses:
            if (lane := self._lanes.get(key)) is None:
                continue
            if job in lane.holders:
                del lane.holders[job]
            elif job.blocked and job in lane.waiting:
                lane.waiting.remove(job)
                lane.queries -= job.uses[key] == "query"
            self._admit_next(key, lane)

    def _admit_next(self, key: Hashable, lane: _Lane) -> None:
        while lane.waiting and lane.admits(lane.waiting[0].uses[key]):
            self._admit(lane.waiting.popleft(), key, lane)
        if lane.queries and lane.use != "write":
            for query in [waiting for waiting in lane.waiting if waiting.uses[key] == "query"]:
                lane.waiting.remove(query)
                self._admit(query, key, lane)
        if not lane.holders:
            del self._lanes[key]

    def _admit(self, job: Place, key: Hashable, lane: _Lane) -> None:
        if (use := job.uses[key]) == "query":
            lane.queries -= 1
        else:
            lane.holders[job] = None
            lane.use = use
        job.blocked -= 1
        if not job.blocked:
            job.start(job)

    def behind(self, job: Place, limit: int) -> list[Place]:
        """Those that wait for the stream which a running job writes."""
        lane = self._lanes.get(job.stream)
        return list(islice(lane.waiting, limit)) if lane and lane.waiting else []

    def ahead_of(self, job: Place) -> set[Place]:
        """Those that now have their turn in its lanes."""
        return {other for key in job.uses if key in self._lanes for other in self._lanes[key].holders} - {job}
