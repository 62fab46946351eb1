"""Giving a stretch of the event log to a projection, a subscription or a writer of snapshots."""

import asyncio
from time import monotonic
from typing import Any

from bus.features.projections.apply import apply, unwanted_names
from bus.features.projections.declare import Projection
from bus.features.projections.snapshots import STREAMS_AT_ONCE, names_of_others, owns, store_snapshots
from bus.model.envelope import Envelope
from bus.model.events import Event, StoredEvent
from bus.model.unit import UnitOfWork
from bus.postgres.event_log import ReadSide
from bus.postgres.transaction import Transaction
from bus.store.aggregates import Want
from bus.store.changes import Workspace
from bus.store.commit import commit, stage
from bus.store.session import Session, in_handler
from bus.store.store import Store
from bus.text.unicode import storable

BATCH = 500
_SECONDS = 1.0
"""A slow batch ends early, so that its progress shows and a crash repeats little."""
_MESSAGE_BYTES = 4 * 1024 * 1024


class Batch:
    """Runs inside the transaction of `side`. After a failure, its attributes say how far it got."""

    def __init__(self, store: Store, side: ReadSide, projection: Projection) -> None:
        self._store = store
        self._side = side
        self._projection = projection
        self.size = 0
        """How many events it has begun."""
        self.current: tuple[int, StoredEvent] | None = None
        """The event in hand, with its position."""

    async def run(self, after: int, head: int, limit: int = BATCH) -> int:
        """Take up to `limit` events, and give the position reached."""
        if self._projection.kind == "snapshots":
            return await self._write_snapshots(after, min(head, after + limit))
        store, side, projection = self._store, self._side, self._projection
        events, end = await side.page(after, head, unwanted_names(store, projection), limit)
        if not events:
            return end
        [(path, _)] = await side.fetch("enter_schema", projection.schema)
        unit, began = UnitOfWork(), monotonic()
        for self.current in events:
            position, stored = self.current
            self.size += 1
            event = store.catalog.read(stored)
            if projection.kind == "subscription":
                unit.absorb(await self._react(event))
            else:
                await apply(store, projection, event, side.connection)
            if monotonic() - began > _SECONDS or unit.size > _MESSAGE_BYTES:
                end = position
                break
        if self.size > 1:
            self.current = None  # From here on, a failure could be that of any of them.
        await side.fetch("leave_schema", path)
        if not unit.empty:
            transaction = await Transaction.join(store.database, side.connection)
            async with asyncio.timeout(store.database.settings.timeout):  # A joined transaction sets no limit.
                await commit(Workspace(store, transaction), unit, None)
        return end

    async def _react(self, event: Event[Any]) -> UnitOfWork:
        workspace = Workspace(self._store)
        cause = event.causation_id or f"{event.stream_id}@{event.version}"
        workspace.cause = Envelope(message_id=cause, message_type="", correlation_id=event.correlation_id)
        token = in_handler.set(Session(workspace, handlers=True))
        try:
            workspace.publish_returned(await apply(self._store, self._projection, event, self._side.connection))
        finally:
            workspace.closed = True
            in_handler.reset(token)
        return await stage(workspace)

    async def _write_snapshots(self, after: int, until: int) -> int:
        store, catalog = self._store, self._store.catalog
        aggregate = catalog.aggregate(self._projection.cls)
        self.size = until - after
        touched = await self._side.fetch("streams_in_log", after, until, names_of_others(catalog, aggregate))
        wants = [Want(aggregate, id) for id, recorded, first in touched if owns(catalog, aggregate, recorded, first)]
        for start in range(0, len(wants), STREAMS_AT_ONCE):
            found, _ = await store.states.read(wants[start : start + STREAMS_AT_ONCE], (), None)
            snapshots = [
                store.states.snapshot(aggregate, rows.stream_id, rows.version, state)
                for rows, state in found
                if rows.stream_id is not None and state is not None
            ]
            await store_snapshots(store, self._side, aggregate, [each for each in snapshots if each])
        return until

    @property
    def place(self) -> str:
        """The event in hand, to begin an error with."""
        if self.current is None:
            return ""
        position, event = self.current
        return (
            f"At {storable(event.type)}, version {event.version} of stream {event.stream_id!r} (position {position}): "
        )
