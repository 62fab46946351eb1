"""What an operator has for an outage: the console's page, the gauges, the shipped policies and a slow replay."""

import asyncio
import contextlib
import tomllib

import httpx
import pytest
from msgspec import Struct

from bus.console.server import serving_ops
from bus.testing import Harness
from bus.worker import gauges
from bus.worker.worker import Worker
from tests.support.bank import count
from tests.support.service import ROOT
from tests.support.waiting import eventually

calls = []
PAUSE = [{"exception": "ConnectionError", "then": "pause"}]


class Ship(Struct):
    error: str = ""


class ShipHandler:
    def handle(self, command: Ship) -> None:
        calls.append(command)
        if command.error:
            raise ConnectionResetError(command.error)


async def test_the_console_and_the_gauges_show_pauses_and_the_console_makes_and_ends_them(service, db, monkeypatch):
    monkeypatch.setattr(gauges, "_INTERVAL", 0.05)
    worker = Worker(service(ops={"port": 0, "console": True}, on_error=PAUSE).client())
    async with contextlib.AsyncExitStack() as exits:
        url = await exits.enter_async_context(serving_ops(worker))
        await exits.enter_async_context(worker)
        http = await exits.enter_async_context(httpx.AsyncClient(base_url=url, trust_env=False, timeout=30))

        async def shows(path, *parts):
            text = (await http.get(path)).raise_for_status().text
            assert all(part in text for part in parts) and "<script>" not in text
            return True

        async def gauge_is(name, value, *labels):
            lines = (await http.get("/metrics")).text.splitlines()
            found = [line for line in lines if line.startswith(name) and float(line.split()[-1])]
            assert [float(line.split()[-1]) for line in found] == [value] * bool(value)
            return all(label in found[0] for label in labels)

        async def post(action, target, **options):
            return (await http.post(f"/pauses/{action}", data={"target": target}, **options)).status_code

        await shows("/pauses", "Nothing is paused", 'value="handler ShipHandler"', 'value="queue test (local)"')
        assert [await post("pause", "handler Nobody"), await post("resume", "handler ShipHandler")] == [404, 404]
        assert await post("pause", "handler ShipHandler", headers={"Origin": "http://elsewhere.example"}) == 403
        assert await count(db, "pauses") == 0

        assert await post("pause", "handler ShipHandler") == 303
        await worker.intake.dispatcher.pausing.sync()
        for _ in range(2):
            await worker.bus.send(Ship())
        await eventually(lambda: gauge_is("bus_set_aside", 2, 'bus_handler="ShipHandler"'))
        await eventually(lambda: gauge_is("bus_paused", 1, 'bus_cause="operator"', 'bus_name="ShipHandler"'))
        await shows("/pauses", "Paused by an operator", "the oldest for")
        assert not calls

        assert await post("resume", "handler ShipHandler") == 303
        await eventually(lambda: len(calls) == 2)
        await eventually(lambda: gauge_is("bus_paused", 0))
        await eventually(lambda: gauge_is("bus_set_aside", 0))

        await worker.bus.send(Ship("<script>"))
        await eventually(lambda: gauge_is("bus_paused", 1, 'bus_cause="error"'))
        await shows("/pauses", "ConnectionResetError: &lt;script&gt;", "Next try in")
        await eventually(lambda: shows("/", "The handler ShipHandler is paused by an error"))


@pytest.mark.parametrize("path", ["config.toml", "bus/cli/template/config.toml.txt"])
async def test_the_shipped_policies_pause_on_a_connection_error(service, db, path):
    shipped = (ROOT / path).read_text()
    policies = tomllib.loads(shipped[shipped.index("[[on_error]]") :])["on_error"]
    async with service(on_error=policies).worker() as bus:
        await bus.send(Ship("down"))
        await eventually(lambda: count(db, "pauses WHERE error = 'ConnectionResetError: down'"))
    assert await count(db, "dead_letters") == 0


async def test_the_test_kit_raises_each_error_and_pauses_nothing(service, postgres_url):
    async with Harness(service(on_error=PAUSE).config, postgres_url=postgres_url) as harness:
        for error in ("first", "second"):
            with pytest.raises(ConnectionError, match=error):
                await harness.send(Ship(error))
        await harness.send(Ship())
        assert calls == [Ship("first"), Ship("second"), Ship()]


async def test_a_replay_keeps_to_its_rate_and_its_order(service, db, cli):
    async with (made := service()).worker() as bus:
        for n in range(6):
            await bus.send(Ship("down"), message_id=str(n))
            await eventually(lambda n=n: count(db, f"dead_letters WHERE message_id = '{n}'"))
    for wrong in ("fast", "0/s"):
        ran = await asyncio.to_thread(cli, made, "dead-letters", "replay", "--all", "--rate", wrong, code=2)
        assert '"100/s"' in ran.err
    await db.execute("ALTER TABLE queued ADD replayed_at timestamptz DEFAULT clock_timestamp()")
    began = await db.fetchval("SELECT clock_timestamp()")

    ran = await asyncio.to_thread(cli, made, "dead-letters", "replay", "--all", "--rate", "5/s", "--json")

    assert (ran.json["count"], await count(db, "dead_letters")) == (6, 0)
    rows = await db.fetch("SELECT envelope::json ->> 'message_id', replayed_at FROM queued ORDER BY id")
    assert [id for id, _ in rows] == list("012345")
    assert all((at - began).total_seconds() >= 0.2 * int(id) for id, at in rows)


async def test_a_saga_pauses_as_a_whole_and_its_throttle_holds_whichever_method_runs(service, db):
    source = """
        from pathlib import Path
        from typing import Self
        from msgspec import Struct
        from bus import Completed, saga, throttle
        class Step(Struct):
            job_id: str
        class End(Struct):
            job_id: str
        @saga(by="job_id")
        class Job(Struct):
            job_id: str
            steps: int = 1
            @classmethod
            def start(cls, message: Step) -> Self:
                return cls(message.job_id)
            @throttle(concurrency=1)
            def handle(self, message: Step) -> None:
                if not Path(__file__).with_name("mended").exists():
                    raise ConnectionError
                self.steps += 1
            def handle_end(self, message: End) -> Completed:
                assert self.steps == 3
                return Completed()
    """
    async with (made := service(source=source, on_error=PAUSE)).worker() as bus:
        for name in ("Step", "Step", "Step", "End"):
            await bus.send(bus._application.message_named(name)("j"))
        await eventually(lambda: count(db, "(SELECT FROM set_aside OFFSET 2) s"))
        assert await eventually(lambda: db.fetchval("SELECT name FROM pauses")) == "Job"
        assert await count(db, "throttles") == 1
        (made.folder / "mended").touch()
        await db.execute("UPDATE pauses SET probe_at = now()")
        await eventually(lambda: count(db, "documents WHERE completed_at IS NOT NULL"), 60)
    assert await count(db, "dead_letters") == 0
