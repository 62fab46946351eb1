"""One-off scheduled messages and stored retries, for an operator to find, cancel or send now."""

from datetime import datetime
from typing import Any

import msgspec
from msgspec import Struct

from bus.model.sender import Sender, stamp_prefix
from bus.model.unit import message_key
from bus.postgres.database import Database
from bus.postgres.envelopes import STAMP, from_columns
from bus.postgres.statements import Statements
from bus.postgres.tables.status import BIGINT_MAX
from bus.text.unicode import storable

_BATCH = 1000
# A saga's timeout names its handler too, but has a token, as all that a commit schedules has.
_IS_RETRY = "(subscriber IS NOT NULL AND token IS NULL)"
# One condition for all, so that a cancellation takes what was listed. A message has a row for each of its routes,
# and the id of any stands for them all.
_MATCHING = f"""{{schema}}.scheduled WHERE ($1::bigint[] IS NULL OR id = ANY (ARRAY(
        SELECT same.id FROM {{schema}}.scheduled named JOIN {{schema}}.scheduled same USING (message_key)
        WHERE named.id = ANY ($1) AND (same.id = named.id OR same.token = named.token)
    ))) AND ($2::bytea IS NULL OR message_key = $2) AND ($3::text IS NULL OR {{schema}}.type_in(envelope) = $3)
    AND ({_IS_RETRY} OR NOT $4) AND split_part({STAMP}, ' ', 1) <> ALL ($5::text[])"""


class ScheduledFilter(Struct, frozen=True, kw_only=True):
    ids: tuple[int, ...] | None = None
    message_id: str | None = None
    message_type: str | None = None
    retries: bool = False
    """Only those."""
    not_of: tuple[str, ...] = ()
    """The services whose messages are left out."""

    def arguments(self) -> list[Any]:
        return [
            None if self.ids is None else [id for id in self.ids if 0 < id <= BIGINT_MAX],
            None if self.message_id is None else message_key(self.message_id),
            None if self.message_type is None else msgspec.json.encode(storable(self.message_type, 4000)).decode(),
            self.retries,
            [stamp_prefix(service).rstrip() for service in self.not_of],
        ]


class Scheduled(Struct, frozen=True):
    id: int
    due_at: datetime
    message_id: str
    message_type: str
    destination: str
    service: str | None
    """The one that stored it, if it says."""
    handler: str | None
    """Set for a retry, and for a saga's timeout."""
    attempts: int
    is_retry: bool


async def list_scheduled(
    db: Statements, wanted: ScheduledFilter, *, after: tuple[datetime, int] | None = None, limit: int
) -> list[Scheduled]:
    """The soonest first. For the next page, give the last one's time and id as `after`."""
    sql = f"""SELECT id, due_at, destination, {STAMP}, subscriber, envelope, {_IS_RETRY} FROM {_MATCHING}
        AND (due_at, id) > (coalesce($6::timestamptz, '-infinity'), $7) ORDER BY due_at, id LIMIT $8"""
    rows, found = await db.fetch(sql, *wanted.arguments(), *(after or (None, 0)), limit), []
    for id, due_at, destination, stamp, handler, properties, is_retry in rows:
        envelope, service = from_columns(properties, b""), Sender.parse(stamp).service if stamp else None
        names = envelope.message_id, envelope.message_type
        found.append(Scheduled(id, due_at, *names, destination, service, handler, envelope.attempts, is_retry))
    return found


async def count_scheduled(db: Statements, wanted: ScheduledFilter) -> int:
    return int(await db.value(f"SELECT count(*) FROM {_MATCHING}", *wanted.arguments()))


async def cancel_scheduled(database: Database, wanted: ScheduledFilter) -> int:
    return await _change(database, wanted, "DELETE FROM {schema}.scheduled")


async def run_scheduled(database: Database, wanted: ScheduledFilter) -> int:
    """Make them due. The workers then move them as they would have later."""
    count = await _change(database, wanted, "UPDATE {schema}.scheduled SET due_at = least(due_at, now())")
    await database.wake_workers()
    return count


async def _change(db: Statements, wanted: ScheduledFilter, statement: str) -> int:
    if wanted.ids:  # Spelt out first, since a row that one batch has deleted no longer leads to its other routes.
        wanted = ScheduledFilter(ids=tuple(await db.column(f"SELECT id FROM {_MATCHING}", *wanted.arguments())))
    # Only those that are there now, or a retry that fails at once would go round for ever.
    end = await db.value("SELECT coalesce(max(id), 0) FROM {schema}.scheduled")
    sql = f"""WITH chosen AS (
        SELECT id FROM {_MATCHING} AND id > $6 AND id <= $7 ORDER BY id LIMIT $8
    ), changed AS (
        {statement} WHERE id = ANY (ARRAY(SELECT id FROM chosen)) RETURNING 1
    ) SELECT (SELECT max(id) FROM chosen), count(*) FROM changed"""
    total = 0
    last: int | None = 0
    while last is not None:
        [(last, count)] = await db.fetch(sql, *wanted.arguments(), last, end, _BATCH)
        total += count
    return total
