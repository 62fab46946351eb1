"""What every earlier release stored opens, whole, with today's code."""

import json
from decimal import Decimal
from pathlib import Path
from urllib.parse import urlsplit

import asyncpg
import pytest

from bus import DuplicateNaturalKeyException, StreamArchivedException
from bus.postgres.schema import migrations
from tests.stored import desk, library
from tests.stored.library import Book, CountLoans, Lend, Lent, Shelve, Shelved
from tests.support.bank import append, history
from tests.support.schemas import new_name
from tests.support.waiting import eventually

DUMPS = sorted((Path(__file__).parents[1] / "stored").glob("format-*.sql"))
WITH_DESK = [dump for dump in DUMPS if int(dump.stem.removeprefix("format-")) >= 18]
TITLE = "Ünïcode \0 'quoted'"
DEFINITIONS = """
    SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = 'stored'::regnamespace
    UNION ALL SELECT indexdef FROM pg_indexes WHERE schemaname = 'stored'
    UNION ALL SELECT (relname, reloptions, attname, atttypid::regtype, attnotnull, attcollation::regcollation)::text
    FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
    WHERE relnamespace = 'stored'::regnamespace AND attnum > 0 AND NOT attisdropped AND relname <> 'loan_list'
"""


@pytest.fixture(params=DUMPS, ids=lambda dump: dump.stem)
async def restored(request, postgres_url, db):
    """The URL of a database of its own, and a connection to it."""
    name = new_name()
    url = urlsplit(postgres_url)._replace(path=f"/{name}").geturl()
    await db.execute(f"CREATE DATABASE {name} TEMPLATE template0")
    connection = await asyncpg.connect(url)
    await connection.execute(request.param.read_text())
    await connection.execute("RESET ALL; SET search_path = stored")
    yield url, connection
    await connection.close()
    await db.execute(f"DROP DATABASE {name} WITH (FORCE)")


def library_on(service, url, *more, **sections):
    return service(
        [library.__name__, *more], service={"name": "library"}, postgres={"url": url, "schema": "stored"}, **sections
    )


def test_todays_format_has_a_dump():
    assert f"format-{len(migrations())}.sql" in [dump.name for dump in DUMPS], "Run `python -m tests.stored`"


async def test_a_dump_uses_every_table_and_migrates_to_what_a_fresh_schema_is(restored, service):
    url, db = restored
    for (table,) in await db.fetch("SELECT tablename FROM pg_tables WHERE schemaname = 'stored'"):
        assert await db.fetchval(f"SELECT count(*) FROM {table}"), table
    async with library_on(service, url, desk.__name__).client():
        migrated = sorted(text for (text,) in await db.fetch(DEFINITIONS))
    await db.execute("DROP SCHEMA stored CASCADE")
    async with library_on(service, url, desk.__name__).client():  # It adds the indexes of the document classes.
        pass
    assert migrated == sorted(text for (text,) in await db.fetch(DEFINITIONS)), "A released migration was edited"


async def test_a_worker_carries_on_from_a_dump(restored, service, rabbitmq_url, amqp, queue_name, monkeypatch):
    url, db = restored
    monkeypatch.setattr(library, "mended", True)
    monkeypatch.setattr(library, "chores", [])
    amqp.declare(reminders := queue_name())
    await db.execute("UPDATE outbox SET destination = replace(destination, 'stored.reminders', $1)", reminders)
    await db.execute("UPDATE scheduled SET due_at = now() WHERE envelope NOT LIKE '%Lapse%'")
    made = library_on(service, url, rabbitmq={"url": rabbitmq_url}, route=[{"message": "Remind", "queue": reminders}])

    async with made.worker() as bus:
        assert await history(bus, "book-1") == [Shelved("978-1", TITLE), Lent("ann"), Lent("bo")]
        assert await bus.invoke(Lend("978-1", "ann"), message_id="first-loan") == Book("978-1", TITLE, 1)
        assert await bus.invoke(Lend("978-1", "ann")) == Book("978-1", TITLE, 3)
        assert await bus.invoke(CountLoans("ann")) == 2
        with pytest.raises(DuplicateNaturalKeyException):
            await bus.invoke(Shelve("book-3", "978-1", "Again"))
        with pytest.raises(StreamArchivedException):
            await append(bus, "book-2", Lent("ann"))
        assert await made.spawn("dead-letters", "replay", "--all").exited() == 0
        await eventually(lambda: len(library.chores) == 4 and len(amqp.received(reminders)) == 3)
        await eventually(lambda: db.fetchval("SELECT count(*) >= 3 FROM loan_list"))

    expected = [("dead", 1, "dead"), ("queued", 1, None), ("retried", 2, "retried"), ("scheduled", 1, None)]
    assert sorted(library.chores) == expected
    assert sorted(body["reader"] for _, body in amqp.received(reminders)) == ["ann", "ann", "bo"]
    assert [reader for (reader,) in await db.fetch("SELECT reader FROM loan_list")] == ["ann", "bo", "ann"]
    trace = made.spawn("trace", "first-loan", "--json")
    assert await trace.exited() == 0 and "Remind" in json.dumps(json.loads(trace.output))


@pytest.mark.parametrize("restored", WITH_DESK, ids=lambda dump: dump.stem, indirect=True)
async def test_documents_sagas_ticks_and_pauses_carry_on_from_a_dump(restored, service, monkeypatch):
    url, db = restored
    monkeypatch.setattr(desk, "mended", True)
    monkeypatch.setattr(desk, "done", [])
    await db.execute("""
        UPDATE scheduled SET due_at = now() WHERE envelope LIKE '%Lapse%';
        UPDATE recurring SET done_until = '2020-01-01Z', next_due = '2020-02-29Z';
    """)
    async with library_on(service, url, desk.__name__).worker() as bus:
        async with bus.session() as session:
            page = await session.documents.find(desk.Member, where={"town": "Ünïtown"})
        assert page.items == [desk.Member("ann", "Ünïtown", Decimal("1.50"), 1)]
        await eventually(lambda: len(desk.done) >= 4)

    assert sorted(desk.done) == ["lapsed for bo", "posted to ann", "posted to bo", "stock taken"]
    assert desk.done.index("posted to ann") < desk.done.index("posted to bo")
