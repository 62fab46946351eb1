"""The messages that a worker has in hand: taking them from the broker and the tables, and letting them go.

A delivery moves from the broker to the `queued` table ("parks") when it is redelivered, so that crashes
can be counted and the broker's delivery limit is never reached; when it would outlast the broker's
consumer timeout; and when it takes up room that other messages need, being stuck behind a slow stream or
lent to another worker.
"""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from time import monotonic

from msgspec import DecodeError
from msgspec.structs import replace

from bus.config.settings import Listen
from bus.features.pauses.set_aside import ticket_in
from bus.handling.gates import Gate
from bus.loops import Loop
from bus.model.envelope import Envelope
from bus.model.unit import UnitOfWork
from bus.postgres.envelopes import from_columns
from bus.postgres.patience import Portion
from bus.postgres.tables import queued
from bus.postgres.tables.readers import Peer
from bus.rabbitmq.subscription import Delivery
from bus.runtime.wiring import Node
from bus.telemetry import metrics
from bus.telemetry.tracing import Server
from bus.worker.dispatch import Dispatcher
from bus.worker.in_flight import InFlight, QueuedJob

_STUCK = 1.0
_OVERFLOW = 10
"""How many prefetch windows may wait in lanes."""
_PARK_BYTES = 8 * 1024 * 1024


class Intake:
    def __init__(self, node: Node, gates: Sequence[Gate[QueuedJob]], catch_up: Callable[[], Awaitable[None]]) -> None:
        config = node.config
        self.server: Server = node.database
        """What the span of a message from a table names: the server of the service's `messaging.system`."""
        self.loop = Loop("Reading the queues in PostgreSQL", self._turn, wakes_on=_queues_a_message)
        self.in_flight: dict[InFlight, None] = {}
        self._database, self._claimant = node.database, queued.Claimant(node.id, 0)
        self._portion = Portion()
        self._config = config
        # The tables are read even with RabbitMQ, or messages from before it was configured would stay there.
        listens = (*node.application.listens, Listen(queue=node.application.router.local.name))
        self.windows = {listen.queue: listen.prefetch for listen in listens}
        self.ordered = [listen.queue for listen in listens if listen.order != "none"]
        self._terms: dict[str, int | None] = {queue: None for queue in self.windows if queue not in self.ordered}
        """The queues that it takes rows from, each with its term as their reader."""
        self._own_queues = node.after_commit.own_queues = set(self._terms)
        self._emptied: dict[str, asyncio.Event] = {}
        self._claiming: dict[str, int | None] = {}
        self.dispatcher = Dispatcher(node, gates, self, catch_up)
        self._taken: Counter[str] = Counter()
        self._rows: dict[int, int] = {}
        """The size of each row held."""
        self._row_bytes = 0
        self._done: list[int] = []
        self._to_park: list[InFlight] = []
        self._parking_bytes = 0
        self._unparked: dict[str | None, InFlight] = {}
        self._in_doubt = self._has_strays = False
        self._outages = 0
        self._looked_at = monotonic()

    def receive(self, delivery: Delivery) -> None:
        held = InFlight(delivery.envelope, delivery)
        metrics.consumed("rabbitmq", held.envelope.queue or "")
        if delivery.redelivered:
            self._park_redelivered(held)
        self.in_flight[held] = None
        self.dispatcher.dispatch(held)

    def _park_redelivered(self, held: InFlight) -> None:
        """Unless an earlier one found no room and is still on the broker, which it would then overtake."""
        earlier = self._unparked.pop(held.source, None)
        if not self._has_room() or (earlier and earlier.unfinished and not (earlier.parking or earlier.taken_back)):
            self._unparked[held.source] = held
        else:
            held.lost = 1
            self._park(held)

    def finished(self, held: InFlight) -> None:
        del self.in_flight[held]
        if held.delivery is not None:
            held.delivery.ack()
        if held.row is not None:
            self._leave_window(held)
            self._done.append(held.row)
            self.loop.wake()

    def make_room(self, held: InFlight, *, is_alone: bool) -> bool:
        """Another worker runs it, so it should not keep this one from taking more.

        False if it stays on the broker. Later commands for its stream must then stay too, since the table goes first.
        """
        self._leave_window(held)
        # With other handlers than this one, it could overtake earlier messages that stay on the broker.
        if held.delivery is not None and held.parking is None and is_alone and self._has_room():
            self._park(held)
        self.loop.wake()
        return held.delivery is None or held.parking is not None

    def see(self, peers: list[Peer]) -> None:
        self.dispatcher.lender.see(peers)
        self.dispatcher.borrower.see(peers)

    def term_of(self, queue: str) -> int | None:
        return self._terms.get(queue)

    def open(self, queue: str, term: int) -> None:
        self._terms[queue] = term
        self._own_queues.add(queue)
        self.loop.wake()

    def close(self, queue: str) -> None:
        """Take no more of the queue's rows."""
        self._terms.pop(queue, None)
        self._own_queues.discard(queue)

    def drop(self, queue: str) -> None:
        """Start none of the queue's messages that are in hand, and give their rows back."""
        self.close(queue)
        self._claiming.pop(queue, None)
        for held in self._of(queue):
            held.is_dropped = True
            self._leave_window(held)
            if held.row is not None:
                self._row_bytes -= self._rows.pop(held.row, 0)
                held.row = None
        self._has_strays = True
        self.loop.wake()

    def holds(self, queue: str) -> bool:
        return queue in self._claiming or bool(self._of(queue))

    def age_of(self, queue: str) -> float:
        return max((monotonic() - held.received_at for held in self._of(queue)), default=0.0)

    def _of(self, queue: str) -> list[InFlight]:
        return [held for held in self.in_flight if held.source == queue and not held.is_dropped]

    async def emptied(self, queue: str) -> None:
        """Returns once every row that the queue's table now has is in hand."""
        self._emptied[queue] = event = asyncio.Event()
        self.loop.wake()
        await event.wait()

    async def claim(self) -> bool:
        """Delete the rows that are done and take more. True if there were any to take."""
        database, done = self._database, self._done[: self._portion.of(len(self._done))]
        terms = self._terms if self._has_room() and not self.dispatcher.stopping else {}
        room = {
            queue: self.windows[queue] - self._taken[queue] for queue in terms.keys() - self.dispatcher.pausing.queues
        }
        wanted = [
            queued.Wanted(queue, terms[queue], self._portion.of(free)) for queue, free in room.items() if free > 0
        ]
        if not wanted and not done:
            return False
        free_bytes, service = self._config.limits.memory - self._row_bytes, self._config.service.name
        self._claiming = {each.queue: each.term for each in wanted}
        watched = {queue: event for queue, event in self._emptied.items() if queue in self._claiming}
        try:
            with self._portion:
                rows = await queued.exchange(database, self._claimant, done, service, wanted, free_bytes)
        finally:
            claimed, self._claiming = self._claiming, {}
        del self._done[: len(done)]
        for row_id in done:
            self._row_bytes -= self._rows.pop(row_id, 0)
        for row in rows:
            # If this worker was thought dead, its rows were released and may come round again.
            if row.id not in self._rows and row.queue in claimed:
                self._take(row)
        if sum(len(row.body) for row in rows) < free_bytes and not self._has_strays:
            for queue in watched.keys() - {row.queue for row in rows}:
                watched[queue].set()
                if self._emptied[queue] is watched[queue]:
                    del self._emptied[queue]
        return bool(rows or done)

    async def release(self) -> None:
        """When stopping: give back the unfinished rows, without counting them as lost."""
        while await self.claim():
            pass
        await self._begin_round([])

    async def _begin_round(self, keep: list[int]) -> None:
        self._claimant = self._claimant._replace(round=self._claimant.round + 1)
        await queued.release(self._database, self._claimant, keep)

    async def _turn(self) -> float:
        # One task does all of this, so that it always knows exactly which rows it holds.
        database = self._database
        # A crash of PostgreSQL can also undo the latest deletions, which brings back rows marked as ours.
        if self._in_doubt or self._has_strays or self._outages != database.outages:
            self._in_doubt, self._has_strays, self._outages = True, False, database.outages
            await self._begin_round(list(self._rows))
        self._in_doubt = True
        if monotonic() - self._looked_at > _STUCK / 2:
            self._look_for_stuck()
        while self._to_park:
            await self._move_to_table()
        busy = self._has_strays or await self.claim()
        self._in_doubt = False
        return 0 if busy else 0.1 if database.pooled else 0.5

    def _take(self, row: queued.QueuedRow) -> None:
        ticket = None
        try:
            envelope = from_columns(row.envelope, row.body)
            ticket = ticket_in(row.envelope) if row.id < 0 else None
        except (DecodeError, RecursionError):
            # Edited by hand. Having no type, it becomes a dead letter, and the rows behind it go on.
            envelope = Envelope(message_id=f"unreadable queued row {row.id}", message_type="", body=row.body)
        held = InFlight(envelope if envelope.queue else replace(envelope, queue=row.queue))
        held.subscriber, held.lost, held.crashes = row.subscriber, row.lost, row.crashes
        held.ticket = ticket
        held.window, held.source, held.origin = row.queue, row.queue, self.server
        self._taken[row.queue] += 1
        self._hold(held, row.id)
        self.in_flight[held] = None
        metrics.consumed("postgresql", row.queue)
        self.dispatcher.dispatch(held)

    def _hold(self, held: InFlight, row_id: int) -> None:
        held.row = row_id
        self._rows[row_id] = len(held.envelope.body)
        self._row_bytes += len(held.envelope.body)

    def _leave_window(self, held: InFlight) -> None:
        if held.window is not None:
            self._taken[held.window] -= 1
            held.window = None

    def _has_room(self) -> bool:
        rows = len(self._rows) + len(self._to_park)
        size = self._row_bytes + self._parking_bytes
        return rows < _OVERFLOW * sum(self.windows.values()) and size < self._config.limits.memory

    def _look_for_stuck(self) -> None:
        now = self._looked_at = monotonic()
        stuck = {t for t in self.in_flight if now - t.received_at > _STUCK and not t.running}
        for held in stuck:
            self._leave_window(held)
        unacked = [t for t in self.in_flight if t.delivery is not None and t.parking is None and t.delivery.alive]
        # Half is enough: with the window nearly full, the other streams' messages would come one at a time.
        stuck_in = Counter(t.envelope.queue for t in unacked if t in stuck)
        heavy = 2 * sum(len(t.envelope.body) for t in unacked if t in stuck) >= self._config.limits.memory
        for held in unacked:
            queue, age = held.envelope.queue or "", now - held.received_at
            crowded = not self.dispatcher.stopping and (heavy or 2 * stuck_in[queue] >= self.windows[queue])
            # Running ones too, so that the table has a queue's oldest, which the next worker takes first.
            if ((crowded and age > _STUCK) or age > self._config.rabbitmq.hold) and self._has_room():
                self._park(held)

    def _park(self, held: InFlight) -> None:
        held.parking = asyncio.Event()
        self._to_park.append(held)
        self._parking_bytes += len(held.envelope.body)
        self.loop.wake()

    async def _move_to_table(self) -> None:
        self._to_park = self._still_to_park()
        self._parking_bytes = sum(len(held.envelope.body) for held in self._to_park)
        batch, size = [], 0
        for held in self._to_park[: self._portion.of(1000)]:
            batch.append(held)
            if (size := size + len(held.envelope.body)) > _PARK_BYTES:
                break
        if not batch:
            return
        with self._portion:
            ids = await queued.park(self._database, self._claimant, [(e.lost, e.envelope) for e in batch])
        del self._to_park[: len(batch)]
        self._parking_bytes -= size
        for held, row_id in zip(batch, ids, strict=True):
            assert held.delivery is not None and held.parking is not None
            held.parking.set()
            if held.is_dropped:
                self._done.append(row_id)  # It was not acked, so the broker has it.
                continue
            self._hold(held, row_id)
            held.delivery.ack()
            held.delivery = None
            if not held.unfinished:
                self._done.append(row_id)

    def _still_to_park(self) -> list[InFlight]:
        for held in self._to_park:
            if held.is_dropped and held.parking is not None:
                held.parking.set()
        return [held for held in self._to_park if held.unfinished and not held.is_dropped]


def _queues_a_message(unit: UnitOfWork) -> bool:
    return any(message.destination.kind == "table" and not message.scheduled for message in unit.messages)
