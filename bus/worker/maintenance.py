"""A worker's chores: scheduled messages, taking over from the dead, and keeping the inbox small."""

from collections.abc import Callable

from bus.loops import Loop
from bus.model.envelope import Destination
from bus.runtime.heartbeat import BEAT, LEASE
from bus.runtime.wiring import Node
from bus.telemetry.logs import log

_BATCH = 1000
"""Rows per statement, so that no chore holds locks or the disk for long."""


class Upkeep:
    def __init__(self, node: Node, wake_queues: Callable[[], None]) -> None:
        self._node = node
        self._database = node.database
        self._wake_queues = wake_queues
        self.scheduler = Loop("Sending scheduled messages", self.send_due)
        self.loops = [
            self.scheduler,
            Loop("Taking over from dead workers", self._take_over),
            Loop("Cleaning the inbox", self._expire_inbox),
        ]

    async def send_due(self) -> float:
        relay = self._node.relay
        moved = await self._database.fetch("promote_scheduled", self._node.id, _BATCH, relay is not None)
        for text, _ in moved:
            if (destination := Destination.parse(text)).kind == "table":
                self._wake_queues()
            elif relay is not None:
                relay.look(destination)
        if moved:
            return 0
        [(seconds,)] = await self._database.fetch("next_due")
        # One that is overdue and was not moved is being moved by another worker, or needs a broker.
        return 1.0 if seconds is None else 0.1 if seconds < -0.1 else min(max(seconds, 0.005), 1.0)

    async def _take_over(self) -> float:
        node, database = self._node, self._database
        if not node.presence.may_judge:
            return BEAT
        for dead, host, is_worker, _ in await database.fetch("remove_dead_nodes", node.id, LEASE, 2 * BEAT):
            if is_worker:
                log.warning("A worker stopped answering; taking over its work", worker=str(dead), host=host)
        [(released,)] = await database.fetch("release_orphans")
        if released:
            self._wake_queues()
        if (relay := node.relay) is None:
            return BEAT
        for owner, text, _, orphaned in await database.fetch("outbox_destinations"):
            destination = Destination.parse(text)
            if orphaned and owner != node.id:
                adopted = _BATCH
                while adopted == _BATCH:
                    [(adopted,)] = await database.fetch("adopt_outbox", node.id, owner, text, _BATCH)
                    relay.look(destination)
        return BEAT / 2

    async def _expire_inbox(self) -> float:
        [(count,)] = await self._database.fetch("expire_inbox", _BATCH)
        return 0.02 if count == _BATCH else 1.0
