"""What a command stores, and what it reads among the old versions of its stream's row."""

import uuid

import asyncpg
import pytest

from tests.support.bank import count
from tests.support.ledger import append, ledger


async def test_a_command_stores_its_id_only_with_its_event_and_nothing_for_a_log_with_no_reader(service, db):
    made, id = ledger(service), str(uuid.uuid4())
    async with made.client() as bus:
        await bus.invoke(made.code.Add(str(uuid.uuid4()), 1), message_id=id)
    [(record,)] = await db.fetch("SELECT record FROM inbox WHERE record IS NOT NULL")
    assert id not in record and len(record) <= 100
    assert await db.fetchval("SELECT causation_id FROM events") == id
    assert await count(db, "unpositioned_events") == 0


@pytest.mark.parametrize(("streams", "passes"), [(1, 2), (10, 1)])
async def test_a_command_goes_through_the_old_versions_less_than_four_times(
    service, postgres_url, schema, streams, passes
):
    """The passes that stay are the primary key's check of a new entry and, in a small group, the upsert's search."""
    made = ledger(service)
    db = await asyncpg.connect(postgres_url, server_settings={"search_path": schema})

    async def buffers(work):
        read = "SELECT pg_stat_get_xact_blocks_fetched('streams'::regclass)"
        before = await db.fetchval(read)
        await work
        return await db.fetchval(read) - before

    async def add(bus):
        async with bus.session(db) as session:
            for n in range(streams):
                stream = await session.events.fetch_for_writing(made.code.Counter, f"s-{n}")
                stream.append(made.code.Added(1))
            await session.save_changes()

    try:
        async with made.client() as bus:
            # Nothing can remove the versions that an open transaction has made, just as if vacuum were held back.
            await db.execute("BEGIN; TRUNCATE streams")
            for n in range(streams):
                await append(bus, f"s-{n}", made.code.Added(1), connection=db)
            await db.execute("INSERT INTO streams (id, version) SELECT n, 1 FROM generate_series(1, 200) n")
            await db.execute("UPDATE streams SET version = version;" * 100)
            await db.execute("SET LOCAL enable_seqscan = off")
            one_search = await buffers(db.fetch("SELECT version FROM streams WHERE id = 's-0'"))
            command = await buffers(add(bus))
            assert await db.fetchval("SELECT count(*) FROM streams WHERE version = 2") == streams
            await db.execute("ROLLBACK")
    finally:
        await db.close()
    assert one_search > 50 and command / streams < (passes + 0.75) * one_search
