"""What follows a commit: handing its messages to the relay, and waking whoever should look at the tables."""

import asyncio
from collections import Counter
from collections.abc import Callable

from bus.loops import IDLE, Backoff, Loop
from bus.model.envelope import Destination, log_fields
from bus.model.unit import REROUTE, UnitOfWork
from bus.outbox.relay import Relay
from bus.postgres.database import Database
from bus.postgres.transaction import ended_among
from bus.telemetry import metrics
from bus.telemetry.logs import log


class AfterCommit:
    def __init__(self, database: Database, relay: Relay | None) -> None:
        self.observers: list[Callable[[UnitOfWork], None]] = []
        """Told of each unit that has, or may have, committed."""
        self.own_queues: set[str] = set()
        """The table queues that this process reads, and so needs no NOTIFY for."""
        self._database = database
        self._relay = relay
        self._open: dict[int, list[UnitOfWork]] = {}
        self._awaited: Counter[Destination] = Counter()
        """The destinations of those units. One may have committed unnoticed, and must not be overtaken from memory."""
        self._notify = False
        self._polls = Backoff()
        self._loop = Loop("Waking other workers", self._turn)

    async def start(self) -> None:
        await self._loop.start()

    def committed(self, unit: UnitOfWork, outbox_ids: list[int] | None) -> None:
        ids = None if outbox_ids is None else iter(outbox_ids)
        for message in unit.messages:
            destination: Destination = message.destination
            if not message.for_outbox:
                if destination.name not in self.own_queues:
                    self._notify = True
                    self._loop.wake()
            elif unit.sender is not None:
                continue  # That worker looks in the table when it hears that the command is done.
            elif self._relay is not None:
                row_id = None if ids is None else next(ids)
                if row_id is None or (self._awaited and destination in self._awaited):
                    self._relay.look(destination)
                else:
                    self._relay.offer(destination, row_id, message.envelope)
        if unit.dead_letters and ids is not None:
            _report_unrouted(unit)
        for observer in self.observers:
            observer(unit)

    def pending(self, unit: UnitOfWork, transaction_id: int) -> None:
        """Only PostgreSQL can say when a caller commits, so it is asked, often at first."""
        _report_unrouted(unit)
        if unit.messages:
            self._awaited.update(message.destination for message in unit.messages)
            self._open.setdefault(transaction_id, []).append(unit)
            self._polls = Backoff(first=0.002, longest=0.1, at_once=False)
            self._loop.wake()

    async def _turn(self) -> float:
        if self._open:
            for transaction_id in await ended_among(self._database, list(self._open)):
                for unit in self._open.pop(transaction_id):
                    self._awaited -= Counter(message.destination for message in unit.messages)
                    self.committed(unit, None)
        if self._notify:
            # Outside the commit, where NOTIFY would make every commit in the cluster take turns.
            self._notify = False
            await self._database.wake_workers()
            await asyncio.sleep(0.005)  # So that a run of commits shares the next one.
        return (self._open and self._polls.next_wait()) or IDLE

    async def finish(self) -> None:
        """Before closing. Whatever this leaves, a worker finds by itself."""
        await self._loop.stop()
        if self._database.reachable:
            await self._turn()
            if self._relay is not None:
                await self._relay.flush()


def _report_unrouted(unit: UnitOfWork) -> None:
    for letter in unit.dead_letters:
        if letter.subscriber == REROUTE and not letter.envelope.queue:
            log.warning("Dead-lettered a message", **log_fields(letter.envelope), error=letter.error)
            metrics.dead_lettered(None, letter.error_type)
