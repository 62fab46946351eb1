"""Schemas for tests. Migrating one costs more than most tests do, so a migrated one is emptied and used again."""

import asyncio
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import asyncpg

from bus.postgres.schema import migration_script

# A catalog row gets a new xmin whenever what it describes is altered.
_SHAPE = """WITH ours AS (SELECT oid, xmin FROM pg_class WHERE relnamespace = '{schema}'::regnamespace)
    SELECT array_agg(x::text ORDER BY x::text) FROM (
        SELECT xmin FROM ours
        UNION ALL SELECT xmin FROM pg_namespace WHERE nspname = '{schema}'
        UNION ALL SELECT xmin FROM pg_proc WHERE pronamespace = '{schema}'::regnamespace
        UNION ALL SELECT xmin FROM pg_type WHERE typnamespace = '{schema}'::regnamespace
        UNION ALL SELECT xmin FROM pg_attribute WHERE attrelid = ANY (ARRAY(SELECT oid FROM ours))
        UNION ALL SELECT xmin FROM pg_trigger WHERE tgrelid = ANY (ARRAY(SELECT oid FROM ours))
        UNION ALL SELECT xmin FROM pg_constraint WHERE conrelid = ANY (ARRAY(SELECT oid FROM ours))
        UNION ALL SELECT xmin FROM {schema}.migrations
    ) rows (x)"""
_RELATIONS = """SELECT oid::regclass::text, relkind::text, pg_total_relation_size(oid) FROM pg_class
    WHERE relnamespace = $1::text::regnamespace AND relkind IN ('r', 'S') AND relname <> 'migrations'"""
_LARGEST = 3_000_000


def new_name():
    return f"test_{uuid.uuid4().hex[:16]}"


class Schemas:
    """It has a thread and a loop of its own, so that it serves sync and async tests alike."""

    def __init__(self, url):
        self._url = url
        self._thread, self._runner = ThreadPoolExecutor(1), asyncio.Runner()
        self._db = self._spare = self._shape = None

    def migrated(self):
        """A schema as its migrations leave it. Give it back with `release`."""
        if self._spare is None:
            self._run(self._migrate, new_name())
        return self._spare

    def release(self, schema):
        self._run(self._release, schema)

    def close(self):
        if self._spare is not None:
            self._run(self._drop, self._spare)
        if self._db is not None:
            self._run(lambda: self._db.close())
        self._thread.submit(self._runner.close).result()
        self._thread.shutdown()

    def _run(self, work, *arguments):
        async def connected():
            if self._db is None or self._db.is_closed():
                self._db = await asyncpg.connect(self._url, statement_cache_size=0)
            while True:
                # A statement of a process that was just killed may still run, and take its locks in another order.
                with suppress(asyncpg.DeadlockDetectedError):
                    return await work(*arguments)

        self._thread.submit(self._runner.run, asyncio.wait_for(connected(), 60)).result()

    async def _migrate(self, schema):
        await self._db.execute(migration_script(schema))
        self._spare, self._shape = schema, await self._db.fetchval(_SHAPE.format(schema=schema))

    async def _release(self, schema):
        if schema == self._spare:
            self._spare = None
            if await self._emptied(schema):
                self._spare = schema
                return
        await self._drop(schema)

    async def _emptied(self, schema):
        """False if the test has left more than a few rows."""
        try:
            if await self._db.fetchval(_SHAPE.format(schema=schema)) != self._shape:
                return False
            relations = await self._db.fetch(_RELATIONS, schema)
        except (asyncpg.InvalidSchemaNameError, asyncpg.UndefinedTableError):
            return False
        if sum(size for *_, size in relations) > _LARGEST:
            return False
        tables = [name for name, kind, _ in relations if kind == "r"]
        steps = [f"LOCK {', '.join(tables)}"]  # It waits for the last commit of a process that was killed.
        steps += [f"DELETE FROM {name}" for name in tables]
        steps += [f"SELECT setval('{name}', 1, false)" for name, kind, _ in relations if kind == "S"]
        await self._db.execute("; ".join(steps))
        return True

    async def _drop(self, schema):
        await self._db.execute(f"DROP SCHEMA IF EXISTS {schema} CASCADE")
