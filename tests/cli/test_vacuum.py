"""The log, the metric, `bus status` and the console name whatever holds back vacuum."""

import json

import asyncpg
import pytest
from structlog.testing import capture_logs

from bus.console.alerts import _in_postgres
from bus.postgres.tables import vacuum
from bus.postgres.tables.status import status
from bus.worker.gauges import Gauges
from bus.worker.worker import Worker
from tests.support.waiting import eventually

LITTER = """INSERT INTO natural_keys SELECT 'a', n, 's' FROM generate_series(1, 12000) n; DELETE FROM natural_keys"""


@pytest.fixture
async def connect(own_postgres, schema):
    made = []

    async def connect():
        made.append(await asyncpg.connect(own_postgres.url, server_settings={"search_path": schema}))
        return made[-1]

    yield connect
    for connection in made:
        await connection.close()


async def test_a_session_that_holds_back_vacuum_is_named_until_it_ends(
    service, own_postgres, connect, cli, monkeypatch
):
    made = service(["tests.support.tallies"], postgres={"url": own_postgres.url})
    monkeypatch.setattr("bus.worker.vacuum._INTERVAL", 0.1)

    def logged(event):
        return [line for line in lines if line["event"].startswith(event)]

    with capture_logs() as lines:
        async with Worker(made.client()) as worker:
            database, watch = worker.node.database, worker.maintenance.vacuum
            holder, writer = await connect(), await connect()
            await holder.execute("BEGIN; SELECT pg_current_xact_id()")
            who = f"the session with pid {holder.get_server_pid()}"
            assert await vacuum.oldest_holder(database) is None  # There are no dead rows to speak of yet.

            await writer.execute(LITTER)
            await writer.close()  # A backend reports its counts as it exits.

            async def is_found():
                return (found := await vacuum.oldest_holder(database)) and found.who == who

            await eventually(is_found)
            monkeypatch.setattr(vacuum, "LONG", 3600)
            assert (await status(database)).vacuum_held_back is None
            monkeypatch.setattr(vacuum, "LONG", 0.1)
            await eventually(lambda: [line for line in logged("Vacuum is held back") if line["by"] == who])
            await (gauges := Gauges(worker.node, lambda: True, watch))._ask_postgres()
            [(seconds, _)] = gauges._readings()["bus.vacuum.held_back"]
            assert seconds >= 0.1
            assert any(who in alert.text for alert in _in_postgres(await status(database)))

            lines.clear()
            monkeypatch.setattr(vacuum, "LONG", 3600)
            await holder.execute("ROLLBACK")
            await eventually(lambda: logged("Vacuum can go on"))

    monkeypatch.setattr(vacuum, "LONG", 0)
    await holder.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    await (writer := await connect()).execute(LITTER)
    await writer.close()
    await eventually(lambda: f"Vacuum is held back by {who}" in cli(made, "status").out)
    assert json.loads(cli(made, "status", "--json").out)["vacuum_held_back"]["who"] == who
