"""A worker's maintenance: scheduled messages, taking over from dead workers, and keeping the inbox small."""

from collections.abc import Callable, Mapping
from time import monotonic
from typing import TypeVar
from uuid import UUID

from bus.loops import Loop
from bus.model.envelope import Destination
from bus.postgres.patience import Portion
from bus.postgres.tables import inbox, nodes, outbox, queued, readers, releases, scheduled
from bus.runtime.heartbeat import BEAT, LEASE
from bus.runtime.wiring import Node
from bus.telemetry.logs import log
from bus.worker.vacuum import VacuumWatch

_Waiting = TypeVar("_Waiting", outbox.Backlog, scheduled.Due)
_BATCH = 1000
"""Rows per statement, so that none holds locks or the disk for long."""


class Maintenance:
    def __init__(self, node: Node, wake_queues: Callable[[], None]) -> None:
        self._node = node
        self._database = node.database
        self._wake_queues = wake_queues
        self._left_since: dict[UUID, float] = {}
        self._due, self._orphans, self._expired = Portion(), Portion(), Portion()
        self.scheduler = Loop(
            "Sending scheduled messages", self.send_due, lambda unit: any(m.scheduled for m in unit.messages)
        )
        self.vacuum = VacuumWatch(node.database)
        self.loops = [
            self.scheduler,
            Loop("Taking over from dead workers", self._take_over),
            Loop("Cleaning the inbox", self._expire_inbox),
            Loop("Watching the other services on the schema", self._watch_neighbours),
            Loop("Watching vacuum", self.vacuum.look),
        ]

    async def send_due(self) -> float:
        relay = self._node.relay
        with self._due:
            allowed = [] if relay is None else await self._ours_that_are_due()
            limit = self._due.of(_BATCH)
            moved = await scheduled.promote(self._database, self._node.id, limit, allowed)
        for destination in moved:
            if destination.kind == "table":
                self._wake_queues()
            elif relay is not None:
                relay.look(destination)
        if moved:
            return 0
        seconds = await scheduled.seconds_until_next(self._database)
        # One that is overdue and was not moved is being moved by another worker, or is not ours to send.
        return 1.0 if seconds is None else 0.1 if seconds < -0.1 else min(max(seconds, 0.005), 1.0)

    async def _ours_that_are_due(self) -> list[scheduled.Due]:
        others: list[scheduled.Due] = []
        while found := await scheduled.due(self._database, others):
            if ours := await self._ours(found):
                return ours
            others += found
        return []

    async def _take_over(self) -> float:
        node, database = self._node, self._database
        if not node.heartbeat.may_declare_dead:
            return BEAT
        for dead, host in await nodes.remove_dead(database, node.id, LEASE, 2 * BEAT):
            log.warning("A worker stopped answering; taking over its work", worker=str(dead), host=host)
        if await queued.release_orphans(database):
            self._wake_queues()
        await self.adopt_orphans()
        return BEAT if node.relay is None else BEAT / 2

    async def catch_up(self, predecessors: Mapping[UUID, bool] | None) -> None:
        """Have the relay see all that other workers have left to this one, before it is offered anything newer."""
        node = self._node
        if node.relay is not None:
            if predecessors is not None:
                await self.adopt_orphans(predecessors)
            for rows in await outbox.destinations(self._database):
                if rows.owner == node.id:
                    node.relay.look(Destination.parse(rows.destination))

    async def adopt_orphans(self, predecessors: Mapping[UUID, bool] | None = None) -> None:
        """Take the outbox rows that are ours to send, from processes that are gone and clients that are cut off."""
        node, database = self._node, self._database
        if (relay := node.relay) is None:
            return
        backlogs = await outbox.destinations(database)
        others, before = [rows for rows in backlogs if rows.owner != node.id], predecessors or {}
        # A predecessor's are ours even if it lives on, cut off, or knew the broker by another name.
        inherited = [rows for rows in others if rows.owner in before and (rows.left or not before[rows.owner])]
        left = [rows for rows in others if rows.left and rows not in inherited]
        self._left_since = {rows.owner: self._left_since.get(rows.owner, monotonic()) for rows in left}
        if recent := {owner for owner, since in self._left_since.items() if monotonic() - since < LEASE}:
            # A reader's rows fall to its successor, who must send them ahead of its own, if it can send them at all.
            bequeathed = recent & await readers.with_other_heirs(database, node.id)
            left = [rows for rows in left if rows.owner not in bequeathed]
        for rows in sorted(inherited + await self._ours(left), key=lambda rows: rows.id):
            if rows.is_workers is False and (self._follows_others(rows, backlogs) or not await relay.is_healthy()):
                continue
            adopted = limit = self._orphans.of(_BATCH)
            # A reader's rows alternate with those that its helpers wrote, who may know the broker by other names.
            first, mixed = True, rows in inherited
            while adopted == limit:
                with self._orphans:
                    adopted = await outbox.adopt(database, node.id, rows, limit, first=first, any_sender=mixed)
                first = False
                relay.look(Destination.parse(rows.destination))

    def _follows_others(self, rows: outbox.Backlog, backlogs: list[outbox.Backlog]) -> bool:
        """Whether another worker still has earlier rows of that sender, which these must not overtake."""
        return any(
            each.is_workers and each.owner != self._node.id and each.id < rows.id
            for each in backlogs
            if (each.destination, each.stamp) == (rows.destination, rows.stamp)
        )

    async def _ours(self, waiting: list[_Waiting]) -> list[_Waiting]:
        neighbours, own = self._node.neighbours, self._node.release
        if any(each.stamp != own.sender.stamp for each in waiting):
            await neighbours.refresh()
        return [each for each in waiting if neighbours.may_send(own, each.stamp, each.destination, each.age)]

    async def _watch_neighbours(self) -> float:
        node = self._node
        await releases.note_worker(self._database, node.release)
        node.neighbours.warn_of(await node.neighbours.problems())
        return 3 * BEAT

    async def _expire_inbox(self) -> float:
        with self._expired:
            limit = self._expired.of(_BATCH)
            return 0.02 if await inbox.expire(self._database, limit) == limit else 1.0
