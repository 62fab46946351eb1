"""Reading what a decision needs (streams, boundaries, inbox marks) in one round trip and one snapshot."""

from collections import deque
from collections.abc import Awaitable, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from msgspec import Struct, field

from bus.errors import ConfigurationException
from bus.model.events import StoredEvent
from bus.model.unit import InboxKey, StoredMark
from bus.postgres.database import Database
from bus.postgres.grouping import Grouper
from bus.postgres.outages import Outage
from bus.postgres.statements import Statements

HEAD_ONLY = 2**62
_LOAD = "SELECT * FROM {schema}.load_page($1, $2, $3, $4, $5, $6, $7)"
_LARGEST_PAGE = 4 * 1024 * 1024
_ROW_BYTES = 400
"""About what an event takes in memory apart from its JSON."""


class Page(NamedTuple):
    """How much of events and snapshots one statement returns, for all its requests together."""

    bytes: int
    rows: int

    @classmethod
    def under(cls, memory: int) -> "Page":
        """Small enough that all the pages which a process holds at once stay within `limits.memory`."""
        size = max(1, min(_LARGEST_PAGE, memory // 16))
        return cls(size, max(1, size // _ROW_BYTES))

    def halved(self) -> "Page":
        return Page(max(1, self.bytes // 2), max(1, self.rows // 2))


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
    page: Page | None = None
    """In place of the loader's own. A group gets the smallest page of its members."""
    rows: list[StreamRows] = []
    matches: BoundaryRows | None = None
    marks: dict[InboxKey, StoredMark] = {}


class Loader:
    def __init__(self, database: Database, page: Page) -> None:
        self.page = page
        self._database = database
        self._groups: Grouper[LoadRequest, str | None] = Grouper(lambda loads: _fill(database, loads, self.page))

    async def load(self, load: LoadRequest, within: Statements | None = None) -> LoadRequest:
        if within is not None:
            incomplete = await self._ask_alone(load, within)
        else:
            try:
                incomplete = await self._ask(load)
            except Outage as outage:
                if not outage.sent:
                    raise
                # A connection that died while idle shows it only when used; a new one may well work.
                incomplete = await self._ask(load)
        if incomplete:
            raise incomplete_index(incomplete)
        return load

    def _ask(self, load: LoadRequest) -> Awaitable[str | None]:
        return self._ask_alone(load, self._database) if load.alone else self._groups.submit(load)

    async def _ask_alone(self, load: LoadRequest, statements: Statements) -> str | None:
        [incomplete] = await _fill(statements, [load], self.page)
        return incomplete

    async def close(self) -> None:
        await self._groups.close()


def incomplete_index(name: str) -> ConfigurationException:
    return ConfigurationException(
        f"Events were stored without the {name}, so it would give wrong answers. "
        "Stop any process that runs older code, then run `bus rebuild`."
    )


async def _fill(statements: Statements, loads: list[LoadRequest], page: Page) -> list[str | None]:
    """Answer each load in place, and name an incomplete index that it relies on, if there is one."""
    streams: list[Any] = []
    items: list[Any] = []
    boundaries = 0
    inbox: list[Any] = []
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
        if (boundary := load.boundary) is not None:
            load.matches = BoundaryRows()
            for place, item in enumerate(boundary.items):
                items.append((len(targets), *item, boundary.after, boundary.until[place] if boundary.until else None))
            targets.append(load.matches)
            boundaries += 1
        indexes += load.indexes
        if load.page is not None:
            page = Page(min(page.bytes, load.page.bytes), min(page.rows, load.page.rows))

    incomplete = []
    wanted = (streams or None, items or None, boundaries, inbox or None, list(set(indexes)) or None)
    found = await statements.fetch(_LOAD, *wanted, page.rows, page.bytes)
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
