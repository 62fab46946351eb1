"""Finding, reading, replaying and discarding dead letters."""

import asyncio
import struct
from collections.abc import AsyncIterator, Iterable, Iterator
from datetime import datetime
from time import monotonic
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from bus.model.envelope import Envelope
from bus.model.unit import message_key
from bus.postgres.database import Database
from bus.postgres.envelopes import from_columns
from bus.postgres.tables.status import BIGINT_MAX, PAGE_BYTES
from bus.text.redact import hiding_credentials, masked_headers, redact
from bus.text.unicode import storable

_BATCH = 1000
_PACE = 0.05
"""A replay at a rate queues this many seconds' worth at once."""
_LISTED_BYTES = 4 * 1024 * 1024
_COLUMNS = "id, failed_at, message_id, message_type, queue, subscriber, attempts, error_type, error"
# One condition for all, so that a replay or a discard takes what was listed and counted.
_MATCHING = """{schema}.dead_letters WHERE id <= $10 AND replay_to <> ALL ($11::text[])
    AND ($1::bigint[] IS NULL OR id = ANY ($1)) AND ($2::bytea IS NULL OR message_key = $2)
    AND ($3::text IS NULL OR message_type = $3) AND ($4::text IS NULL OR subscriber = $4)
    AND ($5::text IS NULL OR queue = $5)
    AND ($6::text IS NULL OR strpos(lower(error_type || ': ' || error), lower($6)) > 0)
    AND ($7::text IS NULL OR error_type = $7)
    AND ($8::timestamptz IS NULL OR failed_at >= $8) AND ($9::timestamptz IS NULL OR failed_at < $9)"""


class LetterFilter(Struct, frozen=True, kw_only=True):
    """A dead letter must meet every condition that is not None, so the empty filter matches all."""

    ids: tuple[int, ...] | None = None
    message_id: str | None = None
    message_type: str | None = None
    handler: str | None = None
    queue: str | None = None
    error: str | None = None
    """Part of "error_type: error", in either case."""
    error_type: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    up_to: int | None = None
    """The highest id. It keeps what has failed since a count out of the replay or discard that follows."""
    not_for: tuple[str, ...] = ()
    """The local queues of the services whose letters are left out."""

    def arguments(self, up_to: int = BIGINT_MAX) -> list[Any]:
        texts = (self.message_type, self.handler, self.queue, self.error, self.error_type)
        return [
            None if self.ids is None else [id for id in self.ids if 0 < id <= BIGINT_MAX],
            None if self.message_id is None else message_key(self.message_id),
            *(None if text is None else storable(text, 4000) for text in texts),
            self.since,
            self.until,
            max(0, min(up_to, BIGINT_MAX, BIGINT_MAX if self.up_to is None else self.up_to)),
            self.not_for,
        ]


class Letter(Struct, frozen=True):
    id: int
    failed_at: datetime
    message_id: str
    message_type: str
    queue: str | None
    handler: str | None
    """None if it failed before a handler was chosen."""
    attempts: int
    error_type: str
    error: str


class WholeLetter(Letter, frozen=True):
    traceback: str | None
    envelope: Envelope
    """With the body's original bytes, but its credentials masked. A replay takes the stored one."""


class LetterGroup(Struct, frozen=True):
    message_type: str
    error_type: str
    count: int
    last_id: int


async def list_letters(
    database: Database, wanted: LetterFilter, *, before: int | None = None, limit: int = 100
) -> list[Letter]:
    """Newest first. For the next page, give the last id as `before`."""
    arguments = wanted.arguments(BIGINT_MAX if before is None else before - 1)
    sql = f"SELECT {_COLUMNS}, envelope FROM {_MATCHING} ORDER BY id DESC LIMIT $12"
    return [_letter(row) for row in await database.fetch(sql, *arguments, limit)]


async def letter_pages(
    database: Database, wanted: LetterFilter, *, before: int | None = None, most: int | None = None, size: int = _BATCH
) -> AsyncIterator[list[Letter]]:
    """Newest first, in pages of up to `size`. Long errors and headers shorten a page."""
    sql = f"""SELECT {_COLUMNS}, envelope FROM (
        SELECT *, sum(bytes) OVER (ORDER BY id DESC) - bytes AS bytes_before FROM (
            SELECT {_COLUMNS}, envelope, octet_length(envelope::text) + octet_length(error) AS bytes
            FROM {_MATCHING} ORDER BY id DESC LIMIT $12
        ) page
    ) sized WHERE bytes_before < $13 ORDER BY id DESC"""
    up_to, left = BIGINT_MAX if before is None else before - 1, BIGINT_MAX if most is None else most
    while left and (rows := await database.fetch(sql, *wanted.arguments(up_to), min(size, left), _LISTED_BYTES)):
        yield [_letter(row) for row in rows]
        up_to, left = rows[-1]["id"] - 1, left - len(rows)


def _letter(row: Any) -> Letter:
    return replace(Letter(*row[:-1]), error=without_credentials(row["error"], row["envelope"]))


def without_credentials(error: str, envelope: str) -> str:
    """An error may quote its message's headers, and older workers stored it as it was."""
    with hiding_credentials(from_columns(envelope, b"").headers):
        return redact(error)


async def count_letters(database: Database, wanted: LetterFilter) -> list[LetterGroup]:
    """How many match, by message and exception, the commonest first."""
    sql = f"SELECT message_type, error_type, count(*), max(id) FROM {_MATCHING} GROUP BY 1, 2 ORDER BY 3 DESC, 1, 2"
    return [LetterGroup(*row) for row in await database.fetch(sql, *wanted.arguments())]


async def read_letter(database: Database, id: int) -> WholeLetter | None:
    if 0 < id <= BIGINT_MAX:
        sql = f"SELECT {_COLUMNS}, traceback, envelope, body FROM {{schema}}.dead_letters WHERE id = $1"
        for row in await database.fetch(sql, id):
            envelope = from_columns(row["envelope"], row["body"])
            texts = [text and without_credentials(text, row["envelope"]) for text in (row["error"], row["traceback"])]
            fields: list[Any] = [*row[:-4], *texts, replace(envelope, headers=masked_headers(envelope.headers))]
            return WholeLetter(*fields)
    return None


async def replay_letters(database: Database, wanted: LetterFilter, interval: float = 0) -> int:
    """Queue each again for the handler that failed, in the order that they arrived, `interval` seconds apart."""
    return await _take(database, wanted, replay=True, interval=interval)


async def discard_letters(database: Database, wanted: LetterFilter) -> int:
    return await _take(database, wanted, replay=False)


async def _take(database: Database, wanted: LetterFilter, *, replay: bool, interval: float = 0) -> int:
    # Listed once, so that a replayed message which fails again does not go round for ever. A letter goes before those
    # that its worker received later but stored sooner. Otherwise the ids decide, so no two clocks are compared.
    # The list comes packed, at 12 bytes for each letter: as rows, a million would take 150 MB.
    sql = f"""SELECT string_agg(int8send(id) || int4send(size), ''::bytea ORDER BY place, received_at, id) FROM (
        SELECT id, octet_length(body) AS size, received_at, CASE WHEN received_at IS NULL THEN id ELSE
            min(id) OVER (PARTITION BY node ORDER BY received_at DESC NULLS LAST) END AS place FROM {_MATCHING}
    ) letters"""
    letters = struct.iter_unpack("!qi", await database.value(sql, *wanted.arguments()) or b"")
    sql = f"""WITH taken AS (
        DELETE FROM {{schema}}.dead_letters
        WHERE id = ANY (ARRAY(SELECT id FROM {_MATCHING} AND id = ANY ($12) ORDER BY id FOR UPDATE))
        RETURNING id, replay_to, subscriber, envelope, body
    ), replayed AS (
        INSERT INTO {{schema}}.queued (queue, subscriber, envelope, body)
        SELECT replay_to, subscriber, envelope, body FROM taken WHERE $13 ORDER BY array_position($12, id)
    ) SELECT count(*) FROM taken"""
    total, next_at = 0, 0.0
    for ids in _batches(letters, min(max(int(_PACE / interval), 1), _BATCH) if interval else _BATCH):
        await asyncio.sleep(max(next_at - monotonic(), 0))
        began = monotonic()
        total += (count := await database.value(sql, *wanted.arguments(), ids, replay))
        next_at = began + count * interval  # Time that was lost is not made up in a burst.
        if replay:
            await database.wake_workers()
    return total


def _batches(letters: Iterable[Any], most: int) -> Iterator[list[int]]:
    ids: list[int] = []
    filled = 0
    for id, size in letters:
        ids.append(id)
        if (filled := filled + size) >= PAGE_BYTES or len(ids) == most:
            yield ids
            ids, filled = [], 0
    if ids:
        yield ids
