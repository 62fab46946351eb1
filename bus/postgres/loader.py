"""Reading what a decision needs (streams, boundaries, documents, inbox marks) in one round trip and one snapshot."""

from collections import deque
from collections.abc import Sequence
from datetime import datetime
from time import monotonic
from typing import Any, NamedTuple

from msgspec import Struct, field

from bus.errors import ConfigurationException
from bus.model.document_rows import DocumentRow
from bus.model.events import StoredEvent
from bus.model.unit import InboxKey, StoredMark
from bus.postgres.database import Database
from bus.postgres.grouping import Grouper
from bus.postgres.outages import Outage, TooSlow, missing_grant
from bus.postgres.statements import Statements
from bus.postgres.tables.inbox import require_durable

HEAD_ONLY = 2**62
_LOAD = "SELECT * FROM {schema}.load_page($1, $2, $3, $4, $5, $6, $7, $8, $9)"
_LOAD_WITH_DOCUMENTS = _LOAD + " UNION ALL SELECT * FROM {schema}.load_documents($10, $8, $9)"
_LARGEST_PAGE = 4 * 1024 * 1024
_CAUTION = 60.0
"""Seconds for which pages stay small after one was too slow."""
ROW_BYTES = 400
"""About what an event takes in memory apart from its JSON."""


class Page(NamedTuple):
    """How much of events and snapshots one statement returns, for all its requests together."""

    bytes: int
    rows: int

    @classmethod
    def under(cls, memory: int) -> "Page":
        """Small enough that all the pages which a process holds at once stay within `limits.memory`."""
        size = max(1, min(_LARGEST_PAGE, memory // 16))
        return cls(size, max(1, size // ROW_BYTES))

    def smaller(self) -> "Page":
        return Page(max(1, self.bytes // 8), max(1, self.rows // 8))


class StreamRequest(NamedTuple):
    """With a `natural_key`, `stream_id` is only the stream that `after` refers to."""

    stream_id: str
    aggregate: str | None = None
    natural_key: str | None = None
    after: int = 0
    fingerprint: str | None = None
    stamp: datetime | None = None
    """That of the event at `after`. If the stored one has another, the stream is read from its start."""
    until: int | None = None
    """Answer as if the stream ended at this version."""


class StreamRows(Struct, eq=False):
    """`events` follow `snapshot` if there is one, or else version `after`. They may stop short of `version`."""

    stream_id: str | None = None
    version: int = 0
    after: int = 0
    aggregate: str | None = None
    archived: bool = False
    stamp: datetime | None = None
    first_event: str | None = None
    snapshot: str | None = None
    snapshot_version: int = 0
    """Set even if the snapshot did not fit in the page."""
    events: deque[StoredEvent] = field(default_factory=deque)


class TagRequest(NamedTuple):
    tags: list[str]
    types: list[str] | None


class BoundaryRequest(NamedTuple):
    """For the events numbered above `after` that match any of the items."""

    items: Sequence[TagRequest]
    after: int = 0
    until: Sequence[int] | None = None
    """For each item, the number at which to answer as if its matches ended."""


class BoundaryRows(Struct, eq=False):
    last_matches: list[tuple[int, datetime | None]] = []
    """The number and the stamp for each item, or 0 and None."""
    events: deque[tuple[int, StoredEvent | None]] = field(default_factory=deque)
    """In order of number, stopping anywhere. None stands for an event that was deleted, though its tag was not."""


class LoadRequest(Struct, eq=False):
    """One caller's requests, and after the load their answers, in the same order."""

    streams: Sequence[StreamRequest] = ()
    inbox: Sequence[InboxKey] = ()
    boundary: BoundaryRequest | None = None
    indexes: Sequence[str] = ()
    alone: bool = False
    """In a statement of its own, where one stream or boundary is sure to get at least an event or a snapshot."""
    documents: Sequence[DocumentRow] = ()
    """Each is filled in."""
    rows: list[StreamRows] = []
    matches: BoundaryRows | None = None
    marks: dict[InboxKey, StoredMark] = {}


class Loader:
    def __init__(self, database: Database, page: Page) -> None:
        self.page = page
        self._database = database
        self._groups: Grouper[LoadRequest, str | None] = Grouper(self._run)
        self._small, self._small_until = page, 0.0

    async def load(self, load: LoadRequest, within: Statements | None = None) -> LoadRequest:
        if within is not None:
            [incomplete] = await self._run([load], within)
            if load.marks:
                await require_durable(self._database, load.marks)
        else:
            incomplete = await self._ask(load)
        if incomplete:
            raise incomplete_index(incomplete)
        return load

    async def _ask(self, load: LoadRequest) -> str | None:
        is_first = True
        while True:
            page = self._page()
            try:
                return (await self._run([load]))[0] if load.alone else await self._groups.submit(load)
            except Outage as outage:
                can_shrink = isinstance(outage, TooSlow) and page.rows > 1
                # A connection that died while idle shows it only when used; a new one may well work.
                if not can_shrink and not (outage.sent and is_first):
                    raise
                is_first = False

    def _page(self) -> Page:
        return self._small if monotonic() < self._small_until else self.page

    async def _run(self, loads: list[LoadRequest], within: Statements | None = None) -> list[str | None]:
        database, page = self._database, self._page()
        # A message with an id goes on to a commit, which waits for the standby anyway. So does a transaction.
        may_answer = within is None and not all(load.inbox for load in loads)
        try:
            return await _fill(within or database, loads, page, database if may_answer else None)
        except TooSlow:
            if len(loads) == 1:
                self._small, self._small_until = page.smaller(), monotonic() + _CAUTION
            raise
        except Exception as error:
            if within is None and not may_answer and (refusal := missing_grant(error)):
                raise database.refused(refusal) from None
            raise

    async def close(self) -> None:
        await self._groups.close()


def incomplete_index(name: str) -> ConfigurationException:
    return ConfigurationException(
        f"Events were stored without the {name}, so it would give wrong answers. "
        "Stop any process that runs older code, then run `bus rebuild`."
    )


async def _fill(
    statements: Statements, loads: list[LoadRequest], page: Page, durable_in: Database | None
) -> list[str | None]:
    """Answer each load in place, and name an incomplete index that it relies on, if there is one.

    With `durable_in`, the answers hold no event that a failover could undo.
    """
    streams: list[Any] = []
    items: list[Any] = []
    boundaries = 0
    inbox: list[Any] = []
    documents: list[Any] = []
    indexes: list[str] = []
    targets: list[Any] = []
    for load in loads:
        load.rows = [StreamRows() for _ in load.streams]
        for request, rows in zip(load.streams, load.rows, strict=True):
            streams.append((len(targets), *request))
            targets.append(rows)
        for key in load.inbox:
            inbox.append((len(targets), *key))
            targets.append((load, key))
        for row in load.documents:
            documents.append((len(targets), row.type, row.id))
            targets.append(row)
            if row.built_from:
                load.indexes = list({*load.indexes, *row.built_from})
        if (boundary := load.boundary) is not None:
            load.matches = BoundaryRows()
            for place, item in enumerate(boundary.items):
                items.append((len(targets), *item, boundary.after, boundary.until[place] if boundary.until else None))
            targets.append(load.matches)
            boundaries += 1
        indexes += load.indexes

    incomplete = []
    wanted = (streams or None, items or None, boundaries, inbox or None, list(set(indexes)) or None)
    durable = (True, durable_in.durable_before) if durable_in else (False, None)
    if documents:
        found = await statements.fetch(_LOAD_WITH_DOCUMENTS, *wanted, page.rows, page.bytes, *durable, documents)
    else:
        found = await statements.fetch(_LOAD, *wanted, page.rows, page.bytes, *durable)
    for kind, request, stream_id, version, name, data, timestamp, causation, correlation, number in found:
        if kind == "event":
            event = StoredEvent(stream_id, version, name, data, timestamp, causation, correlation)
            targets[request].events.append(event)
        elif kind == "match":
            event = StoredEvent(stream_id, version, name, data, timestamp, causation, correlation)
            targets[request].events.append((number, None if data is None else event))
        elif kind == "last match":
            targets[request].last_matches.append((number or 0, timestamp))
        elif kind == "snapshot":
            targets[request].snapshot, targets[request].snapshot_version = data, number
        elif kind == "handled":
            load, key = targets[request]
            load.marks[key] = StoredMark(number, name, data and data.encode())
        elif kind == "document":
            row = targets[request]
            row.revision, row.stamp, row.body, row.completed_at = version, number, data, timestamp
            row.notes = name
        elif kind == "durable":
            assert durable_in is not None
            durable_in.durable_before = number
        elif kind == "incomplete":
            incomplete.append(name)
        else:
            rows = targets[request]
            rows.stream_id, rows.version, rows.aggregate = stream_id, version, name
            rows.archived, rows.after = kind == "archived", number
            rows.stamp, rows.first_event = timestamp, causation
    if not incomplete:
        return [None] * len(loads)
    return [next((name for name in incomplete if name in load.indexes), None) for load in loads]
