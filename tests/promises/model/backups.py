"""Copies of a whole schema, which can be put back under running buses."""

_LIVE = ["nodes"]
"""Left alone: it says which processes run, and a heartbeat writes to it at any moment."""

_COLUMNS = """
SELECT c.oid::regclass::text, string_agg(quote_ident(a.attname), ', ' ORDER BY a.attnum)
FROM pg_class c
JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped AND a.attgenerated = ''
WHERE c.relnamespace = current_schema()::regnamespace AND c.relkind = 'r' AND c.relname <> ALL ($1) GROUP BY c.oid
"""
_SEQUENCES = """
SELECT oid::regclass::text FROM pg_class WHERE relnamespace = current_schema()::regnamespace AND relkind = 'S'
"""


class Backups:
    """Sequences go back too, as in a real restore, so a later event takes a lost one's number and version."""

    def __init__(self, db, tables, sequences):
        self._db, self._tables, self._sequences = db, tables, sequences

    @classmethod
    async def of(cls, db):
        return cls(db, dict(await db.fetch(_COLUMNS, _LIVE)), [name for (name,) in await db.fetch(_SEQUENCES)])

    async def take(self):
        rows = [f"ARRAY(SELECT ROW(t.*)::text FROM {table} t)" for table in self._tables]
        numbers = [f"(SELECT (last_value, is_called) FROM {sequence})" for sequence in self._sequences]
        return tuple(await self._db.fetchrow("SELECT " + ", ".join(rows + numbers)))

    async def restore(self, backup):
        rows, numbers = backup[: len(self._tables)], backup[len(self._tables) :]
        inserts = [
            f"INSERT INTO {table} ({columns}) OVERRIDING SYSTEM VALUE "
            f"SELECT {columns} FROM unnest(${place}::text[]::{table}[])"
            for place, (table, columns) in enumerate(self._tables.items(), 1)
        ]
        rewinds = [f"setval('{name}', {n}, {used})" for name, (n, used) in zip(self._sequences, numbers, strict=True)]
        async with self._db.transaction():
            await self._db.execute("SET LOCAL session_replication_role = replica")  # A real restore fires no trigger.
            await self._db.execute(_as_one(f"DELETE FROM {table}" for table in self._tables))
            await self._db.execute(_as_one(inserts), *rows)
            await self._db.execute("SELECT " + ", ".join(rewinds))


def _as_one(statements):
    """Foreign keys are checked at the end of a statement, so within one the order of the tables is free."""
    return "WITH " + ", ".join(f"s{n} AS ({statement})" for n, statement in enumerate(statements)) + " SELECT 1"
