"""A URL with several hosts. Proxies stand for nodes that are down or silent."""

import asyncio
import json

import pytest

from bus.config.checks import CHECKS
from bus.config.settings import RabbitMQ
from bus.errors import ConfigurationException, UnavailableException
from bus.model.envelope import Destination
from bus.rabbitmq.hosts import host_urls
from bus.rabbitmq.queues import queue_depths
from bus.rabbitmq.url_options import option_warnings
from bus.text.redact import redact
from tests.rabbitmq.test_rabbitmq import Clients, ids, messages
from tests.support.proxy import TcpProxy
from tests.support.waiting import eventually


@pytest.fixture
def nodes(rabbitmq_url):
    with TcpProxy(rabbitmq_url) as first, TcpProxy(rabbitmq_url) as second:
        yield first, second


@pytest.fixture
async def clients(nodes):
    first, second = (f"127.0.0.1:{node.port}" for node in nodes)
    async with Clients(nodes[0].url().replace(first, f"{first},{second}")) as clients:
        yield clients


def test_hosts_share_the_rest_of_the_url():
    text = "amqps://us,er:s3c,r%40t@one:1,[::1]:2,three,[::1]/v%2Fh?cafile=a,b.pem"
    urls = host_urls(RabbitMQ(url=text))
    assert [(url.host, url.explicit_port) for url in urls] == [("one", 1), ("::1", 2), ("three", None), ("::1", None)]
    shared = {(url.scheme, url.user, url.password, url.raw_path, url.query["cafile"]) for url in urls}
    assert shared == {("amqps", "us,er", "s3c,r@t", "/v%2Fh", "a,b.pem")}
    assert CHECKS["rabbitmq", "url"](text) is None
    assert redact(text) == text.replace("s3c,r%40t", "***")


@pytest.mark.parametrize("rest", ["@one,/", "@,two/", "@one,two:x/", "@one,[::1/", ",x/y@one,two/"])
def test_a_wrong_list_of_hosts_is_refused_without_its_password(rest):
    with pytest.raises(ConfigurationException, match="commas between") as raised:
        host_urls(RabbitMQ(url=f"amqp://user:s3cret{rest}"))
    assert "s3cret" not in str(raised.value)


@pytest.mark.parametrize("fault", ["refuse", "silence"])
async def test_a_first_host_that_is_down_is_passed_over(clients, nodes, queue_name, fault):
    getattr(nodes[0], fault)()
    async with asyncio.timeout(30):  # Half of what the silent host is allowed.
        consumer, got = await clients.consume(queue_name(), timeout=60)
        await clients.publisher(timeout=60).publish(Destination("queue", queue_name()), messages(2))
        assert (await queue_depths(clients.settings(timeout=60), [queue_name()]))[queue_name()][1] == 1
    assert consumer.ready
    await eventually(lambda: ids(got) == [0, 1])
    nodes[0].restore()
    await eventually(lambda: [node.connections for node in nodes] == [0, 2])


async def test_with_every_host_down_each_is_named(clients, nodes, queue_name):
    for node in nodes:
        node.refuse()
    consumer, _ = await clients.consume(queue_name())
    with pytest.raises(UnavailableException) as raised:
        await clients.publisher().connect()
    assert all(f":{node.port} " in text for node in nodes for text in (str(raised.value), consumer.not_ready))


async def test_a_host_that_answers_but_never_confirms_is_left(clients, nodes, queue_name):
    publisher, destination = clients.publisher(queue_name()), Destination("queue", queue_name())
    nodes[1].refuse()
    await publisher.prepare()
    nodes[1].restore()
    nodes[0].rewrite(rb"\x01..\0\0\0\x0d\0\x3c\0\x50.{9}\xce", b"", answers=True)
    publisher._settings = clients.settings(timeout=2)  # Only for the confirm that never comes.
    with pytest.raises(UnavailableException, match="no confirm"):
        await publisher.publish(destination, messages(1))
    publisher._settings = clients.settings(timeout=60)
    assert await publisher.publish(destination, messages(1)) == [None]


async def test_check_passes_with_a_host_down_and_warns(clients, nodes, service):
    nodes[0].refuse()
    check = service(rabbitmq={"url": clients.url, "heartbeat": 4}).spawn("check", "--json")
    assert await check.exited() == 0, check.output
    found = [each for each in json.loads(check.output)["checks"] if each["subject"] == "rabbitmq"]
    assert [each["result"] for each in found] == ["ok", "warning", "warning"]
    assert ":***@" in found[0]["detail"]
    assert f":{nodes[0].port} is unavailable" in found[1]["detail"]
    assert "heartbeat is 4 s" in found[2]["detail"]


@pytest.mark.parametrize(
    ("url", "said"),
    [
        ("amqp://a,b/?certfile=s3cret", "nothing is encrypted"),
        ("amqp://a/?ssl=true", "amqps://"),
        ("amqps://a/?no_verify_ssl=false", "is not checked"),
        ("amqps://a/?cacertfile=s3cret", "Write cafile"),
        ("amqps://a/?heartbeat=60", "rabbitmq.heartbeat"),
        ("amqps://a/?password=s3cret", "'password', which is ignored"),
    ],
)
def test_an_option_that_misleads_gets_a_warning(url, said):
    [warning] = option_warnings(RabbitMQ(url=url))
    assert said in warning and "s3cret" not in warning
    assert option_warnings(RabbitMQ(url="amqps://a/?cafile=a&certfile=b&keyfile=c&auth=external&name=d")) == []


async def test_a_login_that_the_broker_does_not_offer_is_a_mistake_and_no_outage(rabbitmq_url):
    with pytest.raises(ConfigurationException, match="offers only .*PLAIN"):
        await queue_depths(RabbitMQ(url=f"{rabbitmq_url}?auth=external"), ["any"])
