"""Giving a stretch of the event log to a projection, a subscription or a writer of snapshots."""

import asyncio
from collections.abc import Sequence
from contextvars import copy_context
from time import monotonic
from typing import Any, NamedTuple

from bus.errors import UnknownEventException
from bus.features.projections import queries
from bus.features.projections.apply import apply, execute_now, unwanted_names
from bus.features.projections.declare import Projection
from bus.features.projections.document_queries import TableShelf
from bus.features.projections.documents import DocumentBuilder
from bus.features.projections.foreign import Namesakes
from bus.features.projections.snapshots import update_snapshots
from bus.handling.feature import Process
from bus.model.envelope import Envelope
from bus.model.events import Event, StoredEvent
from bus.model.unit import UnitOfWork
from bus.postgres.loader import Page
from bus.postgres.side_connection import SideConnection
from bus.postgres.transaction import Transaction
from bus.store.changes import Changes
from bus.store.pages import Pace
from bus.store.session import Session, in_handler
from bus.store.stage import stage
from bus.text.unicode import storable

BATCH = 500
_SECONDS = 1.0
"""A slow batch ends early, so that its progress shows and a crash repeats little."""
_MESSAGE_BYTES = 4 * 1024 * 1024


class _Gathered(NamedTuple):
    """An event that waits for the rest of its batch, so that each document is read and written once."""

    event: Event[Any]
    number: int
    row: tuple[int, StoredEvent]


class LogBatch:
    """Runs inside the transaction of `side`. After a failure, its attributes say how far it got."""

    def __init__(
        self, process: Process, side: SideConnection, projection: Projection, *, into_copy: bool = False
    ) -> None:
        """`into_copy` is for the rebuild of documents."""
        self._into_copy = into_copy
        self._process = process
        self._side = side
        self._projection = projection
        self.size = 0
        """How many events it has begun."""
        self.current: tuple[int, StoredEvent] | None = None
        """The event in hand, with its position."""

    async def run(self, after: int, head: int, limit: int = BATCH) -> int:
        """Take up to `limit` events, and give the position reached."""
        store, side, projection = self._process.store, self._side, self._projection
        if projection.kind == "snapshots":
            self.size = min(head - after, limit)
            await update_snapshots(store, side, store.catalog.aggregate(projection.cls), after, after + self.size)
            return after + self.size
        # A process records its release before it writes, so this sees that of every event up to `head`.
        await (neighbours := self._process.neighbours).refresh(side)
        unwanted = [*unwanted_names(store.catalog, projection), *neighbours.foreign_events()]
        page, namesakes = Page.under(store.limits.memory), Namesakes(neighbours)
        events, end = await queries.read_log(side, after, head, unwanted, limit, page.bytes)
        if not events:
            return end
        await namesakes.look_up(side, [stored for _, stored in events])
        path = await queries.enter_schema(side, projection.schema)
        unit, began, pace = UnitOfWork(), monotonic(), Pace()
        gathered: list[_Gathered] = []
        for self.current in events:
            position, stored = self.current
            self.size += 1
            if namesakes.is_foreign(stored):
                continue
            try:
                event = store.catalog.read(stored)
            except UnknownEventException as error:
                await neighbours.explain(error)
                raise
            if projection.kind == "subscription":
                unit.absorb(await self._react(event))
            elif projection.documents:
                gathered.append(_Gathered(event, self.size, self.current))
            else:
                await self._apply(event)
            if monotonic() - began > _SECONDS or unit.size > _MESSAGE_BYTES:
                end = position
                break
            if pace.is_due():
                await pace.rest()
        if projection.documents:
            await self._build(projection.documents, gathered)
        if self.size > 1:
            self.current = None  # From here on, a failure could be that of any of them.
        await queries.leave_schema(side, path)
        if not unit.empty:
            transaction = await Transaction.join(self._process.database, side.connection)
            async with asyncio.timeout(store.config.postgres.timeout):  # A joined transaction sets no limit.
                await store.storage.commit(unit, transaction, None)
        return end

    async def _build(self, builder: DocumentBuilder, gathered: list[_Gathered]) -> None:
        whole = self.size, None if self.size > 1 else self.current

        def at(place: int | None) -> None:
            self.size, self.current = whole if place is None else gathered[place][1:]

        events = [(each.event, len(each.row[1].data)) for each in gathered]
        await builder.project(self._process.store, TableShelf(self._side, rebuilding=self._into_copy), events, at)
        at(None)

    async def _apply(self, event: Event[Any]) -> Sequence[Any]:
        """Returns a subscription's messages."""
        host, connection = self._process.host, self._side.connection
        outputs = await apply(host, self._projection, event, connection, copy_context())
        await execute_now(host, connection, outputs.statements)
        return outputs.messages

    async def _react(self, event: Event[Any]) -> UnitOfWork:
        changes = Changes(self._process.store)
        cause = event.causation_id or f"{event.stream_id}@{event.version}"
        changes.cause = Envelope(message_id=cause, message_type="", correlation_id=event.correlation_id)
        token = in_handler.set(Session(changes, owned_by_handler=True))
        try:
            changes.publish_returned(await self._apply(event))
        finally:
            changes.closed = True
            in_handler.reset(token)
        return await stage(changes)

    @property
    def place(self) -> str:
        """Names the current event, as the start of an error message."""
        if self.current is None:
            return ""
        position, event = self.current
        return (
            f"At {storable(event.type)}, version {event.version} of stream {event.stream_id!r} (position {position}): "
        )
