"""The table of messages that are set aside, and their way back into their queue."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from bus.model.envelope import Envelope
from bus.model.saga_headers import SAGA_TIMEOUT
from bus.postgres.envelopes import to_columns
from bus.postgres.statements import Statements

_OF_LINE = "(service, handler, queue) = ($1, $2, $3)"
_LOOKED_AT = 10_000
_TICKET = """'{"ticket":[' || to_json($2::text)::text || ','"""
_MAY_GO = f"""(cardinality($4::text[]) = 0 OR strpos(envelope, '"{SAGA_TIMEOUT}":') = 0 OR (
    id < ALL (ARRAY(
        SELECT head.id FROM unnest($4::text[]) q, LATERAL (
            SELECT id FROM {{schema}}.set_aside WHERE (service, handler, queue) = ($1, $2, q) ORDER BY id LIMIT 1
        ) head
    )) AND NOT lanes::text[] && ARRAY(
        SELECT unnest(string_to_array(substring(substr(envelope, length({_TICKET})) FROM '\\[([0-9,]*)]'), ','))
        FROM {{schema}}.queued WHERE id < 0 AND queue = ANY ($4) AND starts_with(envelope, {_TICKET})
    )
))"""
"""A saga's timeout lets the queues in $4 go first: their earlier messages, and any for its instance that are released.

Otherwise a payment that came in time, and was held by the pause, would find that its saga had given up on it.
"""


class Line(NamedTuple):
    """One handler's messages from one queue."""

    service: str
    handler: str
    queue: str


class Entry(NamedTuple):
    place: int | None
    """Its id, if it has been in the table before."""
    subscriber: str
    lanes: list[int]
    is_tried: bool
    envelope: Envelope


class Waiting(NamedTuple):
    place: int
    lanes: list[int]
    is_tried: bool


class Ticket(msgspec.Struct, array_like=True):
    """What a message carries back into its queue. The token shows which release of the line it belongs to.

    In the row it ends with the message's lanes, which only SQL reads.
    """

    handler: str
    place: int
    token: int
    follows_recovery: bool


class _Ticketed(msgspec.Struct):
    ticket: Ticket | None = None


def ticket_in(properties: str) -> Ticket | None:
    return msgspec.json.decode(properties, type=_Ticketed).ticket


async def add(db: Statements, line: Line, entries: Sequence[Entry]) -> list[int]:
    """Returns each one's place. It waits for the standby even if all are there already, as after a cancelled wait."""
    sql = """WITH given AS (
        SELECT * FROM unnest($4::bigint[], $5::text[], $6::text[], $7::boolean[], $8::text[], $9::bytea[])
        WITH ORDINALITY g (id, subscriber, lanes, is_tried, envelope, body, number)
    ), returning_ones AS (
        INSERT INTO {schema}.set_aside (service, handler, queue, id, subscriber, lanes, is_tried, envelope, body)
        SELECT $1, $2, $3, id, subscriber, lanes::integer[], is_tried, envelope, body FROM given WHERE id IS NOT NULL
        ON CONFLICT DO NOTHING
    ), new_ones AS (
        INSERT INTO {schema}.set_aside (service, handler, queue, subscriber, lanes, is_tried, envelope, body)
        SELECT $1, $2, $3, subscriber, lanes::integer[], is_tried, envelope, body FROM given WHERE id IS NULL
        ORDER BY number RETURNING id
    ) SELECT ARRAY(SELECT id FROM new_ones ORDER BY id), {schema}.await_standby()"""
    rows = [
        (e.place, e.subscriber, "{" + ",".join(map(str, e.lanes)) + "}", e.is_tried, *to_columns(e.envelope))
        for e in entries
    ]
    new = iter(await db.value(sql, *line, *zip(*rows, strict=True)))
    return [next(new) if entry.place is None else entry.place for entry in entries]


async def remove(db: Statements, line: Line, places: list[int]) -> None:
    await db.fetch(f"DELETE FROM {{schema}}.set_aside WHERE {_OF_LINE} AND id = ANY ($4)", *line, places)


async def first(db: Statements, line: Line, ahead: Sequence[str]) -> list[Waiting]:
    """`ahead` are the queues that the line's timeouts wait for."""
    sql = f"""SELECT id, lanes, is_tried FROM {{schema}}.set_aside WHERE {_OF_LINE} AND {_MAY_GO}
        ORDER BY id LIMIT {_LOOKED_AT}"""
    return [Waiting(*row) for row in await db.fetch(sql, *line, ahead)]


async def release(
    db: Statements, line: Line, term: int | None, token: int, most: int, start: int = 0, ahead: Sequence[str] = ()
) -> int:
    """Move up to `most` into the queue, from the place `start` on. Returns how many.

    Their ids there are negative, so that any reader takes them ahead of the queue's later messages. A reader whose
    `term` is over moves none: its successor would not know of them, and might let later ones go first.
    """
    sql = f"""WITH taken AS (
        DELETE FROM {{schema}}.set_aside WHERE {_OF_LINE} AND id = ANY (ARRAY(
            SELECT id FROM {{schema}}.set_aside WHERE {_OF_LINE} AND id >= $6 AND {_MAY_GO} AND EXISTS (
                SELECT FROM {{schema}}.readers r WHERE (r.service, r.queue, r.term) = ($1, $3, $7) FOR SHARE
            ) ORDER BY id LIMIT $5 FOR UPDATE
        )) RETURNING *
    ), moved AS (
        INSERT INTO {{schema}}.queued (id, queue, subscriber, envelope, body) OVERRIDING SYSTEM VALUE
        SELECT nextval('{{schema}}.outbox_ids') - (1::bigint << 62), queue, subscriber,
               {_TICKET} || id || ',' || $8::bigint || ',' || follows_recovery || ',' || to_json(lanes)::text || '],'
               || substr(envelope, 2), body
        FROM (SELECT * FROM taken ORDER BY id) t RETURNING 1
    ) SELECT count(*) FROM moved"""
    return int(await db.value(sql, *line, ahead, most, start, term, token))


async def released(db: Statements, line: Line) -> int:
    """How many are back in the queue, and unfinished."""
    sql = f"SELECT count(*) FROM {{schema}}.queued WHERE id < 0 AND queue = $1 AND starts_with(envelope, {_TICKET})"
    return int(await db.value(sql, line.queue, line.handler))


async def has_stored(db: Statements, line: Line) -> bool:
    return bool(await db.value(f"SELECT EXISTS (SELECT FROM {{schema}}.set_aside WHERE {_OF_LINE})", *line))


async def has_any(db: Statements, service: str, handler: str) -> bool:
    """Whether any of a handler's messages is set aside, or released and unfinished."""
    sql = f"""SELECT EXISTS (SELECT FROM {{schema}}.set_aside WHERE (service, handler) = ($1, $2))
        OR EXISTS (SELECT FROM {{schema}}.queued WHERE id < 0 AND starts_with(envelope, {_TICKET}))"""
    return bool(await db.value(sql, service, handler))


async def adopt(db: Statements, line: Line, queue: str) -> None:
    """If no worker reads the line's queue in order any more, move some of its messages to that of `queue`."""
    sql = f"""UPDATE {{schema}}.set_aside SET queue = $4 WHERE {_OF_LINE} AND id = ANY (ARRAY(
        SELECT id FROM {{schema}}.set_aside WHERE {_OF_LINE} ORDER BY id LIMIT {_LOOKED_AT}
    )) AND NOT EXISTS (SELECT FROM {{schema}}.nodes n WHERE n.service = $1 AND $3 = ANY (n.queues))"""
    await db.fetch(sql, *line, queue)
