"""The ops address of a real worker process: as it starts, loses each server, and drains."""

import socket

import httpx
import pytest
from starlette.responses import Response

from bus.http.server import serving
from tests.support.proxy import TcpProxy
from tests.support.waiting import eventually


@pytest.fixture
async def http():
    async with httpx.AsyncClient(trust_env=False, timeout=20) as client:
        yield client


async def address_of(process):
    await eventually(lambda: process.logged("Serving health endpoints") or process.popen.poll() is not None)
    assert process.logged("Serving health endpoints"), process.output
    return process.logged("Serving health endpoints")[0]["url"]


async def test_an_outage_of_either_server_makes_a_worker_unready_but_not_dead(
    service, postgres_url, rabbitmq_url, queue_name, amqp, db, http
):
    async def readiness_becomes(status, text):
        async def check():
            response = await http.get(f"{url}/readyz")
            assert (response.status_code, text in response.text) == (status, True), response.text
            return True

        await eventually(check)
        for path in ("/livez", "/metrics"):
            assert (await http.get(url + path)).status_code == 200

    with TcpProxy(postgres_url) as postgres, TcpProxy(rabbitmq_url) as rabbitmq:
        postgres.refuse()
        worker = service(
            ["handlers"],
            postgres={"url": postgres.url()},
            rabbitmq={"url": rabbitmq.url(), "heartbeat": 1},
            listen=[{"queue": queue_name()}],
            ops={"port": 0, "console": True},
        ).spawn()
        url = await address_of(worker)
        await readiness_becomes(503, "starting")
        assert "Not ready: starting" in (await http.get(url)).text
        assert (await http.get(f"{url}/dead-letters")).status_code == 503
        postgres.restore()
        await readiness_becomes(200, "ready")

        rabbitmq.refuse()
        await readiness_becomes(503, "RabbitMQ")
        assert "Queue depths are unknown" in (await http.get(url)).text
        assert (await http.get(f"{url}/dead-letters")).status_code == 200
        rabbitmq.restore()
        await readiness_becomes(200, "ready")

        postgres.refuse()
        for _ in ("before the worker has noticed", "and after"):
            for path in ("/dead-letters", "/dead-letters/1", "/streams?id=a", "/messages?id=a"):
                response = await http.get(url + path)
                assert (response.status_code, "PostgreSQL is unavailable" in response.text) == (503, True)
            await readiness_becomes(503, "PostgreSQL")
        assert "Not ready: PostgreSQL is unreachable" in (await http.get(url)).text
        assert (await http.get(f"{url}/handlers")).status_code == 200
        postgres.restore()
        await readiness_becomes(200, "ready")

        for proxy in (postgres, rabbitmq):
            proxy.silence()
        await readiness_becomes(503, "RabbitMQ")
        await readiness_becomes(503, "PostgreSQL")
        for proxy in (postgres, rabbitmq):
            proxy.restore()
        await readiness_becomes(200, "ready")

        amqp.publish(queue_name(), "OpenAccount", {"account_id": "a-1", "owner": "o"})
        await eventually(lambda: db.fetchval("SELECT count(*) FROM events"))
        assert await worker.stop() == 0
    assert "Traceback" not in worker.output


async def test_without_the_console_only_probes_and_metrics_answer_and_to_any_host_name(service, http):
    worker = await service(["handlers"], ops={"port": 0, "token": "not-needed-here"}).start()
    url, headers = await address_of(worker), {"Host": "orders.internal:9464"}

    assert (await http.get(f"{url}/livez", headers=headers)).text == "alive\n"
    assert (await http.get(f"{url}/readyz", headers=headers)).text == "ready\n"
    assert (await http.head(f"{url}/readyz", headers=headers)).status_code == 200
    metrics = await http.get(f"{url}/metrics", headers=headers)
    assert metrics.headers["content-type"].startswith("text/plain; version=")
    assert "bus_attempts_total" in metrics.text
    for path in ("/", "/dead-letters", "/sign-in", "/console.css"):
        assert (await http.get(url + path)).status_code == 404


async def test_a_taken_port_stops_the_worker_with_a_message_that_names_it(service):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        worker = service(["handlers"], ops={"port": port}).spawn()
        assert await worker.exited() != 0
    assert str(port) in worker.output
    assert "Traceback" not in worker.output


async def test_a_draining_worker_is_alive_and_unready(service, http, tmp_path, rabbitmq_url, amqp, queue_name):
    source = """
        import asyncio
        from pathlib import Path
        from msgspec import Struct

        class Hold(Struct):
            path: str

        async def handle(command: Hold) -> None:
            Path(command.path).touch()
            while Path(command.path).exists():
                await asyncio.sleep(0.01)
    """
    made = service(source=source, rabbitmq={"url": rabbitmq_url}, listen=[{"queue": queue_name()}], ops={"port": 0})
    worker, held = await made.start(), tmp_path / "held"
    url = await address_of(worker)
    amqp.publish(queue_name(), "Hold", {"path": str(held)})
    await eventually(held.exists)

    async def unready():
        return (await http.get(f"{url}/readyz")).status_code == 503

    worker.popen.terminate()
    await eventually(unready)
    assert (await http.get(f"{url}/livez")).status_code == 200
    held.unlink()
    assert await worker.exited() == 0


async def test_the_tree_of_a_traced_message_links_to_the_viewer(service, http, rabbitmq_url, amqp, queue_name):
    trace_id = "4bf92f3577b34da6a3ce929d0e0e4736"
    made = service(
        ["handlers"],
        rabbitmq={"url": rabbitmq_url},
        listen=[{"queue": queue_name()}],
        ops={"port": 0, "console": True, "trace_url": "https://traces.example/?a=1&id={trace_id}"},
    )
    async with serving(Response(), "127.0.0.1", 0) as collector:
        worker = await made.start(env={"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{collector}"})
        url, headers = await address_of(worker), {"traceparent": f"00-{trace_id}-00f067aa0ba902b7-01"}
        amqp.publish(queue_name(), "OpenAccount", {"account_id": "a", "owner": "o"}, message_id="m", headers=headers)

        async def tree():
            response = await http.get(f"{url}/messages?id=m")
            return response.status_code == 200 and response.text

        assert f'href="https://traces.example/?a=1&amp;id={trace_id}"' in await eventually(tree)
        assert await worker.stop() == 0
