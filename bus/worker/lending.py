"""A reader's side of having other workers run its commands.

A command is lent only when it has its turn in its lanes, and keeps that turn until the helper is done. The reader
also keeps the message, so whatever becomes of the helper, it can run the command itself: the inbox has the last word.
"""

from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from itertools import count
from time import monotonic
from typing import NamedTuple, Protocol
from uuid import UUID

from bus.handling.attempt import Attempt
from bus.loops import IDLE, Loop
from bus.model.envelope import log_fields
from bus.planning.plan import Plan
from bus.postgres.tables import loans
from bus.postgres.tables.readers import Peer
from bus.runtime.wiring import Node
from bus.telemetry.logs import log
from bus.worker.in_flight import AnyJob, QueuedJob
from bus.worker.other_releases import Knows, OtherReleases, knowing_message

_COSTLY = 0.0005
"""Seconds of deciding. A cheaper command costs less to run than to lend."""
_MEMORY = 8
"""How many attempts it takes to change the opinion of a handler, since the system can delay any one of them."""
_STATEMENT_BYTES = 8 * 1024 * 1024
_WAITING_POLL = 0.25
_COUNT_EVERY = 1.0
_UNFIT = 5.0


class Runner(Protocol):
    def lent(self, jobs: Sequence[AnyJob]) -> None: ...

    def settled_by_helper(self, jobs: Sequence[AnyJob]) -> None: ...

    def start_here(self, job: AnyJob) -> None: ...


class _Loan(NamedTuple):
    helper: UUID
    jobs: list[AnyJob]


class Lender:
    def __init__(
        self, node: Node, releases: OtherReleases, runner: Runner, catch_up: Callable[[], Awaitable[None]]
    ) -> None:
        """`catch_up` finds the outbox rows that others have written for this worker."""
        self.loop = Loop("Lending commands to other workers", self._turn)
        self.equals: list[UUID] = []
        """The other workers that are fit, and know the same messages and events."""
        self.out: set[AnyJob] = set()
        self._node = node
        self._releases = releases
        self._runner = runner
        self._catch_up = catch_up
        self._peers: dict[UUID, Peer] = {}
        self._scores: dict[Plan, int] = {}
        self._loans: dict[int, _Loan] = {}
        self._unsent: list[int] = []
        self._numbers = count(1)
        self._load: Counter[UUID] = Counter()
        self._waiting: dict[AnyJob, Knows] = {}
        self._looked_at = 0.0
        self._warned: set[str] = set()
        self._in_doubt = False
        self._counted_at = 0.0
        self._able_at: dict[UUID, float] = {}

    def see(self, peers: list[Peer]) -> None:
        self._peers = {peer.id: peer for peer in peers}
        # One that wants no queue is stopping, and still finishes what it has begun.
        now, before = monotonic(), self._able_at
        self._able_at = {p.id: now if p.is_fit or not p.queues else before.get(p.id, now) for p in peers}
        self.equals = sorted(peer.id for peer in peers if peer.is_fit and self._is_equal(peer))

    def _is_equal(self, peer: Peer) -> bool:
        own, theirs = self._node.release, self._releases.of(peer)
        return theirs is not None and (theirs.messages, theirs.events) == (own.messages, own.events)

    def weigh(self, attempt: Attempt) -> None:
        if (seconds := attempt.seconds_deciding) is not None:
            is_costly = (
                seconds > _COSTLY or attempt.held_transaction or (attempt.unit and attempt.unit.took_transaction)
            )
            score = self._scores.get(plan := attempt.call.plan, 0) + (1 if is_costly else -1)
            self._scores[plan] = max(-_MEMORY, min(score, _MEMORY))

    def is_costly(self, plan: Plan) -> bool:
        return self._scores.get(plan, 0) >= 0

    def helper_for(self, job: QueuedJob, running: int, window: int) -> UUID | None:
        """A worker that has less to do than this one, which is `running` so many commands."""
        if not self.is_costly(job.call.plan):
            return None
        # A busy reader lends on a tie, since its own commands keep the broker from sending more.
        loads: dict[UUID | None, float] = {None: running and running + 0.75}
        loads |= {each: self._load[each] for each in self.equals if self._load[each] < window}
        least = min(loads, key=loads.__getitem__)
        # A stream goes to the same worker where that costs little, since its state is cached there.
        home = [None, *self.equals][hash(job.stream) % (len(self.equals) + 1)]
        return home if home in loads and loads[home] < 1.25 * loads[least] else least

    def lend(self, jobs: list[AnyJob], helper: UUID) -> None:
        """The first has its turn, and the others follow it in its lane."""
        self._loans[number := next(self._numbers)] = _Loan(helper, jobs)
        self._unsent.append(number)
        self._load[helper] += len(jobs)
        self.out.update(jobs)
        self._runner.lent(jobs)
        self.loop.wake()

    def hold_for(self, job: AnyJob, knows: Knows) -> None:
        """Keep a job in its place until a worker is there whose release knows what this one does not."""
        job.held.running, job.held.has_waited = False, True
        if job.held.is_returned or not self._lend_to_one_that(knows, job):
            self._waiting[job] = knows
            self.loop.wake()

    def _lend_to_one_that(self, knows: Knows, job: AnyJob) -> bool:
        handles = knowing_message(job.held.envelope.message_type, job.handler)
        able = [
            peer.id
            for peer in self._peers.values()
            if peer.is_fit and (release := self._releases.of(peer)) and knows(release) and handles(release)
        ]
        if able:
            self.lend([job], min(able, key=self._load.__getitem__))
        elif (name := job.held.envelope.message_type) not in self._warned and len(self._warned) < 1000:
            self._warned.add(name)
            seconds = self._node.config.service.wait_for_start
            log.warning(
                "Messages wait for a worker of another release", **log_fields(job.held.envelope), seconds=seconds
            )
        return bool(able)

    async def _turn(self) -> float:
        database = self._node.database
        if self._waiting and monotonic() - self._looked_at > _WAITING_POLL:
            self._look_at_waiting()
        if gone := await self._lost_loans():
            for number in gone:
                self._settle(number, 0)
            self._unsent = [number for number in self._unsent if number in self._loans]
        if gone or self._in_doubt:
            self._in_doubt = True
            await loans.call_in(database, self._node.id, list(self._loans))
        if self._loans:
            self._in_doubt = True
            await self._exchange()
        self._in_doubt = False
        if self._unsent:
            return 0
        return (0.02 if database.pooled else 0.25) if self._loans else _WAITING_POLL if self._waiting else IDLE

    async def _lost_loans(self) -> list[int]:
        if self._in_doubt:
            return list(self._loans)  # After a lost answer, nobody knows what the table holds.
        lost = {number for number, loan in self._loans.items() if not self._can_finish(loan.helper)}
        if self._loans and monotonic() - self._counted_at > _COUNT_EVERY:
            # A crash or a failover of PostgreSQL empties the table, and behind a pooler no error shows that.
            sent, self._counted_at = self._loans.keys() - self._unsent, monotonic()
            lost |= sent - await loans.numbers(self._node.database, self._node.id)
        return sorted(lost)

    def _can_finish(self, helper: UUID) -> bool:
        return helper in self._peers and monotonic() - self._able_at[helper] < _UNFIT

    async def _exchange(self) -> None:
        new, size = [], 0
        for number in self._unsent:
            helper, jobs = self._loans[number]
            new.append((number, helper, [_command(job) for job in jobs]))
            if (size := size + sum(len(job.held.envelope.body) for job in jobs)) > _STATEMENT_BYTES:
                break
        del self._unsent[: len(new)]
        done = await loans.exchange(self._node.database, self._node.id, new)
        if new:
            await self._node.database.wake_workers({helper for _, helper, _ in new})
        if done:
            await self._catch_up()  # First, or what the next commands send could overtake what these have sent.
            for number, handled in done.items():
                if number in self._loans:
                    self._settle(number, handled)

    def _settle(self, number: int, handled: int) -> None:
        helper, jobs = self._loans.pop(number)
        self._load[helper] -= len(jobs)
        self._load += Counter()  # Drops those at zero.
        self.out.difference_update(jobs)
        jobs[0].held.is_early, handled = handled == loans.EARLY, max(handled, 0)
        for job in jobs[handled:]:
            job.held.is_returned, job.held.running = True, False
        if handled:
            self._runner.settled_by_helper(jobs[:handled])
        elif not jobs[0].blocked:
            self._runner.start_here(jobs[0])

    def _look_at_waiting(self) -> None:
        now = self._looked_at = monotonic()
        limit = self._node.config.service.wait_for_start
        for job, knows in list(self._waiting.items()):
            if job.held.taken_back or job.held.has_expired or now - job.held.received_at > limit:
                del self._waiting[job]
                self._runner.start_here(job)
            elif self._lend_to_one_that(knows, job):
                del self._waiting[job]


def _command(job: AnyJob) -> loans.Command:
    return job.handler, job.call.envelope if isinstance(job, QueuedJob) else job.held.envelope
