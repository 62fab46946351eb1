"""`bus run` as a process: signals and --reload."""

import json
import signal
import socket
import textwrap

import httpx
import pytest

from tests.support.proxy import TcpProxy
from tests.support.waiting import eventually

WAITS = """
import asyncio, time
from pathlib import Path
from msgspec import Struct

HERE = Path(__file__).parent

class Work(Struct):
    block: bool = False

async def handle(command: Work) -> None:
    (HERE / "began").touch()
    while not (HERE / "go").exists():
        time.sleep(0.01) if command.block else await asyncio.sleep(0.01)
"""
SLOW_SERVICE = """
import asyncio
from pathlib import Path
from bus import Options

class Slow: ...

async def connect() -> Slow:
    Path(__file__).with_name("began").touch()
    await asyncio.Event().wait()

def configure(options: Options) -> None:
    options.provide(Slow, connect)
"""
SLOW_IMPORT = """
import time
from pathlib import Path
Path(__file__).with_name("began").touch()
time.sleep(600)
"""


async def test_ctrl_c_lets_a_running_handler_finish(cli, service, db):
    waiting = service(source=WAITS)
    cli(waiting, "send", "Work", "{}")
    worker = await waiting.start()
    await eventually((waiting.folder / "began").exists)

    worker.popen.send_signal(signal.SIGINT)
    await eventually(lambda: worker.logged("Worker stopping"))
    (waiting.folder / "go").touch()

    assert await worker.exited() == 0
    assert await db.fetchval("SELECT count(record) FROM inbox") == 1
    assert await db.fetchval("SELECT count(*) FROM queued") == 0


async def test_a_second_signal_ends_even_a_blocked_worker_and_loses_nothing(cli, service, db):
    waiting = service(source=WAITS)
    cli(waiting, "send", "Work", '{"block": true}')
    worker = waiting.spawn()
    await eventually((waiting.folder / "began").exists)

    # Again and again, because two that come together count as one.
    await eventually(lambda: worker.popen.send_signal(signal.SIGINT) or worker.popen.poll() is not None)

    assert await worker.exited() == 128 + signal.SIGINT
    assert await db.fetchval("SELECT count(*) FROM queued") == 1


async def test_sigterm_while_the_handlers_are_imported_exits_with_0(service):
    slow = service(source=SLOW_IMPORT)
    worker = slow.spawn()
    await eventually((slow.folder / "began").exists)

    assert (await worker.stop(), worker.logged("Worker ready")) == (0, [])


async def test_a_starting_worker_is_alive_but_not_ready_and_can_be_stopped(service, db):
    slow = service(source=SLOW_SERVICE, ops={"port": 0})
    worker = slow.spawn()
    await eventually((slow.folder / "began").exists)
    [serving] = worker.logged("Serving health")

    async with httpx.AsyncClient(base_url=serving["url"], trust_env=False, timeout=60) as client:
        assert [(await client.get(path)).status_code for path in ("/livez", "/readyz")] == [200, 503]

    assert (await worker.stop(), worker.logged("Worker ready")) == (0, [])
    assert await db.fetchval("SELECT count(*) FROM nodes") == 0


async def test_a_worker_serves_http_and_logs_its_warnings(service):
    worker = await service(["handlers"], http={"port": 0}, route=[{"message": "PlaceOrdr", "queue": "q"}]).start()
    [serving] = worker.logged("Serving HTTP")

    async with httpx.AsyncClient(base_url=serving["url"], trust_env=False, timeout=60) as client:
        assert (await client.get("/openapi.json")).status_code == 200

    assert await worker.stop() == 0
    assert "Did you mean 'PlaceOrder'?" in worker.output
    assert all(json.loads(line) for line in worker.output.splitlines())


@pytest.mark.parametrize("section", ["http", "ops"])
async def test_a_taken_port_is_named_before_the_worker_starts(service, db, schema, section):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        worker = service(["handlers"], **{section: {"port": taken.getsockname()[1]}}).spawn()
        assert await worker.exited() == 1

    assert f"under [{section}] or in BUS_{section.upper()}_PORT" in worker.output
    assert not await db.fetchval("SELECT count(*) FROM pg_namespace WHERE nspname = $1", schema)


async def test_a_worker_says_ready_only_once_it_has_rabbitmq(service, rabbitmq_url, queue_name):
    with TcpProxy(rabbitmq_url) as proxy:
        proxy.refuse()
        shop = service(["handlers"], rabbitmq={"url": proxy.url()}, listen=[{"queue": queue_name()}])
        stopped, waiting = shop.spawn(), shop.spawn()
        await eventually(lambda: all(each.logged("Worker started, but is not ready") for each in (stopped, waiting)))
        assert (await stopped.stop(), stopped.logged("Worker ready")) == (0, [])

        proxy.restore()
        await waiting.ready()
        assert await waiting.stop() == 0


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
async def test_reload_survives_a_broken_edit_and_leaves_no_worker_behind(cli, service, db, ending):
    edited = service(source=WAITS)
    [module] = edited.folder.glob("handlers_*.py")
    reloader = edited.spawn("run", "--reload")
    await reloader.ready()

    if ending == signal.SIGTERM:
        module.write_text("def handle(")
        await eventually(lambda: reloader.logged("The worker ended"))
        assert "SyntaxError" in reloader.output and "Traceback" not in reloader.output
        module.write_text(textwrap.dedent(WAITS).replace('"began"', '"edited"'))
        (edited.folder / "go").touch()
        cli(edited, "send", "Work", "{}")
        await eventually((edited.folder / "edited").exists)
    reloader.popen.send_signal(ending)

    assert await reloader.exited() == (0 if ending == signal.SIGTERM else -signal.SIGKILL)
    await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM nodes"))
