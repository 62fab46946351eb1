"""TLS, permissions, limits and alarms, on a broker of their own."""

import asyncio
import json
import re
import shlex
import subprocess

import pytest
from msgspec.structs import replace
from yarl import URL

from bus.errors import ConfigurationException, UnavailableException
from bus.model.envelope import Destination
from bus.rabbitmq.queues import queue_depths
from tests.rabbitmq.test_rabbitmq import Clients, ids, messages
from tests.support.proxy import TcpProxy
from tests.support.servers import free_port
from tests.support.servers_rabbitmq import RabbitServer
from tests.support.service import ROOT
from tests.support.tallies import Add
from tests.support.waiting import eventually

pytestmark = pytest.mark.xdist_group("strict-broker")  # So that the module's fixture is made once.


@pytest.fixture(scope="module")
def strict_server(tmp_path_factory):
    """A broker with a size limit, narrow permissions and TLS."""
    folder = tmp_path_factory.mktemp("tls")
    tls = folder / "cert.pem", folder / "key.pem"
    make = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=DNS:localhost"
    subprocess.run(["openssl", *make.split(), "-out", tls[0], "-keyout", tls[1]], check=True, capture_output=True)
    permissions = [f"default_permissions.{kind} = ^(?!forbidden).*" for kind in ("configure", "read", "write")]
    server = RabbitServer(["max_message_size = 10000", *permissions], tls=tls)
    try:
        server.start()
        server.files = tls
        yield server
    finally:
        server.close()


@pytest.fixture
async def strict(strict_server):
    async with Clients(strict_server.url) as clients:
        yield clients


async def test_tls(strict, strict_server):
    cert, key = map(str, strict_server.files)
    with pytest.raises(ConfigurationException, match="not trusted.*cafile"):
        await strict.consume("tls", url=strict_server.tls_url)
    strict.url = str(URL(strict_server.tls_url).with_query(cafile=cert, certfile=cert, keyfile=key))
    strict.url = strict.url.replace("@", f"@localhost:{free_port()},")  # The first host is down.
    got = []
    await strict.consume("tls", max_bytes=1, receive=lambda d: (got.append(d), d.ack()))
    await strict.send("tls", messages(50, b"x" * 9000))
    await eventually(lambda: ids(got) == list(range(50)))


async def test_missing_permissions(strict):
    with pytest.raises(ConfigurationException, match="'forbidden'.*Grant"):
        await strict.consume("allowed", "forbidden")
    publisher = strict.publisher("forbidden")
    with pytest.raises(ConfigurationException, match="Grant"):
        await publisher.prepare()
    for kind in ("queue", "exchange"):
        assert "Grant" in (await publisher.publish(Destination(kind, "forbidden"), messages(1)))[0]


@pytest.fixture(scope="module")
def documented_user(strict_server):
    """A URL whose user has just the permissions of docs/security.md."""
    page = (ROOT / "docs/security.md").read_text()
    command = shlex.split(re.search(r"rabbitmqctl (set_permissions[^`]*)", page)[1].replace("\\\n", ""))
    strict_server.ctl("add_user", "orders", "orders")
    strict_server.ctl(*command)
    return strict_server.url.replace("guest", "orders")


async def test_the_documented_permissions_suffice_where_looking_needs_one(strict, documented_user, service):
    """From RabbitMQ 4.2.6 a passive declare needs a permission. An active one gets the same 403 from any version."""
    _, billed = await strict.consume("billing.commands")
    listen, url = [{"queue": "orders.commands"}], documented_user
    with TcpProxy(documented_user) as proxy:
        proxy.rewrite(rb"(\0\x32\0\x0a\0\0.billing\.commands)\x01", lambda found: found[1] + b"\x02")
        routes = [{"message": "Notice", "queue": "billing.commands"}, {"message": "Add", "queue": "orders.commands"}]
        orders = service(["tests.support.tallies"], rabbitmq={"url": proxy.url()}, listen=listen, route=routes)
        check = orders.spawn("check", "--json")
        caller = service(source="pass", rabbitmq={"url": url}, route=routes[1:])
        async with orders.worker(), caller.client() as bus:
            await bus.invoke(Add("t", 1))
            await eventually(lambda: [json.loads(each.envelope.body)["n"] for each in billed] == [1])
        assert await check.exited() == 0, check.output
        assert "may not look at the queue billing.commands" in check.output


async def test_a_queue_that_the_user_may_read_but_not_look_at_is_consumed(strict, strict_server, monkeypatch):
    monkeypatch.setattr("bus.rabbitmq.stalls._INTERVAL", 0.01)
    await strict.send("hidden", messages(1))
    with TcpProxy(strict_server.url) as proxy:
        # The broker checks this other name, which the user may not configure.
        look = rb"\0\0\0\x12(\0\x32\0\x0a\0\0)\x06hidden\x01"
        proxy.rewrite(look, lambda found: b"\0\0\0\x15" + found[1] + b"\x09forbidden\x02")
        assert await queue_depths(strict.settings(url=proxy.url()), ["hidden"]) == {}
        got = []
        consumer, _ = await strict.consume("hidden", url=proxy.url(), receive=lambda d: (got.append(d), d.ack()))
        await strict.send("hidden", messages(2))
        await eventually(lambda: ids(got) == [0, 0, 1])
        assert consumer.ready and all(each.alive for each in got)


@pytest.mark.parametrize("understood", [True, False])
async def test_a_body_too_large_for_the_broker_spares_its_batch(strict, understood, monkeypatch):
    queue = f"sizes-{understood}"
    if not understood:  # A refusal in other words has to be traced by sending one message at a time.
        monkeypatch.setattr("bus.rabbitmq.confirms._SIZE_LIMIT", re.compile("other words"))
    batch = [replace(e, body=b"x" * 10_001) if n in (1, 3) else e for n, e in enumerate(messages(5))]
    outcomes = await strict.publisher(queue).publish(Destination("queue", queue), batch)
    assert [outcome and "10000" in outcome for outcome in outcomes] == [None, True, None, True, None]
    assert not outcomes[1].outage
    _, got = await strict.consume(queue)
    await eventually(lambda: list(dict.fromkeys(ids(got))) == [0, 2, 4])


async def test_consuming_resumes_after_the_consumer_timeout(strict, strict_server):
    def set_timeout(timeout, tick):
        settings = f"[{{consumer_timeout, {timeout}}}, {{channel_tick_interval, {tick}}}]"
        strict_server.ctl("eval", f"application:set_env([{{rabbit, {settings}}}]).")

    await strict.send("slow", messages(1))
    await asyncio.to_thread(set_timeout, 500, 200)
    try:
        _, got = await strict.consume("slow")
        await eventually(lambda: len(got) > 1)
    finally:
        await asyncio.to_thread(set_timeout, 1_800_000, 60_000)  # The other tests must get nothing twice.
    assert not got[0].alive and got[1].redelivered


async def test_an_alarm_makes_publishing_unavailable_until_it_clears(strict, strict_server):
    publisher, destination = strict.publisher("alarm", timeout=1), Destination("queue", "alarm")
    await strict.publisher("alarm").prepare()

    async def outcome():
        try:
            return str(await publisher.publish(destination, messages(1)))
        except UnavailableException as error:
            return str(error)

    async def says(text):
        return text in await outcome()

    await asyncio.to_thread(strict_server.ctl, "set_vm_memory_high_watermark", "0")
    try:
        await eventually(lambda: says("blocking publishers"))
    finally:
        await asyncio.to_thread(strict_server.ctl, "set_vm_memory_high_watermark", "0.6")
    await eventually(lambda: says("[None]"))
