"""Commands for one stream take turns, in arrival order. Different streams run side by side."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable
from itertools import islice
from typing import Literal

from bus.handling.call import Call
from bus.planning.plan import Reader

_Use = Literal["write", "read", "share", "query"]
"""A writer or a reader has the lane alone. Sharers run beside each other, in order with the rest.

A query holds up nobody, and waits only while writers that came before it have their turns.
"""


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
        # The handler that waits for this reply may itself be the one ahead in the lane.
        if plan.read_lanes and not (call.envelope.reply_to and call.envelope.causation_id):
            # A queued command that only reads is still one of its stream's commands. Many that write elsewhere may
            # all read one stream, and must not take turns for that. A caller's query has no place in a queue.
            self._add(plan.read_lanes, "query" if call.invoked else "share" if plan.write_lanes else "read")
        self.stream = self._add(plan.write_lanes, "write")
        """The lane of the stream that it writes, if there is just one."""
        if call.repeatable:
            self.uses[call.inbox_key] = "write"  # A repeat waits, and then finds the first in the inbox.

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

    def __init__(self, job: Job, use: _Use) -> None:
        self.holders = {job}
        self.use = use
        self.waiting: deque[Job] = deque()
        self.queries = 0
        """How many of those that wait are queries."""

    def admits(self, use: _Use) -> bool:
        return not self.holders or self.use == use == "share"


class Lanes:
    """A job joins all its lanes at once, so jobs stand in the same order in each and cannot deadlock."""

    def __init__(self) -> None:
        self._lanes: dict[Hashable, _Lane] = {}

    def enter(self, job: Job) -> None:
        for key, use in job.uses.items():
            if (lane := self._lanes.get(key)) is None:
                if use != "query":
                    self._lanes[key] = _Lane(job, use)
            elif not lane.waiting and lane.admits(use):
                lane.holders.add(job)
            elif use != "query" or lane.use == "write":
                lane.waiting.append(job)
                lane.queries += use == "query"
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
                lane.queries -= job.uses[key] == "query"
            while lane.waiting and lane.admits(lane.waiting[0].uses[key]):
                self._admit(lane.waiting.popleft(), key, lane)
            if lane.queries and lane.use != "write":
                for query in [waiting for waiting in lane.waiting if waiting.uses[key] == "query"]:
                    lane.waiting.remove(query)
                    self._admit(query, key, lane)
            if not lane.holders:
                del self._lanes[key]

    def _admit(self, job: Job, key: Hashable, lane: _Lane) -> None:
        if (use := job.uses[key]) == "query":
            lane.queries -= 1
        else:
            lane.holders.add(job)
            lane.use = use
        job.blocked -= 1
        if not job.blocked:
            job.start(job)

    def behind(self, job: Job, limit: int) -> list[Job]:
        """Those that wait for the stream which a running job writes."""
        lane = self._lanes.get(job.stream)
        return list(islice(lane.waiting, limit)) if lane and lane.waiting else []

    def ahead_of(self, job: Job) -> set[Job]:
        """Those that now have their turn in its lanes."""
        return {other for key in job.uses if key in self._lanes for other in self._lanes[key].holders} - {job}
