"""The messages that a worker has in hand: taking them from the broker and the tables, and letting them go.

A delivery moves from the broker to the `queued` table ("parks") when it is redelivered, so that crashes
can be counted and the broker's delivery limit is never reached; when it would outlast the broker's
consumer timeout; and when it is stuck behind a slow stream, taking up room that other messages need.
"""

import asyncio
from collections import Counter
from time import monotonic

from msgspec import DecodeError
from msgspec.structs import replace

from bus.config.settings import Listen
from bus.handling.lanes import Lanes
from bus.loops import Loop
from bus.model.envelope import Envelope
from bus.postgres.database import Row
from bus.postgres.envelopes import from_columns, to_columns
from bus.rabbitmq.consumer import Delivery
from bus.store.store import Store
from bus.telemetry import metrics
from bus.worker.dispatch import Dispatcher
from bus.worker.in_flight import Ticket

_STUCK = 1.0
_OVERFLOW = 10
"""How many prefetch windows may wait in lanes."""
_PARK_BYTES = 8 * 1024 * 1024


class Intake:
    def __init__(self, store: Store, lanes: Lanes) -> None:
        config = store.application.config
        self.dispatcher = Dispatcher(store, lanes, self._finished)
        self.loop = Loop("Reading the queues in PostgreSQL", self._turn)
        self.tickets: dict[Ticket, None] = {}
        self.local = store.application.router.local.name
        self._store = store
        self._config = config
        # With RabbitMQ too, so that what was queued before it was configured is not stranded.
        self.windows = {listen.queue: listen.prefetch for listen in (*config.listen, Listen(queue=self.local))}
        self._taken: Counter[str] = Counter()
        self._rows: dict[int, int] = {}
        """The size of each row held."""
        self._row_bytes = 0
        self._done: list[int] = []
        self._to_park: list[Ticket] = []
        self._parking_bytes = 0
        self._in_doubt = False
        self._outages = 0
        self._looked_at = monotonic()

    def receive(self, delivery: Delivery) -> None:
        ticket = Ticket(delivery.envelope, delivery)
        metrics.consumed("rabbitmq", ticket.envelope.queue or "")
        if delivery.redelivered and self._has_room():
            ticket.lost = 1
            self._park(ticket)
        self.tickets[ticket] = None
        self.dispatcher.dispatch(ticket)

    def _finished(self, ticket: Ticket) -> None:
        del self.tickets[ticket]
        if ticket.delivery is not None:
            ticket.delivery.ack()
        if ticket.row is not None:
            self._leave_window(ticket)
            self._done.append(ticket.row)
            self.loop.wake()

    async def claim(self) -> bool:
        """Delete the rows that are done and take more. True if there were any to take."""
        database, done = self._store.database, list(self._done)
        room = self._has_room() and not self.dispatcher.stopping
        counts = [max(0, size - self._taken[queue]) if room else 0 for queue, size in self.windows.items()]
        free_bytes = self._config.limits.memory - self._row_bytes
        rows = await database.fetch("exchange_queued", self._store.node, done, list(self.windows), counts, free_bytes)
        del self._done[: len(done)]
        for row_id in done:
            self._row_bytes -= self._rows.pop(row_id, 0)
        for row in rows:
            # If this worker was thought dead, its rows were released and may come round again.
            if row["id"] not in self._rows:
                self._take(row)
        return bool(rows or done)

    async def release(self) -> None:
        """On the way out: give back what was not finished, with no mark against it."""
        await self.claim()
        await self._store.database.fetch("release_queued", self._store.node, [])

    async def _turn(self) -> float:
        # One task does all of this, so that it always knows exactly which rows it holds.
        database = self._store.database
        # A crash of PostgreSQL can also undo the latest deletions, which brings back rows marked as ours.
        if self._in_doubt or self._outages != database.outages:
            self._in_doubt, self._outages = True, database.outages
            await database.fetch("release_queued", self._store.node, list(self._rows))
        self._in_doubt = True
        if monotonic() - self._looked_at > _STUCK / 2:
            self._look_for_stuck()
        while self._to_park:
            await self._move_to_table()
        busy = await self.claim()
        self._in_doubt = False
        return 0 if busy else 0.1 if database.pooled else 0.5

    def _take(self, row: Row) -> None:
        try:
            envelope = from_columns(row["envelope"], row["body"])
        except (DecodeError, RecursionError):
            # Edited by hand. Having no type, it becomes a dead letter, and the rows behind it go on.
            envelope = Envelope(message_id=f"unreadable queued row {row['id']}", message_type="", body=row["body"])
        ticket = Ticket(envelope if envelope.queue else replace(envelope, queue=row["queue"]))
        ticket.subscriber, ticket.lost, ticket.crashes = row["subscriber"], row["lost"], row["crashes"]
        ticket.window = row["queue"]
        self._taken[row["queue"]] += 1
        self._hold(ticket, row["id"])
        self.tickets[ticket] = None
        metrics.consumed("postgresql", row["queue"])
        self.dispatcher.dispatch(ticket)

    def _hold(self, ticket: Ticket, row_id: int) -> None:
        ticket.row = row_id
        self._rows[row_id] = len(ticket.envelope.body)
        self._row_bytes += len(ticket.envelope.body)

    def _leave_window(self, ticket: Ticket) -> None:
        if ticket.window is not None:
            self._taken[ticket.window] -= 1
            ticket.window = None

    def _has_room(self) -> bool:
        rows = len(self._rows) + len(self._to_park)
        size = self._row_bytes + self._parking_bytes
        return rows < _OVERFLOW * sum(self.windows.values()) and size < self._config.limits.memory

    def _look_for_stuck(self) -> None:
        now = self._looked_at = monotonic()
        stuck = {t for t in self.tickets if now - t.received_at > _STUCK and not t.running}
        for ticket in stuck:
            self._leave_window(ticket)
        unacked = [t for t in self.tickets if t.delivery is not None and t.parking is None and t.delivery.alive]
        # Half is enough: with the window all but full, the other streams would go through it in single file.
        crowds = Counter(t.envelope.queue for t in unacked if t in stuck)
        heavy = 2 * sum(len(t.envelope.body) for t in unacked if t in stuck) >= self._config.limits.memory
        for ticket in unacked:
            queue, age = ticket.envelope.queue or "", now - ticket.received_at
            crowded = not self.dispatcher.stopping and (heavy or 2 * crowds[queue] >= self.windows[queue])
            # Running ones too, so that the table has a queue's oldest, which the next worker takes first.
            if ((crowded and age > _STUCK) or age > self._config.rabbitmq.hold) and self._has_room():
                self._park(ticket)

    def _park(self, ticket: Ticket) -> None:
        ticket.parking = asyncio.Event()
        self._to_park.append(ticket)
        self._parking_bytes += len(ticket.envelope.body)
        self.loop.wake()

    async def _move_to_table(self) -> None:
        self._to_park = [ticket for ticket in self._to_park if ticket.unfinished]
        self._parking_bytes = sum(len(ticket.envelope.body) for ticket in self._to_park)
        batch, size = [], 0
        for ticket in self._to_park[:1000]:
            batch.append(ticket)
            if (size := size + len(ticket.envelope.body)) > _PARK_BYTES:
                break
        if not batch:
            return
        columns = zip(*((ticket.lost, *to_columns(ticket.envelope)) for ticket in batch), strict=True)
        rows = await self._store.database.fetch("park", self._store.node, self.local, *columns)
        del self._to_park[: len(batch)]
        self._parking_bytes -= size
        for ticket, row_id in zip(batch, sorted(row["id"] for row in rows), strict=True):
            assert ticket.delivery is not None and ticket.parking is not None
            self._hold(ticket, row_id)
            ticket.delivery.ack()
            ticket.delivery = None
            ticket.parking.set()
            if not ticket.unfinished:
                self._done.append(row_id)
