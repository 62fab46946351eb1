"""Starting on a database that is empty, behind, ahead or somebody else's."""

import asyncio

import pytest

from bus import ConfigurationException
from bus.model.indexes import Index
from bus.postgres.schema import migration_script, migrations
from bus.postgres.tables.indexes import declare_indexes
from tests.support.rig import adds
from tests.support.tallies import Added


async def test_eight_processes_start_on_an_empty_database(rig):
    rig = rig()
    blocker = await rig.connect()
    # The migration's own lock, held until all eight have seen the empty database.
    await blocker.execute("SELECT pg_advisory_lock(hashtextextended($1::text || ' migrations', 0))", rig.schema)
    workers = [rig.service.spawn() for _ in range(8)]
    await rig.has(8, f"pg_stat_activity WHERE {blocker.get_server_pid()} = ANY (pg_blocking_pids(pid))", timeout=100)
    await blocker.close()

    for worker in workers:
        await worker.ready()

    assert sum(len(worker.logged("Migrated the database")) for worker in workers) == 1
    assert await rig.count("migrations") == len(migrations())
    await rig.send(commands := adds(16, streams=16))
    await rig.completed(commands)


async def test_a_newer_schema_is_refused_unless_it_allows_older_code(rig):
    rig = rig(broker=None)
    await rig.send(commands := adds(1))
    await rig.fetch("INSERT INTO migrations VALUES (999, 'future', 999)")

    refused = rig.service.spawn()
    assert await refused.exited() != 0
    assert "Upgrade durable-bus" in refused.output and "Traceback" not in refused.output

    await rig.fetch("UPDATE migrations SET needs_code = $1 WHERE version = 999", len(migrations()))
    async with rig.service.worker():
        await rig.completed(commands)


@pytest.mark.parametrize(
    "table",
    [
        "events (id int)",
        "migrations (id int)",
        "migrations (version int)",
    ],
)
async def test_somebody_elses_schema_is_refused_and_left_alone(rig, table):
    rig = rig(broker=None)
    await rig.fetch(f"CREATE SCHEMA {rig.schema}")
    await rig.fetch(f"CREATE TABLE {table}")
    with pytest.raises(ConfigurationException, match="not the bus's.*postgres.schema"):
        await rig.service.worker().__aenter__()
    assert await rig.count(f"pg_tables WHERE schemaname = '{rig.schema}'") == 1


async def test_a_new_index_does_not_miss_an_append_that_is_not_yet_committed(rig):
    rig = rig(broker=None, postgres={"lock_timeout": 60})
    async with rig.service.client() as bus:
        older = await rig.connect()
        async with older.transaction(), bus.session(connection=older) as session:
            session.events.append("t", Added(1))
            await session.save_changes()
            indexes = [Index(name, "tags", Added, (name,)) for name in ("Added", "Unused")]
            declaring = asyncio.create_task(declare_indexes(bus._node.database, indexes))
            await rig.has(2, "indexes")
        await older.close()
        assert await declaring == ["Added"]

        widened = Index("Unused", "tags", Added, ("Unused", "Added"))
        assert await declare_indexes(bus._node.database, [widened]) == ["Unused"]


async def test_a_schema_that_is_behind_is_refused_when_migrating_is_off(rig):
    with pytest.raises(ConfigurationException, match="Run `bus migrate`"):
        await rig(broker=None, postgres={"migrate": False}).service.worker().__aenter__()


async def test_a_migration_that_waits_for_an_open_transaction_lets_other_writers_by(rig, monkeypatch):
    rig = rig(broker=None)
    holder, writer = await rig.connect(), await rig.connect()
    released = migrations()[:4]
    with monkeypatch.context() as patch:
        patch.setattr("bus.postgres.schema.migrations", lambda: released)
        await holder.execute(migration_script(rig.schema))
    write = f'DELETE FROM "{rig.schema}".scheduled'
    async with holder.transaction():
        await holder.execute(write)
        worker = rig.service.spawn()
        await rig.has(1, f"pg_stat_activity WHERE {holder.get_server_pid()} = ANY (pg_blocking_pids(pid))")
        assert await writer.execute(write, timeout=20) == "DELETE 0"
    await worker.ready()
    assert await rig.count("migrations") == len(migrations())
