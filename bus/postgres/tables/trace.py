"""The tree of what a message caused, from the inbox, the dead letters and the scheduled messages."""

import re
from collections.abc import AsyncIterator
from datetime import datetime
from typing import Any, Literal

import msgspec
from msgspec import Struct

from bus.model.unit import Handled, message_key
from bus.postgres.database import Database
from bus.postgres.envelopes import from_columns
from bus.postgres.tables.dead_letters import without_credentials
from bus.text.redact import redact

_SECOND_CALLER = re.compile(r"^http\.[0-9a-f]{24}:")
"""A request whose Idempotency-Key another caller had used has an id of its own, but is filed under the key."""
_DEPTH = 50
_FATES_PER_MESSAGE = 50
_FATES = """SELECT 'inbox' AS kind, message_key, subscriber, handled_at AS at, record AS text,
           NULL::bigint AS id, NULL AS detail
    FROM {schema}.inbox WHERE message_key = ANY ($1)
    UNION ALL SELECT 'dead', message_key, subscriber, failed_at, envelope, id, error_type || ': ' || error
    FROM {schema}.dead_letters WHERE message_key = ANY ($1)
    UNION ALL SELECT 'scheduled', message_key, subscriber, due_at, envelope, NULL, destination
    FROM {schema}.scheduled WHERE message_key = ANY ($1)
    ORDER BY at LIMIT $2"""
_SIZES = f"SELECT message_key, sum(octet_length(text)) FROM ({_FATES}) fates GROUP BY 1"
_PAGE_BYTES = 1024 * 1024
_STREAM_BYTES = 8 * 1024 * 1024
"""For the streams that a tree lists, since one message may have appended to thousands."""
_BYTES_PER_STREAM = 200


class Appended(Struct, frozen=True):
    stream_id: str
    first_version: int
    last_version: int


class Fate(Struct, frozen=True):
    """What became of a message for one handler."""

    outcome: Literal["handled", "stopped", "rejected", "dead-lettered", "scheduled"]
    handler: str | None
    at: datetime
    """When it happened, or when it is due."""
    detail: str | None = None
    """The problem, the error, or where a scheduled message will go."""
    trace_id: str | None = None
    dead_letter: int | None = None
    streams: list[Appended] = []


class TracedMessage(Struct):
    """With no fates it is still on its way, went to another service, or has left the deduplication window."""

    message_id: str
    message_type: str = ""
    cause: str | None = None
    fates: list[Fate] = []
    caused: list["TracedMessage"] = []
    omitted: int = 0
    """Messages that it caused and that are left out to bound the tree."""


async def trace(database: Database, message_id: str, *, limit: int = 200) -> TracedMessage | None:
    """At most `limit` messages, the nearest first, and fewer if they list very many streams. None for an unknown id."""
    root = TracedMessage(message_id)
    level, seen, room = [root], {message_id: root}, _STREAM_BYTES
    for depth in range(_DEPTH + 1):
        messages = {message_key(_SECOND_CALLER.sub("http:", message.message_id)): message for message in level}
        parents = {child.message_id: seen[child.cause] for child in level if child.cause}
        level = []
        async for keys in _pages(database, list(messages)):
            if room < 0:
                _leave_out({messages[key].message_id for key in keys}, parents)
                continue
            for row in await database.fetch(_FATES, keys, len(keys) * _FATES_PER_MESSAGE):
                message = messages[row["message_key"]]
                sent = _add_fate(message, row)
                room -= sum(len(each.stream_id) + _BYTES_PER_STREAM for each in message.fates[-1].streams)
                # One message is listed once for each of its routes, and a chosen id can even make a cycle.
                for id, message_type in dict(sent).items():
                    if id in seen:
                        continue
                    if len(seen) >= limit or depth == _DEPTH:
                        message.omitted += 1
                        continue
                    seen[id] = TracedMessage(id, message_type, message.message_id)
                    level.append(seen[id])
                    message.caused.append(seen[id])
        if not level:
            break
    return root if root.fates else None


async def _pages(database: Database, keys: list[bytes]) -> AsyncIterator[list[bytes]]:
    """The keys, in groups whose records can be in memory together."""
    sizes = {key: size for key, size in await database.fetch(_SIZES, keys, len(keys) * _FATES_PER_MESSAGE)}  # noqa: C416
    start = filled = 0
    for end, key in enumerate(keys, 1):
        if (filled := filled + (sizes.get(key) or 0)) >= _PAGE_BYTES or end == len(keys):
            yield keys[start:end]
            start, filled = end, 0


def _leave_out(ids: set[str], parents: dict[str, TracedMessage]) -> None:
    """Shown with no fates, these would seem not to have been handled."""
    for parent in {parents[id].message_id: parents[id] for id in ids}.values():
        kept = [child for child in parent.caused if child.message_id not in ids]
        parent.omitted += len(parent.caused) - len(kept)
        parent.caused = kept


def _add_fate(message: TracedMessage, row: Any) -> list[tuple[str, str]]:
    """Returns the id and type of each message that was sent."""
    handler, at = row["subscriber"], row["at"]
    if row["kind"] != "inbox":
        envelope = from_columns(row["text"], b"")
        message.message_type = message.message_type or envelope.message_type
        message.cause = message.cause or envelope.causation_id
        parts = envelope.headers.get("traceparent", "").split("-")
        trace_id = parts[1] if len(parts) > 3 and len(parts[1]) == 32 and parts[1].isalnum() else None
        outcome: Literal["dead-lettered", "scheduled"] = "dead-lettered" if row["kind"] == "dead" else "scheduled"
        detail = without_credentials(row["detail"], row["text"])
        message.fates.append(Fate(outcome, handler, at, detail, trace_id, row["id"]))
        return []
    if row["text"] is None:
        message.fates.append(Fate("handled", handler, at))
        return []
    record = msgspec.json.decode(row["text"], type=Handled)
    message.message_type, message.cause = record.type, message.cause or record.cause
    streams = [Appended(*each) for each in record.streams]
    message.fates.append(
        Fate(record.outcome, handler, at, record.detail and redact(record.detail), record.trace, None, streams)
    )
    return record.sent
