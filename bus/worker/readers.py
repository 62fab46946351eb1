"""One worker at a time reads each queue, which is what keeps its order. This decides which, and hands queues over.

A lease decides only who reads. "Once" stays with the commit's guards, so two readers at once do no harm beyond order.
"""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic
from uuid import UUID

from bus.loops import Backoff, Loop
from bus.postgres.tables import outbox, readers
from bus.postgres.tables.readers import Lease, Peer
from bus.rabbitmq.consumer import Consumer
from bus.runtime.wiring import Node
from bus.telemetry.logs import log
from bus.worker.intake import Intake

_POLL = 0.5
_OUT_OF_TOUCH = 20.0
"""After this long without PostgreSQL a reader lets go of its deliveries, since another may be waiting for that."""
_LONGEST_HANDOVER = _OUT_OF_TOUCH + 10
_UNFIT = 5.0
_PAUSE = 3.0
"""How long a queue may stand still so that it can move to a worker that has fewer."""
_AFTER_FAILED_MOVE = 60.0


class _Turn:
    """This worker's standing with one queue, as its consumer sees it."""

    def __init__(self, owner: "Readers") -> None:
        self.lease: Lease | None = None
        self.has_consumed = False
        self.consumed_elsewhere_at = float("-inf")
        self.began = asyncio.Event()
        self._owner = owner

    @property
    def is_ours(self) -> bool:
        return self.began.is_set()

    @property
    def is_consumed_elsewhere(self) -> bool:
        return monotonic() - self.consumed_elsewhere_at < 4 * _POLL  # Older news may be from before an outage.

    async def wait(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self.began.wait()

    @property
    def handover_time(self) -> float:
        assert self.lease is not None
        is_clear = self.lease.has_let_go or self.has_consumed or self._owner.has_older_peers
        return 0.0 if is_clear else _LONGEST_HANDOVER

    async def clear_table(self) -> None:
        assert self.lease is not None
        await self._owner.prepare_to_consume(self.lease)
        self.has_consumed = True


class Readers:
    def __init__(
        self, node: Node, intake: Intake, catch_up: Callable[[], Awaitable[None]], is_fit: Callable[[], bool]
    ) -> None:
        """`catch_up` takes over the unsent messages of the `predecessors`."""
        self.loop = Loop("Sharing the queues among the workers", self._turn)
        self.turns = {queue: _Turn(self) for queue in intake.ordered}
        self.consumer: Consumer | None = None
        self.stopping = False
        self._node, self._database, self._service = node, node.database, node.config.service.name
        self._digest = node.release.digest
        self._intake = intake
        self._catch_up = catch_up
        self._is_fit = is_fit
        self._peers: list[Peer] = []
        self._fit_at = monotonic()
        self._next_move = 0.0
        self._fence: asyncio.TimerHandle | None = None

    @property
    def has_older_peers(self) -> bool:
        return any(peer.release is None for peer in self._peers)

    @property
    def predecessors(self) -> dict[UUID, bool]:
        """The last readers of its queues, each with whether it finished its work on them."""
        leases = sorted(
            (turn.lease for turn in self.turns.values() if turn.lease), key=lambda each: not each.has_let_go
        )
        return {lease.previous: lease.has_let_go for lease in leases if lease.previous}

    async def start(self) -> None:
        await self._turn()
        await self.loop.start()

    async def stop(self) -> None:
        await self.loop.stop()
        if self._fence is not None:
            self._fence.cancel()

    async def let_go(self) -> None:
        """After the consumer has closed, so that the next reader need not wait for the broker to notice."""
        if queues := [queue for queue, turn in self.turns.items() if turn.lease and turn.has_consumed]:
            await readers.let_go(self._database, self._service, self._node.id, queues)

    async def _turn(self) -> float:
        is_fit = not self.stopping and self._is_fit()
        if is_fit:
            self._fit_at = monotonic()
        leases = await self._look(is_fit)
        if self.stopping:
            return _POLL
        alive = {self._node.id, *(peer.id for peer in self._peers)}
        free = [queue for queue in self.turns if queue not in leases or leases[queue].node not in alive]
        if free := [queue for queue in free if is_fit or not self._takers(queue)]:
            await readers.take(self._database, self._service, self._node.id, free)
            leases = await self._look(is_fit)
        reading = {lease.node for lease in leases.values()} & alive
        for queue, turn in self.turns.items():
            if not turn.is_ours and (lease := leases.get(queue)) and lease.node == self._node.id:
                await self._begin(turn, lease, was_moved=lease.has_let_go and lease.previous in reading)
        if monotonic() - self._fit_at > _UNFIT:
            await self._give_up()
        elif is_fit and monotonic() > self._next_move:
            await self._even_out(leases)
        return _POLL

    async def _look(self, is_fit: bool) -> dict[str, Lease]:
        consumer = self.consumer
        consumed = [q for q, turn in self.turns.items() if turn.is_ours and (consumer is None or consumer.consumes(q))]
        me = Peer(self._node.id, self._digest, [] if self.stopping else list(self.turns), consumed, is_fit)
        peers, found = await readers.look(self._database, self._service, me)
        self._peers = [peer for peer in peers if peer.id != me.id]
        if any(peer.release and peer.release not in self._node.neighbours.releases for peer in self._peers):
            await self._node.neighbours.refresh()
        self._intake.see(self._peers)
        leases = {lease.queue: lease for lease in found}
        for queue, turn in self.turns.items():
            if any(queue in peer.consumed for peer in self._peers):
                turn.consumed_elsewhere_at = monotonic()
            if turn.lease and (queue not in leases or leases[queue][:3] != turn.lease[:3]):
                log.warning("Another worker has taken over a queue", queue=queue)
                self._drop(queue)
        if self._fence is not None:
            self._fence.cancel()
        if self._peers:
            self._fence = asyncio.get_running_loop().call_later(_OUT_OF_TOUCH, self._drop_all)
        return leases

    def _takers(self, queue: str) -> list[UUID]:
        return [peer.id for peer in self._peers if peer.is_fit and queue in peer.queues]

    async def _begin(self, turn: _Turn, lease: Lease, *, was_moved: bool) -> None:
        turn.lease = lease
        if lease.previous is not None:
            await self._inherit(lease, consumes=False)
            log.info("Reading a queue that another worker read", queue=lease.queue, previous=str(lease.previous))
        if was_moved:
            # What the giver leaves unsent later comes of the queues that it kept, so it falls to their next reader.
            await readers.forget_previous(self._database, self._service, lease)
        await self._intake.dispatcher.pausing.sync()  # New messages must follow those that are set aside.
        if turn.lease is lease:
            turn.lease = lease._replace(previous=None) if was_moved else lease
            self._intake.open(lease.queue, lease.term)
            turn.began.set()

    async def _inherit(self, lease: Lease, *, consumes: bool) -> None:
        await readers.inherit(self._database, self._service, lease, consumes=consumes)
        if lease.previous is not None:
            self._intake.dispatcher.expect_duplicates()
            await self._catch_up()

    async def prepare_to_consume(self, lease: Lease) -> None:
        """What earlier readers left in the table is older than anything that the broker still has."""
        await Backoff().retry(lambda: self._inherit(lease, consumes=True), Exception)
        await Backoff().retry(self._intake.dispatcher.pausing.sync, Exception)  # So is what they have set aside.
        await self._intake.emptied(lease.queue)

    def _drop(self, queue: str) -> None:
        turn = self.turns[queue]
        turn.lease, turn.has_consumed = None, False
        turn.began.clear()
        if self.consumer is not None:
            self.consumer.leave(queue)
        self._intake.drop(queue)

    def _drop_all(self) -> None:
        for queue in [queue for queue, turn in self.turns.items() if turn.lease]:
            log.warning("Letting go of a queue, since another worker may have taken it over", queue=queue)
            self._drop(queue)

    async def _give_up(self) -> None:
        """This worker cannot work, so its queues go to one that can."""
        heirs: list[UUID] = []
        for queue, turn in self.turns.items():
            if (lease := turn.lease) and (takers := self._takers(queue)):
                heirs = [each for each in heirs if each in takers] or takers  # One heir, who gets its outbox too.
                log.warning("Giving a queue to a worker that is able to work", queue=queue)
                has_let_go = lease.has_let_go and not turn.has_consumed
                self._drop(queue)
                await readers.give(self._database, self._service, lease, heirs[0], has_let_go=has_let_go)

    async def _even_out(self, leases: dict[str, Lease]) -> None:
        counts = Counter(lease.node for lease in leases.values() if lease.queue in self.turns)
        for queue, turn in reversed(self.turns.items()):
            heir = min(self._takers(queue), key=counts.__getitem__, default=None)
            lease = turn.lease
            if not (lease and turn.is_ours and heir and counts[heir] + 1 < counts[self._node.id]):
                continue
            if self._intake.age_of(queue) < _PAUSE and (self.consumer is None or self.consumer.can_pause(queue)):
                await self._move(lease, heir)
                return

    async def _move(self, lease: Lease, heir: UUID) -> None:
        """Stop taking messages, finish those in hand and what they send, and only then pass the queue on."""
        queue, intake, consumer = lease.queue, self._intake, self.consumer
        self._next_move = monotonic() + _AFTER_FAILED_MOVE
        intake.close(queue)
        try:
            if consumer is not None:
                await consumer.pause(queue)
            if await self._has_finished(queue) and self.turns[queue].lease is lease:
                self._drop(queue)
                await readers.give(self._database, self._service, lease, heir, has_let_go=True)
                log.info("Gave a queue to a worker that had fewer", queue=queue, worker=str(heir))
                self._next_move = 0.0
        finally:
            if self.turns[queue].lease is lease:
                intake.open(queue, lease.term)
                if consumer is not None:
                    await consumer.resume(queue)

    async def _has_finished(self, queue: str) -> bool:
        backoff = Backoff(_PAUSE, first=0.01, longest=0.05)
        while self._intake.holds(queue):
            if not await backoff.wait():
                return False
        done_at = monotonic()
        while self._node.relay is not None:
            found = await outbox.destinations(self._database)
            if not any(each.owner == self._node.id and each.age > monotonic() - done_at for each in found):
                break
            if not await backoff.wait():
                return False
        return True
