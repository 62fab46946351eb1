"""The tables against the model: for each, a query and the rows that it must give."""

import json
from collections import Counter

import msgspec

from bus import Archived
from tests.promises.model.documents import cards
from tests.promises.model.domain import Amended, Claimed, Counted, Issued, Noted
from tests.promises.model.judge import OWN_STREAM
from tests.promises.model.model import state_of
from tests.promises.model.sagas import instances

# The bus makes up the id of a stream that a boundary's event has to itself.
_EVENTS = f"""(
    SELECT *, CASE WHEN type = 'Claimed' AND data->>'account' IS NULL
                   THEN '{OWN_STREAM} ' || (data->>'n') ELSE stream_id END AS stream
    FROM events
) e"""
_NUMBER = "convert_from(body, 'UTF8')::json->'n'"


def _events(store):
    return [(stream, *each) for stream, events in store.streams().items() for each in enumerate(events, 1)]


def _values(table):
    return lambda store: [[fact.value] for fact in store.rows(table)]


def _tags(event):
    accounts = [f"account:{event.account}"] if isinstance(event, Claimed) and event.account else []
    return {f"seat:{seat}" for seat in getattr(event, "seats", ())}.union(accounts)


def _projected(stream, event):
    if isinstance(event, Counted):
        return [("TallyCopy", stream, event.n)]
    return [("SeatHistory", seat, event.n) for seat in set(event.seats)] if isinstance(event, Claimed) else []


TABLES = {
    "events": (
        f"SELECT stream, version, type, data FROM {_EVENTS}",
        lambda store: [(s, v, type(event).__name__, msgspec.to_builtins(event)) for s, v, event in _events(store)],
    ),
    "streams": (
        f"SELECT stream, s.version, archived FROM streams s LEFT JOIN {_EVENTS} ON stream_id = s.id AND e.version = 1",
        lambda store: [(s, len(events), isinstance(events[-1], Archived)) for s, events in store.streams().items()],
    ),
    "tags": (
        f"SELECT stream, version, tag FROM event_tags LEFT JOIN {_EVENTS} USING (stream_id, version)",
        lambda store: [(stream, version, tag) for stream, version, event in _events(store) for tag in _tags(event)],
    ),
    "natural keys": ("SELECT key, stream_id FROM natural_keys", lambda store: store.keys().items()),
    "snapshots": (
        "SELECT stream_id, version, state->'marks' AS marks, state->'number'->'value' AS key FROM snapshots",
        lambda store: [state_of(s, events) for s, events in store.streams().items() if isinstance(events[0], Issued)],
    ),
    "inline projection": (
        "SELECT stream_id, version, n FROM remarks",
        lambda store: [(s, v, event.n) for s, v, event in _events(store) if isinstance(event, Noted | Amended)],
    ),
    "projected documents": (
        "SELECT type, id, json_array_elements(body->'marks') FROM documents WHERE type IN ('SeatHistory', 'TallyCopy')",
        lambda store: [row for stream, _, event in _events(store) for row in _projected(stream, event)],
    ),
    "sent": (f"SELECT {_NUMBER} FROM queued", _values("sent")),
    "broadcasts that missed their subscriber": (
        "SELECT queue FROM queued WHERE envelope LIKE '%Bulletin%' AND queue <> 'other.broadcast'",
        lambda store: [],
    ),
    "scheduled": (f"SELECT {_NUMBER} FROM scheduled WHERE subscriber IS NULL", _values("scheduled")),
    "timeouts": (f"SELECT {_NUMBER} FROM scheduled WHERE subscriber IS NOT NULL", _values("timeouts")),
    "sagas": (
        "SELECT d.id, body->'marks' AS marks, d.completed_at IS NOT NULL AS ended, s.completed_at IS NOT NULL "
        "FROM documents d LEFT JOIN sagas s ON (s.saga, s.id) = (d.type, d.id) WHERE type = 'Errand'",
        lambda store: [(errand, marks, ended, ended) for errand, (marks, ended) in instances(store).items()],
    ),
    "own rows": ("SELECT n FROM own_rows", _values("own rows")),
    "documents": (
        "SELECT id, revision, body FROM documents WHERE type = 'Card'",
        lambda store: [(id, card.revision, msgspec.to_builtins(card)) for id, card in cards(store).items()],
    ),
    "rejections": (
        "SELECT message_id, status FROM rejections",
        lambda store: [(fact.key, fact.value) for fact in store.rows("rejections")],
    ),
    "dead letters": ("SELECT message_type, error FROM dead_letters", lambda store: []),
}
_ALL = "SELECT " + ", ".join(f"(SELECT json_agg(t) FROM ({query}) t)" for query, _ in TABLES.values())


async def stored(db):
    rows = [json.loads(rows or "[]") for rows in await db.fetchrow(_ALL)]
    return {name: _counted(row.values() for row in table) for name, table in zip(TABLES, rows, strict=True)}


def modelled(store):
    return {name: _counted(rows(store)) for name, (_, rows) in TABLES.items()}


def differences(actual, expected):
    lines = []
    for name in TABLES:
        lines += [f"{name}: has {row}" for row in (actual[name] - expected[name]).elements()]
        lines += [f"{name}: lacks {row}" for row in (expected[name] - actual[name]).elements()]
    return lines


async def sent_in_order(db):
    return [int(n) for (n,) in await db.fetch(f"SELECT {_NUMBER} FROM queued ORDER BY id")]


def _counted(rows):
    return Counter(json.dumps(list(row), sort_keys=True) for row in rows)
