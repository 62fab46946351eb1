"""What a finished run has left in its tables and queues, read with nothing of the product's."""

import json
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.chaos.checkouts import STREAMS, Checkouts

BACKLOG = """
    SELECT (SELECT count(*) FROM outbox) AS outbox, (SELECT count(*) FROM queued) AS queued,
           (SELECT count(*) FROM scheduled) AS scheduled, (SELECT count(*) FROM set_aside) AS set_aside,
           (SELECT count(*) FROM unpositioned_events) + (SELECT coalesce(max(position), 0) FROM event_log)
               - (SELECT coalesce(min(position), 0) FROM checkpoints) AS "the async projection's way"
"""
_DOCUMENTS = "SELECT id, (data->'total')::bigint, (data->'events')::bigint FROM documents WHERE type = "
_VIEWS = {
    "inline snapshot": "SELECT stream_id, (state->>'balance')::bigint, version FROM snapshots",
    "async projection": "SELECT id, total, CASE WHEN in_order THEN events END FROM balances",
    "inline projection": "SELECT id, total, events FROM locked_debits",
}
DOCUMENT_VIEWS = {
    "inline documents": _DOCUMENTS + "'Branch'",
    "async documents": _DOCUMENTS + "'Statement'",
}
_TILLS = "SELECT id, revision, body->'takings' FROM documents WHERE type = 'Till'"


class Entry(NamedTuple):
    """An event of any type."""

    stream: str
    version: int
    type: str
    command: str
    attempt: str
    amount: int = 0
    balance: int = 0
    show: str = ""
    seat: int = 0

    @property
    def change(self):
        return self.amount if self.type == "Credited" else -self.amount


@dataclass
class Evidence:
    commands: dict
    """What the broker confirmed: by message id, the type and the body."""
    entries: list
    """Every event, by stream and version."""
    versions: dict
    views: dict
    """By the name of a snapshot or projection, what it holds for each stream: the balance and the event count."""
    journal: list
    """Command, attempt, account and amount, for each row that a handler wrote with its own SQL."""
    tills: dict
    """By id, each document's revision, and the command and attempt of each deposit in it."""
    receipts: list
    """Message id, command and attempt, for each outgoing message, in order of arrival."""
    dead_letters: list
    backlog: dict
    places: dict
    """By message id, where its first sending came, and whether that one is sure to have reached the queue."""
    checkouts: Checkouts
    ticks: list = field(default_factory=list)
    """The time that each run of the recurring message was due, in seconds since 1970."""
    ticking: range = range(0)
    """The seconds in which the workers had its schedule."""


async def views(db, queries):
    return {name: {row[0]: tuple(row[1:]) for row in await db.fetch(query)} for name, query in queries.items()}


async def gather(db, commands, places, receipts, queue_depths, checkouts):
    """Call it once the workers have stopped, when the broker has taken back whatever they held."""
    events = await db.fetch(
        "SELECT stream_id, version, type, data FROM events WHERE stream_id !~ $1 ORDER BY stream_id, version", STREAMS
    )
    has_documents = await db.fetchval("SELECT to_regclass('documents') IS NOT NULL")  # An older release has none.
    tills = await db.fetch(_TILLS) if has_documents else []
    return Evidence(
        commands,
        [Entry(*event[:3], **json.loads(event["data"])) for event in events],
        dict(await db.fetch("SELECT id, version FROM streams WHERE id !~ $1", STREAMS)),
        await views(db, _VIEWS),
        [tuple(row) for row in await db.fetch("SELECT command, attempt, account, amount FROM journal")],
        {id: (revision, json.loads(takings)) for id, revision, takings in tills},
        receipts,
        await db.fetch("SELECT message_id, error_type, error FROM dead_letters"),
        {**queue_depths, **await db.fetchrow(BACKLOG)},
        places,
        checkouts,
    )
