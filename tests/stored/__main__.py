"""`python -m tests.stored` writes the dump for today's storage format, with rows in every table."""

import asyncio
import subprocess
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import asyncpg

from bus import Archived
from bus.postgres.schema import migrations
from tests.stored import desk, library
from tests.stored.library import Chore, Lend, Shelve
from tests.support.proxy import TcpProxy
from tests.support.servers_postgres import PostgresServer
from tests.support.service import Service
from tests.support.waiting import eventually

FOR_EVER = "36500d"


async def fill(url, folder, dead_broker):
    modules = [library.__name__, desk.__name__]
    service = Service(
        folder,
        {
            "service": {"name": "library", "handlers": modules, "deduplication_window": FOR_EVER},
            "postgres": {"url": url, "schema": "stored"},
            "rabbitmq": {"url": dead_broker},
            "route": [{"message": "Remind", "queue": "stored.reminders"}],
        },
    )
    db = await asyncpg.connect(url, server_settings={"search_path": "stored"})
    async with service.worker() as bus:
        await bus.invoke(Shelve("book-1", "978-1", "Ünïcode \0 'quoted'"))
        await bus.invoke(Shelve("book-2", "978-2", "Withdrawn"))
        await bus.invoke(Lend("978-1", "ann"), message_id="first-loan")
        await bus.send(Lend("no such book", "cy"))
        for name in ("dead", "retried"):
            await bus.send(Chore(name), headers={"note": name})
        await bus.schedule(Chore("scheduled"), at=datetime(2200, 1, 1, tzinfo=UTC))
        await bus.invoke(desk.Enrol("ann", "Ünïtown"))
        await bus.send(desk.Reserve("r-1", "bo"))
        for reader in ("ann", "bo"):
            await bus.send(desk.PostLetter(reader))
        settled = """SELECT NOT EXISTS (SELECT FROM queued) AND EXISTS (SELECT FROM loan_list)
            AND EXISTS (SELECT FROM recurring) AND (SELECT count(*) FROM set_aside) = 2"""
        await eventually(lambda: db.fetchval(settled))
    async with service.client() as bus:
        await bus.invoke(Lend("978-1", "bo"))
        await bus.send(Chore("queued"))
        async with bus.session() as session:
            session.events.append("book-2", Archived("worn out"))
            await session.save_changes()
    # As a killed worker leaves it, and with nothing of the machine that made it.
    await db.execute("""
        INSERT INTO nodes VALUES (gen_random_uuid(), 'library', true, 'worker-1', NULL, now() - interval '1 hour');
        UPDATE readers SET node = (SELECT id FROM nodes);
        INSERT INTO loans SELECT id, 1, gen_random_uuid(), '', 0 FROM nodes;
        INSERT INTO broadcast_subscribers VALUES ('Shelved', 'catalogue', NULL);
        UPDATE throttles SET node = (SELECT id FROM nodes);
        UPDATE queued SET owner = (SELECT id FROM nodes);
        UPDATE dead_letters SET traceback = 'ValueError';
        UPDATE outbox SET error = NULL;
    """)
    await db.close()


with PostgresServer() as server, tempfile.TemporaryDirectory() as folder, TcpProxy() as broker:
    broker.refuse()
    asyncio.run(fill(server.url, Path(folder), broker.url("amqp://guest:guest@127.0.0.1:1/")))
    options = ["--schema=stored", "--column-inserts", "--no-owner", "--no-privileges"]
    dump = subprocess.run([server.bin / "pg_dump", *options, server.url], capture_output=True, check=True, text=True)
with Path(__file__).with_name(f"format-{len(migrations())}.sql").open("x") as file:
    file.writelines(line for line in dump.stdout.splitlines(keepends=True) if not line.startswith("\\"))
