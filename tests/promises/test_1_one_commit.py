"""Promise 1: all that a message does commits together, or none of it."""

from tests.promises.attempts import Swallow
from tests.support.rig import MIXED, adds
from tests.support.tallies import AddAndLinger
from tests.support.waiting import eventually


async def test_a_swallowed_sql_error_fails_the_attempt(run, db, schema):
    assert await run(Swallow(f"{schema}.own")) == []
    assert "SQL error was caught" in await db.fetchval("SELECT error FROM dead_letters")
    assert await db.fetchval("SELECT count(*) FROM own") == 0
    assert await db.fetchval("SELECT count(*) FROM inbox WHERE record IS NOT NULL") == 0


async def test_a_kill_after_the_commit_and_before_the_ack_and_the_publish(rig):
    rig = rig(out={"declare": False})  # With its queue missing, the notice cannot leave yet.
    gate, first = rig.gate(), await rig.service.start()
    await rig.send(commands := [AddAndLinger("t", 1, gate.path)])
    await gate.reached()
    first.kill()
    assert (await rig.count("events"), await rig.count("outbox")) == (1, 1)

    rig.amqp.declare(rig.out)
    second = await rig.service.start()

    await eventually(lambda: second.logged("Ignored a duplicate"))
    await rig.completed(commands)
    assert len(gate.arrivals) == 1


async def test_a_database_that_defaults_to_serializable_works(rig, own_postgres):
    rig = rig(database=own_postgres.url, postgres={"url": own_postgres.url.replace("postgres@", "strict@")})
    await rig.fetch("CREATE ROLE strict SUPERUSER LOGIN")
    await rig.fetch("ALTER ROLE strict SET default_transaction_isolation = serializable")
    async with rig.service.worker():
        await rig.send(commands := adds(8, streams=2, kinds=MIXED))
        await rig.completed(commands, in_order=True)
