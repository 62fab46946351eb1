"""Reading what a decision needs (streams, boundaries, inbox marks) in one round trip and one snapshot."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from msgspec import Struct

from bus.errors import ConfigurationException
from bus.model.events import StoredEvent
from bus.model.unit import InboxKey, StoredMark
from bus.postgres.database import Database
from bus.postgres.grouping import Grouper
from bus.postgres.outages import Outage
from bus.postgres.statements import Statements

PAGE = 2000
"""Events of one stream per round trip, so that a long stream does not hold up its group."""
HEAD_ONLY = 2**62
_LOAD = "SELECT * FROM {schema}.load_units($1, $2, $3, $4, $5)"


class StreamRequest(NamedTuple):
    """With a `natural_key`, `stream_id` is only the stream that `after` refers to."""

    stream_id: str
    aggregate: str | None = None
    natural_key: str | None = None
    after: int = 0
    fingerprint: str | None = None
    stamp: datetime | None = None
    """That of the event at `after`. If the stored one has another, the stream is read from its start."""


class StreamRows(Struct, eq=False):
    """`events` follow version `after`, which is that of `snapshot` if there is one."""

    stream_id: str | None = None
    version: int = 0
    after: int = 0
    aggregate: str | None = None
    archived: bool = False
    stamp: datetime | None = None
    first_event: str | None = None
    snapshot: str | None = None
    events: list[StoredEvent] = []


class TagRequest(NamedTuple):
    tags: list[str]
    types: list[str] | None


class LoadRequest(Struct, eq=False):
    """One caller's requests, and after the load their answers, in the same order."""

    streams: Sequence[StreamRequest] = ()
    inbox: Sequence[InboxKey] = ()
    boundaries: Sequence[TagRequest] = ()
    indexes: Sequence[str] = ()
    rows: list[StreamRows] = []
    matches: list[dict[int, StoredEvent]] = []
    """For each boundary request, its events by number."""
    marks: dict[InboxKey, StoredMark] = {}


class Loader:
    def __init__(self, database: Database) -> None:
        self._groups: Grouper[LoadRequest, str | None] = Grouper(lambda loads: _fill(database, loads))

    async def load(self, load: LoadRequest, within: Statements | None = None) -> LoadRequest:
        if within is not None:
            [incomplete] = await _fill(within, [load])
        else:
            try:
                incomplete = await self._groups.submit(load)
            except Outage as outage:
                if not outage.sent:
                    raise
                # A connection that died while idle shows it only when used; a new one may well work.
                incomplete = await self._groups.submit(load)
        if incomplete:
            raise incomplete_index(incomplete)
        return load

    async def close(self) -> None:
        await self._groups.close()


def incomplete_index(name: str) -> ConfigurationException:
    return ConfigurationException(
        f"Events were stored without the {name}, so it would give wrong answers. "
        "Stop any process that runs older code, then run `bus rebuild`."
    )


async def _fill(statements: Statements, loads: list[LoadRequest]) -> list[str | None]:
    """Answer each load in place, and name an incomplete index that it relies on, if there is one."""
    streams: list[Any] = []
    boundaries: list[Any] = []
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
        if load.boundaries:
            load.matches = [{} for _ in load.boundaries]
            for item, matches in zip(load.boundaries, load.matches, strict=True):
                boundaries.append((len(targets), *item))
                targets.append(matches)
        indexes += load.indexes

    incomplete = []
    found = await statements.fetch(
        _LOAD, streams or None, boundaries or None, inbox or None, list(set(indexes)) or None, PAGE
    )
    for kind, request, stream_id, version, name, data, timestamp, causation, correlation, number in found:
        if kind == "event":
            event = StoredEvent(stream_id, version, name, data, timestamp, causation, correlation)
            if type(target := targets[request]) is dict:
                target[number] = event
            else:
                target.events.append(event)
        elif kind == "handled":
            load, key = targets[request]
            load.marks[key] = StoredMark(number, name, data and data.encode())
        elif kind == "incomplete":
            incomplete.append(name)
        else:
            rows = targets[request]
            rows.stream_id, rows.version, rows.aggregate = stream_id, version, name
            rows.archived, rows.snapshot, rows.after = kind == "archived", data, number
            rows.stamp, rows.first_event = timestamp, causation
    if not incomplete:
        return [None] * len(loads)
    return [next((name for name in incomplete if name in load.indexes), None) for load in loads]
