"""A worker's maintenance: scheduled messages, taking over from dead workers, and keeping the inbox small."""

from collections.abc import Callable

from bus.loops import Loop
from bus.model.envelope import Destination
from bus.postgres.patience import Portion
from bus.postgres.tables import inbox, nodes, outbox, queued, scheduled
from bus.runtime.heartbeat import BEAT, LEASE
from bus.runtime.wiring import Node
from bus.telemetry.logs import log

_BATCH = 1000
"""Rows per statement, so that none holds locks or the disk for long."""


class Maintenance:
    def __init__(self, node: Node, wake_queues: Callable[[], None]) -> None:
        self._node = node
        self._database = node.database
        self._wake_queues = wake_queues
        self._due, self._orphans, self._expired = Portion(), Portion(), Portion()
        self.scheduler = Loop(
            "Sending scheduled messages", self.send_due, lambda unit: any(m.scheduled for m in unit.messages)
        )
        self.loops = [
            self.scheduler,
            Loop("Taking over from dead workers", self._take_over),
            Loop("Cleaning the inbox", self._expire_inbox),
        ]

    async def send_due(self) -> float:
        relay = self._node.relay
        with self._due:
            limit = self._due.of(_BATCH)
            moved = await scheduled.promote(self._database, self._node.id, limit, has_broker=relay is not None)
        for destination in moved:
            if destination.kind == "table":
                self._wake_queues()
            elif relay is not None:
                relay.look(destination)
        if moved:
            return 0
        seconds = await scheduled.seconds_until_next(self._database)
        # One that is overdue and was not moved is being moved by another worker, or needs a broker.
        return 1.0 if seconds is None else 0.1 if seconds < -0.1 else min(max(seconds, 0.005), 1.0)

    async def _take_over(self) -> float:
        node, database = self._node, self._database
        if not node.heartbeat.may_declare_dead:
            return BEAT
        for dead, host in await nodes.remove_dead(database, node.id, LEASE, 2 * BEAT):
            log.warning("A worker stopped answering; taking over its work", worker=str(dead), host=host)
        if await queued.release_orphans(database):
            self._wake_queues()
        if (relay := node.relay) is None:
            return BEAT
        for owner, text, _, orphaned in await outbox.destinations(database):
            destination = Destination.parse(text)
            if orphaned and owner != node.id:
                adopted = limit = self._orphans.of(_BATCH)
                while adopted == limit:
                    with self._orphans:
                        adopted = await outbox.adopt(database, node.id, owner, text, limit)
                    relay.look(destination)
        return BEAT / 2

    async def _expire_inbox(self) -> float:
        with self._expired:
            limit = self._expired.of(_BATCH)
            return 0.02 if await inbox.expire(self._database, limit) == limit else 1.0
