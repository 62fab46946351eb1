"""The table of schedules. Each change names the revision that it was decided on, so of two rivals one holds."""

from collections.abc import Hashable
from datetime import datetime
from uuid import UUID

from msgspec import Struct

from bus.errors import BusException
from bus.features.recurring.declare import Recurring
from bus.features.recurring.timetable import stored_timetable
from bus.model.unit import Write
from bus.postgres.statements import Statements

_COLUMNS = """r.service, r.name, r.names, r.revision, r.definition, r.definitions, r.has_ended, r.done_until,
    r.next_due, r.seen_at, r.asked_at, r.last_due, r.last_id,
    coalesce({schema}.outcome_of(r.service, r.last_key), r.last_outcome)"""
_UNCHANGED = "service = $1 AND name = $2 AND revision = $3"


class Series(Struct, frozen=True):
    """A row. The migration describes the columns."""

    service: str
    name: str
    names: list[str]
    revision: int
    definition: str
    definitions: list[str]
    has_ended: bool
    done_until: datetime
    next_due: datetime
    seen_at: datetime
    asked_at: datetime | None
    last_due: datetime | None
    last_id: str | None
    last_outcome: str | None

    def yields_to(self, definition: str) -> bool:
        """The one that first appeared later wins. Who started last would not do: an old worker can restart."""
        return definition not in self.definitions[: self.definitions.index(self.definition)]


class Schedule(Struct, frozen=True):
    """A row, for an operator."""

    service: str
    name: str
    schedule: str
    zone: str
    missed: str
    next_due: datetime
    overdue: float
    """Seconds, or 0."""
    is_asked_for: bool
    last_due: datetime | None
    last_message_id: str | None
    last_outcome: str | None


class Overtaken(BusException):
    """Another worker, or an operator, has changed the row meanwhile."""


class Tick(Write, frozen=True):
    """Moves a schedule on, in the commit that stores its messages."""

    kind = "tick"

    service: str
    name: str
    revision: int
    done_until: datetime
    next_due: datetime
    seen_at: datetime
    last_due: datetime | None = None
    last_id: str | None = None
    last_key: str | None = None

    def identity(self) -> Hashable:
        return self.name

    def locks(self) -> list[str]:
        return [f"tick:{self.service}:{self.name}"]

    @classmethod
    def refusal(cls, subject: str) -> Exception:
        return Overtaken(subject)


async def look(db: Statements, service: str, node: UUID) -> tuple[datetime, bool, list[Series]]:
    """The server's time, whether this is the service's only worker, and the service's schedules."""
    sql = f"""SELECT now(), NOT EXISTS (SELECT FROM {{schema}}.nodes WHERE service = $1 AND is_worker AND id <> $2),
        ARRAY(SELECT ({_COLUMNS}) FROM {{schema}}.recurring r WHERE service = $1)"""
    [(now, is_alone, rows)] = await db.fetch(sql, service, node)
    return now, is_alone, [Series(*row) for row in rows]


async def begin(db: Statements, service: str, each: Recurring, now: datetime) -> None:
    sql = """INSERT INTO {schema}.recurring (
        service, name, names, definition, definitions, done_until, seen_at, next_due
    ) VALUES ($1, $2, ARRAY[$2], $3, ARRAY[$3], $4, $4, $5) ON CONFLICT DO NOTHING"""
    await db.fetch(sql, service, each.name, each.definition, now, each.timetable.after(now))


async def _change(db: Statements, row: Series, changes: str, *arguments: object) -> bool:
    sql = f"UPDATE {{schema}}.recurring SET revision = DEFAULT, {changes} WHERE {_UNCHANGED} RETURNING 1"
    return bool(await db.fetch(sql, row.service, row.name, row.revision, *arguments))


async def redefine(db: Statements, row: Series, each: Recurring, done_until: datetime, now: datetime) -> bool:
    known = list(dict.fromkeys([*row.definitions, each.definition]))
    changes = "definition = $4, definitions = $5, done_until = $6, next_due = $7, seen_at = $8, has_ended = false"
    return await _change(db, row, changes, each.definition, known, done_until, each.timetable.after(done_until), now)


async def rename(db: Statements, row: Series, name: str) -> None:
    await _change(db, row, "name = $4, names = $5", name, list(dict.fromkeys([*row.names, name])))


async def note_seen(db: Statements, row: Series, now: datetime, next_due: datetime) -> None:
    """It also keeps the last tick's outcome, which the inbox may forget before a monthly schedule's next tick."""
    changes = """seen_at = $4, done_until = greatest(done_until, $4), next_due = $5,
        last_outcome = coalesce(nullif($6, 'retrying'), last_outcome)"""
    await _change(db, row, changes, now, next_due, row.last_outcome)


async def end(db: Statements, row: Series) -> bool:
    return await _change(db, row, "has_ended = true, asked_at = NULL")


async def forget(db: Statements, row: Series) -> None:
    await db.fetch(f"DELETE FROM {{schema}}.recurring WHERE {_UNCHANGED}", row.service, row.name, row.revision)


async def _running(db: Statements, service: str | None) -> list[tuple[datetime, Series]]:
    sql = f"""SELECT now(), {_COLUMNS} FROM {{schema}}.recurring r
        WHERE NOT has_ended AND service = coalesce($1, service) ORDER BY service, name"""
    return [(now, Series(*row)) for now, *row in await db.fetch(sql, service)]


async def list_schedules(db: Statements, service: str | None) -> list[Schedule]:
    """With None, every service's."""
    found = []
    for now, row in await _running(db, service):
        schedule, zone, missed = row.definition.split("|")
        timing = row.next_due, max((now - row.next_due).total_seconds(), 0), row.asked_at is not None
        last = row.last_due, row.last_id, row.last_outcome
        found.append(Schedule(row.service, row.name, schedule, zone, missed, *timing, *last))
    return found


async def ask_for_tick(db: Statements, schedule: Schedule) -> None:
    """A worker sends it within a second. Asking again before then changes nothing."""
    sql = """UPDATE {schema}.recurring SET revision = DEFAULT, asked_at = now()
        WHERE service = $1 AND name = $2 AND asked_at IS NULL"""
    await db.fetch(sql, schedule.service, schedule.name)


async def cancel_tick(db: Statements, schedule: Schedule) -> datetime | None:
    """Pass over its `next_due`, and any other that is overdue. Returns the new next, or None if that one has gone."""
    while True:
        rows = [(now, row) for now, row in await _running(db, schedule.service) if row.name == schedule.name]
        if not rows or rows[0][1].next_due != schedule.next_due:
            return None
        [(now, row)] = rows
        text, zone, _ = row.definition.split("|")
        following = stored_timetable(text, zone).after(done := max(row.next_due, now))
        if await _change(db, row, "done_until = $4, next_due = $5", done, following):
            return following
