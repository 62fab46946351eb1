"""The SQL of projections into documents."""

from collections.abc import Sequence

from bus.errors import ConfigurationException
from bus.model.document_rows import PROJECTED, DocumentRow
from bus.postgres.statements import Statements, Untimed, quoted
from bus.text.unicode import excerpt

_LIVE = "{schema}.documents"
_REBUILT = "pg_temp.rebuilt_documents"
_SAVED = f"notes IS DISTINCT FROM '{PROJECTED}'"
"""No event could bring such a document back, so a projection never replaces or deletes it."""
_GLANCE = 1000


class TableShelf:
    """The documents that everybody reads or, while `rebuilding`, the copy that only this transaction has."""

    def __init__(self, db: Statements, *, rebuilding: bool = False) -> None:
        self._db = db
        self._table = _REBUILT if rebuilding else _LIVE

    async def fill(self, rows: Sequence[DocumentRow]) -> None:
        sql = f"""SELECT w.place, d.* FROM unnest($2::text[]) WITH ORDINALITY w (id, place),
            LATERAL (
                SELECT revision, body::text, {_SAVED} FROM {self._table} WHERE type = $1 AND id = w.id OFFSET 0
            ) d"""
        for place, revision, body, is_saved in await self._db.fetch(sql, rows[0].type, [row.id for row in rows]):
            if is_saved:
                raise _would_replace(self._db, rows[0].type, rows[place - 1].id)
            rows[place - 1].revision, rows[place - 1].body = revision, body

    async def store(self, rows: Sequence[DocumentRow]) -> None:
        sql = f"""INSERT INTO {self._table} (type, id, revision, body, notes)
            SELECT $1, id, revision, body::json, '{PROJECTED}'
            FROM unnest($2::text[], $3::bigint[], $4::text[]) r (id, revision, body)
            ON CONFLICT (type, id) DO UPDATE SET revision = excluded.revision, body = excluded.body,
                stamp = excluded.stamp, updated_at = excluded.updated_at
            RETURNING id, {_SAVED}"""
        if rows:
            columns = zip(*((row.id, row.revision, row.body) for row in rows), strict=True)
            for id, is_saved in await self._db.fetch(sql, rows[0].type, *columns):
                if is_saved:  # By older code, since `fill`.
                    raise _would_replace(self._db, rows[0].type, id)


async def refuse_saved(db: Statements, name: str, *, at_a_glance: bool = False) -> None:
    """Raises if a document of this name was saved rather than built.

    A glance costs the same however many there are. It is enough when a class has just become a projection.
    """
    sql = f"SELECT id FROM (SELECT id, notes FROM {_LIVE} WHERE type = $1 LIMIT $2) d WHERE {_SAVED} LIMIT 1"
    for id in await db.column(sql, name, _GLANCE if at_a_glance else None):
        raise _would_replace(db, name, id)


def _would_replace(db: Statements, name: str, id: str) -> ConfigurationException:
    literal = name.replace("'", "''")
    return ConfigurationException(
        f"{name} is a projection, and would replace documents of that name which it did not build, such as "
        f"{excerpt(id)}. To keep them, give the projection another name. To give them up, stop the code that saves "
        f"""them, run `DELETE FROM {quoted(db.schema)}.documents WHERE type = '{literal}' AND {_SAVED}`, """
        f"and then `bus rebuild {name}`."
    )


async def clear(db: Untimed, name: str) -> None:
    await db.fetch(f"DELETE FROM {_LIVE} WHERE type = $1 AND NOT {_SAVED}", name)
    await refuse_saved(db, name)


async def create_copy(db: Untimed) -> None:
    await db.fetch(
        """CREATE TEMPORARY TABLE rebuilt_documents (
            type text COLLATE "C", id text COLLATE "C", revision bigint, body json,
            stamp bigint, updated_at timestamptz, notes text, PRIMARY KEY (type, id)
        ) ON COMMIT DROP"""
    )


async def switch_to_copy(db: Untimed, name: str) -> None:
    """Only what differs is written. A revision never goes back, or a cache could take the new state for an old one."""
    await db.fetch(f"ANALYZE {_REBUILT}")
    sql = f"""DELETE FROM {_LIVE} d
        WHERE type = $1 AND NOT {_SAVED} AND NOT EXISTS (SELECT FROM {_REBUILT} r WHERE r.id = d.id)"""
    await db.fetch(sql, name)
    sql = f"""INSERT INTO {_LIVE} (type, id, revision, body, notes)
        SELECT r.type, r.id, greatest(r.revision, d.revision + 1), r.body, r.notes
        FROM {_REBUILT} r LEFT JOIN {_LIVE} d ON d.type = $1 AND d.id = r.id
        WHERE d.body::text IS DISTINCT FROM r.body::text
        ON CONFLICT (type, id) DO UPDATE SET revision = excluded.revision, body = excluded.body,
            stamp = excluded.stamp, updated_at = excluded.updated_at"""
    await db.fetch(sql, name)
    await refuse_saved(db, name)  # Last, so that one which older code has saved meanwhile undoes the switch.


async def passed_over(db: Untimed, checkpoint: str, names: list[str]) -> list[str]:
    """Of the stored names that an async projection takes, those with events that it went past before it took them."""
    sql = """SELECT n FROM unnest($2::text[]) n, {schema}.checkpoints c WHERE c.name = $1 AND CASE
        WHEN c.position = 0 OR EXISTS (SELECT FROM {schema}.indexes WHERE name = 'async ' || $1 || ' (of ' || n || ')')
        THEN false ELSE EXISTS (
            SELECT FROM {schema}.event_log l JOIN {schema}.events e USING (stream_id, version)
            WHERE l.position <= c.position AND e.type = n
        ) END"""
    return await db.column(sql, checkpoint, names)


async def note_taken(db: Statements, checkpoint: str, names: list[str]) -> None:
    """Record the names that it takes, and no others. The rows list no event types, since no writer has to keep them."""
    sql = """WITH taken AS (SELECT 'async ' || $1 || ' (of ' || n || ')' AS name FROM unnest($2::text[]) n), gone AS (
        DELETE FROM {schema}.indexes
        WHERE starts_with(name, 'async ' || $1 || ' (of ') AND name NOT IN (SELECT name FROM taken)
    ) INSERT INTO {schema}.indexes SELECT name, '{}', true FROM taken ON CONFLICT (name) DO NOTHING"""
    await db.fetch(sql, checkpoint, names)
