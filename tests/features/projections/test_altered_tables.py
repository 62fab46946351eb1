"""A projection's table may be altered under its prepared statements."""

import asyncpg
import pytest

from bus import UnavailableException
from tests.planning.programs import program
from tests.support.bank import Credited, Opened, append
from tests.support.waiting import eventually

SOURCE = """
import asyncpg
def handle(command: Do): ...
@projection(Lifecycle.{})
class Amounts:
    async def setup(self, connection: asyncpg.Connection):
        await connection.execute("CREATE TABLE IF NOT EXISTS amounts (a integer)")
    async def reset(self): ...
    async def apply(self, event: Credited, connection: asyncpg.Connection):
        await connection.fetch("INSERT INTO amounts VALUES ($1) RETURNING {}", event.amount)
"""


async def test_an_async_projection_resumes_after_a_column_is_widened(service, db):
    async with program(service, SOURCE.format("ASYNC", "1")).worker() as bus:
        await append(bus, "s", Opened(), Credited(1))
        await eventually(lambda: db.fetchval("SELECT to_regclass('amounts') IS NOT NULL"))
        await eventually(lambda: db.fetchval("SELECT count(*) FROM amounts"))
        await db.execute("ALTER TABLE amounts ALTER a TYPE bigint")
        await append(bus, "s", Credited(2**40))
        await eventually(lambda: db.fetchval("SELECT max(a) = 2 ^ 40 FROM amounts"))


async def test_a_callers_transaction_is_told_to_try_again(service, db):
    async with program(service, SOURCE.format("INLINE", "*")).client() as bus:

        async def credit(amount):
            async with db.transaction(), bus.session(connection=db) as session:
                session.events.append("s", Credited(amount))
                await session.save_changes()

        await append(bus, "s", Opened())
        await credit(1)
        await db.execute("ALTER TABLE amounts ADD COLUMN b integer")
        with pytest.raises(UnavailableException, match="Amounts has just been altered.*Try again"):
            await credit(2)
        await credit(2)
        await db.execute("ALTER TABLE amounts ALTER a TYPE bigint")
        with pytest.raises(asyncpg.DataError):
            await credit(2**40)
        await credit(2**40)
    assert await db.fetchval("SELECT array_agg(a ORDER BY a) FROM amounts") == [1, 2, 2**40]
