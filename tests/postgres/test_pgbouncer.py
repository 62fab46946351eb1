"""Workers behind a real PgBouncer in transaction mode."""

import asyncio
from datetime import timedelta

import asyncpg
import pytest

from bus import ConfigurationException
from tests.support.rig import MIXED, adds
from tests.support.servers_postgres import PgBouncer
from tests.support.tallies import Add, AddLocked, Fail


@pytest.fixture
def pooler(own_postgres):
    # Round robin gives each transaction another server connection, which shows up any session state.
    with PgBouncer(own_postgres.url, {"default_pool_size": 8, "server_round_robin": 1}) as server:
        yield server


async def jit_of_a_session(url):
    connection = await asyncpg.connect(url, statement_cache_size=0)
    try:
        return await connection.fetchval("SELECT current_setting('jit') FROM pg_sleep(0.05)")
    finally:
        await connection.close()


async def test_two_workers_share_the_work_and_outlive_the_pooler(rig, broker, own_postgres, pooler):
    postgres = {"url": pooler.url, "pool_size": 3}
    rig = rig(database=own_postgres.url, broker=broker, postgres=postgres, listen={"prefetch": 20})
    workers = [rig.service.spawn(), rig.service.spawn()]
    for worker in workers:
        await worker.ready()
    gate = rig.gate()
    commands = [AddLocked("held", -1, gate.path), *adds(160, streams=40, kinds=MIXED)]
    await rig.send([*commands, Fail("t", 1000, rig.gate().path)])
    await gate.reached()
    await rig.has(40, "events", or_more=True)
    assert await rig.count("pg_stat_activity WHERE query ILIKE 'LISTEN%'") == 0

    await asyncio.to_thread(pooler.restart)
    gate.open()

    commands += [Add("invoked", 1), Add("scheduled", 2)]
    async with rig.service.client() as bus:
        await bus.invoke(commands[-2])
        await bus.schedule(commands[-1], delay=timedelta(milliseconds=50))
    await rig.completed(commands, dead=1)
    async with asyncio.TaskGroup() as group:  # As many at once as the pooler has sessions.
        probes = [group.create_task(jit_of_a_session(pooler.url)) for _ in range(8)]
    assert {probe.result() for probe in probes} == {"on"}
    assert [await worker.stop() for worker in workers] == [0, 0]
    assert not any(worker.logged("A worker stopped answering") for worker in workers)
    assert not any("failed; retrying" in worker.output for worker in workers)


async def test_another_default_isolation_is_refused_with_the_fix(rig, own_postgres):
    rig = rig(database=own_postgres.url, broker=None)
    await rig.fetch("CREATE ROLE pooled SUPERUSER LOGIN")
    await rig.fetch("ALTER ROLE pooled SET default_transaction_isolation = 'repeatable read'")
    refusal = pytest.raises(ConfigurationException, match="REPEATABLE READ.*ALTER ROLE")
    with PgBouncer(own_postgres.url.replace("postgres@", "pooled@")) as pooler, refusal:
        await rig.variant(postgres={"url": pooler.url}).client().__aenter__()
