"""Consuming, publishing and requests against a real broker."""

import asyncio
import gc
from contextlib import AsyncExitStack
from datetime import UTC, datetime, timedelta

import aio_pika
import pika
import pytest
from msgspec.structs import replace
from structlog.testing import capture_logs
from yarl import URL

from bus.config.settings import Listen, RabbitMQ
from bus.errors import ConfigurationException, NoRouteException, UnavailableException
from bus.model.envelope import Destination, Envelope
from bus.rabbitmq.consumer import Consumer
from bus.rabbitmq.publisher import Publisher
from bus.rabbitmq.queues import DELIVERY_LIMIT, queue_depths
from bus.rabbitmq.requests import Requester
from tests.support.proxy import TcpProxy
from tests.support.waiting import eventually


def messages(count, body=b"{}"):
    return [Envelope(message_id=str(n), message_type="T", body=body) for n in range(count)]


def ids(deliveries):
    return [int(delivery.envelope.message_id) for delivery in deliveries]


class Clients(AsyncExitStack):
    """Makes clients of one broker, and closes them after the test."""

    def __init__(self, url):
        super().__init__()
        self.url = url

    def settings(self, **options):
        return RabbitMQ(**{"url": self.url, **options})

    def closing(self, client):
        self.push_async_callback(client.close)
        return client

    def publisher(self, *declare, **options):
        return self.closing(Publisher(self.settings(**options), declare))

    def requester(self, **options):
        return self.closing(Requester(self.settings(**options)))

    async def consume(self, *queues, max_bytes=2**26, receive=None, **options):
        listens = [Listen(queue=queue) if isinstance(queue, str) else queue for queue in queues]
        got = []
        consumer = Consumer(self.settings(**options), listens, receive or got.append, max_bytes=max_bytes)
        await self.closing(consumer).start()
        return consumer, got

    async def send(self, queue, envelopes):
        outcomes = await self.publisher(queue).publish(Destination("queue", queue), envelopes)
        assert outcomes == [None] * len(envelopes)

    async def channel(self):
        return await self.closing(await aio_pika.connect(self.url)).channel()

    async def has(self, queue, depth):
        async def matches():
            assert (await queue_depths(self.settings(), [queue]))[queue] == depth
            return True

        await eventually(matches)


@pytest.fixture
async def rabbit(rabbitmq_url, queue_name, caplog):
    gc.collect()  # What earlier tests left behind must not be reported during this one.
    async with Clients(rabbitmq_url) as clients:
        yield clients
    gc.collect(1)  # asyncio reports a lost exception only when its task is collected.
    assert [r.getMessage() for r in caplog.get_records("call") + caplog.records if r.name != "pika"] == []


@pytest.fixture
def queue(queue_name):
    return queue_name()


@pytest.fixture
def proxy(rabbitmq_url):
    with TcpProxy(rabbitmq_url) as proxy:
        yield proxy


async def test_envelopes_arrive_whole_and_in_order(rabbit, queue):
    full = Envelope(
        message_id="é\0",
        message_type="Orders.Place",
        body=bytes(range(256)) * 2000,
        correlation_id="c",
        causation_id="cause",
        reply_to="back",
        headers={"traceparent": "00-ab"},
        content_type="text/plain",
        content_encoding="gzip",
        expires_at=datetime.now(UTC) + timedelta(hours=1),
    )
    distant = replace(full, message_id="far", body=b"", expires_at=datetime(9999, 1, 1, tzinfo=UTC))
    consumer, got = await rabbit.consume(queue)
    assert consumer.ready
    await rabbit.send(queue, [full, distant, *messages(300)])
    await eventually(lambda: len(got) == 302)
    assert [d.envelope for d in got[:2]] == [replace(full, queue=queue), replace(distant, queue=queue)]
    assert ids(got[2:]) == list(range(300))
    assert not any(d.redelivered for d in got)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
async def test_undecodable_properties_do_not_stop_the_queue(rabbit, queue):
    _, got = await rabbit.consume(queue)
    with pika.BlockingConnection(pika.URLParameters(rabbit.url)) as connection:
        channel = connection.channel()
        channel.confirm_delivery()
        for odd in (
            {"headers": {b"n\xff": "v"}},
            {"correlation_id": b"c\xff"},
            {"timestamp": 17 * 10**14},
            {},
        ):
            channel.basic_publish("", queue, b"{}", pika.BasicProperties(**odd))
    await eventually(lambda: len(got) == 4)
    assert got[0].envelope.headers == {"n\\xff": "v", "x-routing-key": got[0].envelope.queue}
    assert got[1].envelope.correlation_id == "c\\xff"
    assert len({d.envelope.message_id for d in got}) == 4
    assert all(d.alive and d.envelope.message_type == "" for d in got)


async def test_only_what_was_acked_leaves_the_queue(rabbit, queue):
    await rabbit.send(queue, messages(10))
    consumer, got = await rabbit.consume(queue)
    await eventually(lambda: len(got) == 10)
    for turn in ([1, 4, 4], [0, 7, 2, 1]):
        for n in turn:
            got[n].ack()
        await asyncio.sleep(0)
    await consumer.stop_receiving()
    assert not consumer.ready and got[9].alive
    await rabbit.send(queue, messages(11)[10:])
    got[9].ack()
    await consumer.close()
    got[3].ack()
    assert len(got) == 10 and not got[3].alive

    await rabbit.has(queue, (5, 0))
    _, again = await rabbit.consume(queue)
    await eventually(lambda: len(again) == 5)
    assert ids(again) == [3, 5, 6, 8, 10]
    assert all(d.redelivered for d in again[:4])


async def test_deliveries_on_their_way_at_a_stop_return_behind_those_in_hand(rabbit, queue):
    await rabbit.send(queue, messages(100))
    consumer, got = await rabbit.consume(Listen(queue=queue, prefetch=40))
    await eventually(lambda: len(got) == 40)
    for delivery in got[1:10]:
        delivery.ack()
    await asyncio.sleep(0)
    await consumer.stop_receiving()
    await consumer.close()

    await rabbit.has(queue, (91, 0))
    _, again = await rabbit.consume(queue)
    await eventually(lambda: len(again) == 91)
    assert ids(again) == [0, *range(10, 100)]


async def test_a_slow_delivery_holds_up_no_later_ack(rabbit, queue):
    await rabbit.send(queue, messages(20))
    _, got = await rabbit.consume(Listen(queue=queue, prefetch=2))
    for n in range(1, 20):
        await eventually(lambda n=n: len(got) == n + 1)
        got[n].ack()
    assert ids(got) == list(range(20))


async def test_racing_workers_declare_one_quorum_queue(rabbit, queue):
    listen = Listen(queue=queue, single_active_consumer=True)
    started = await asyncio.gather(*(rabbit.consume(listen) for _ in range(3)))
    await eventually(lambda: all(consumer.ready for consumer, _ in started))
    arguments = {
        "x-queue-type": "quorum",
        "x-delivery-limit": DELIVERY_LIMIT,
        "x-single-active-consumer": True,
    }
    await (await rabbit.channel()).declare_queue(queue, durable=True, arguments=arguments)
    await rabbit.send(queue, messages(6))
    await eventually(lambda: sorted(len(got) for _, got in started) == [0, 0, 6])


async def test_workers_that_disagree_about_a_missing_queue_all_start(rabbit, queue):
    listens = [Listen(queue=queue, single_active_consumer=bool(n % 2)) for n in range(4)]
    started = await asyncio.gather(*map(rabbit.consume, listens))
    await eventually(lambda: all(consumer.ready for consumer, _ in started))


async def test_an_existing_queue_is_used_and_a_deleted_one_comes_back(rabbit, queue, queue_name):
    channel = await rabbit.channel()
    await channel.declare_queue(queue, durable=True, arguments={"x-max-length": 50})
    consumer, got = await rabbit.consume(queue, queue_name("other"))
    await rabbit.send(queue, messages(1))
    await rabbit.send(queue_name("other"), messages(1))
    await eventually(lambda: len(got) == 2)
    await channel.queue_delete(queue)
    await eventually(lambda: not got[0].alive)
    await eventually(lambda: consumer.ready)
    await rabbit.send(queue, messages(1))
    await eventually(lambda: len(got) == 3)
    assert got[1].alive


async def test_a_delivery_that_cannot_be_taken_comes_again(rabbit, queue):
    seen = []

    def receive(delivery):
        seen.append(delivery.redelivered)
        assert delivery.redelivered

    await rabbit.send(queue, messages(1))
    await rabbit.consume(queue, receive=receive)
    await eventually(lambda: seen == [False, True])


@pytest.mark.parametrize("fault", ["refuse", "silence"])
async def test_consuming_resumes_after_an_outage_with_one_warning(rabbit, queue, proxy, fault):
    await rabbit.send(queue, messages(2))
    consumer, got = await rabbit.consume(queue, url=proxy.url(), heartbeat=2 if fault == "silence" else 60)
    await eventually(lambda: len(got) == 2)
    with capture_logs() as lines:
        getattr(proxy, fault)()
        await eventually(lambda: not consumer.ready and lines)
        assert not got[0].alive
        got[0].ack()
        proxy.restore()
        await eventually(lambda: consumer.ready and len(got) == 4)
    assert sorted(ids(d for d in got if d.redelivered and d.alive)) == [0, 1]
    assert [line["log_level"] for line in lines] == ["warning", "info"]


async def test_a_worker_starts_before_its_broker_and_stops_in_an_outage(rabbit, queue, proxy):
    proxy.refuse()
    consumer, _ = await rabbit.consume(queue, url=proxy.url())
    assert not consumer.ready
    proxy.restore()
    await eventually(lambda: consumer.ready)
    proxy.silence()
    async with asyncio.timeout(9):  # Before the heartbeat check would end the wait.
        await consumer.stop_receiving()
        await consumer.close()


async def test_reading_stops_at_the_byte_bound_and_outlasts_the_heartbeat(rabbit, queue, queue_name):
    await rabbit.send(queue, messages(12, b"x" * 100_000))
    consumer, got = await rabbit.consume(queue, queue_name("other"), max_bytes=250_000, heartbeat=1)
    await eventually(lambda: len(got) == 3)
    await asyncio.sleep(4.2)  # Only time can show that the heartbeat check, at 3 s, leaves it alone.
    for n in range(12):
        await eventually(lambda n=n: len(got) == min(n + 3, 12))
        got[n].ack()
    await eventually(lambda: consumer.ready)
    assert ids(got) == list(range(12)) and all(d.alive for d in got)


async def test_a_cut_is_noticed_while_reading_is_paused(rabbit, queue, proxy):
    await rabbit.send(queue, messages(1, b"x" * 1000))
    _, got = await rabbit.consume(queue, url=proxy.url(), max_bytes=10, heartbeat=1)
    await eventually(lambda: got)
    proxy.cut()
    await eventually(lambda: not got[0].alive)
    got[0].ack()  # Until then its body fills the budget.
    await eventually(lambda: [d.alive for d in got] == [False, True])


async def test_a_body_above_the_bound_passes_alone_and_shutdown_keeps_its_ack(rabbit, queue):
    await rabbit.send(queue, messages(3, b"x" * 1000))
    consumer, got = await rabbit.consume(queue, max_bytes=10)
    await eventually(lambda: got)
    await consumer.stop_receiving()
    got[0].ack()
    await consumer.close()
    assert len(got) == 1
    await rabbit.has(queue, (2, 0))


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda url: url.with_password("s3cret"), "user name and password"),
        (lambda url: url.with_path("/no-such-vhost"), "virtual host"),
        (lambda url: "amqp://user:s3cret/x@127.0.0.1/", "percent-encoded"),
        (lambda url: "amqp://user:x@s3cret/x@127.0.0.1/", "percent-encoded"),
        (lambda url: url.with_scheme("amqps").with_query(cafile="missing.pem"), "TLS files"),
    ],
)
async def test_a_wrong_url_is_a_configuration_mistake(rabbit, queue, spoil, reason, caplog):
    caplog.set_level("DEBUG", "aiormq")
    url = str(spoil(URL(rabbit.url)))
    attempts = rabbit.consume(queue, url=url), rabbit.publisher(url=url).prepare()
    for error in await asyncio.gather(*attempts, return_exceptions=True):
        assert isinstance(error, ConfigurationException)
        assert reason in str(error) and "s3cret" not in str(error)


async def test_the_client_libraries_log_for_the_application_and_not_for_us(rabbit, queue, caplog):
    with caplog.at_level("DEBUG", "aio_pika"), caplog.at_level("DEBUG", "aiormq"):
        consumer, got = await rabbit.consume(queue)
        await rabbit.send(queue, messages(1))
        await eventually(lambda: got)
        await consumer.close()
        assert caplog.records == []
        await rabbit.channel()
    assert {"aio_pika.connection", "aiormq.connection"} <= {record.name for record in caplog.records}
    caplog.clear()


@pytest.mark.parametrize("name", ["orders$", "é", "orders\n", "q" * 256, ""])
async def test_a_name_that_no_queue_can_have(rabbit, name):
    with pytest.raises(ConfigurationException, match="cannot name a queue"):
        await rabbit.consume(name)


async def test_every_character_that_a_queue_name_may_have(rabbit, queue):
    name = f"{queue}aZ9 -_.:@#,/+".ljust(255, "q")
    assert await queue_depths(rabbit.settings(), [name]) == {name: None}


async def test_refused_channels_leave_nothing_behind_on_their_connection(rabbit, queue):
    publisher = rabbit.publisher()

    async def futures_after(refusals):
        for _ in range(refusals):
            assert "NOT_FOUND" in (await publisher.publish(Destination("exchange", queue), messages(1)))[0]
        gc.collect()
        return sum(type(thing) is asyncio.Future for thing in gc.get_objects())

    before = await futures_after(5)
    assert await futures_after(100) < before + 20


async def test_failing_destinations_say_why_and_spare_the_others(rabbit, queue, queue_name):
    channel = await rabbit.channel()
    await channel.declare_exchange(queue_name("unbound"), durable=True)
    full = {"x-max-length": 1, "x-overflow": "reject-publish"}
    await channel.declare_queue(queue_name("full"), durable=True, arguments=full)
    publisher = rabbit.publisher(queue)
    destinations = [
        Destination("queue", queue),
        Destination("queue", queue_name("missing")),
        Destination("exchange", queue_name("missing")),
        Destination("exchange", queue_name("unbound"), "key"),
        Destination("queue", queue_name("full")),
    ]
    good, *bad, nacked = await asyncio.gather(*(publisher.publish(d, messages(50)) for d in destinations))
    assert good == [None] * 50
    for outcomes, reason in zip(bad, ["does not exist", "Declare the exchange", "no binding"], strict=True):
        assert len(outcomes) == 50 and all(reason in outcome for outcome in outcomes)
    assert nacked[0] is None and all("nack" in outcome for outcome in nacked[1:])
    await rabbit.has(queue, (50, 0))
    await rabbit.has(queue_name("missing"), None)


async def test_equal_ids_do_not_confuse_returns(rabbit, queue, queue_name):
    channel = await rabbit.channel()
    exchange = await channel.declare_exchange(queue_name("by-header"), "headers", durable=True)
    await (await channel.declare_queue(queue, durable=True)).bind(exchange, arguments={"wanted": "yes"})
    wanted = ["yes", "no", "no", "yes", "no", "yes"]
    batch = [Envelope(message_id=str(n // 3), message_type="T", headers={"wanted": w}) for n, w in enumerate(wanted)]
    outcomes = await rabbit.publisher().publish(Destination("exchange", exchange.name), batch)
    assert ["no" if outcome else "yes" for outcome in outcomes] == wanted
    await rabbit.has(queue, (3, 0))


async def test_a_message_that_amqp_cannot_carry_spares_its_batch(rabbit, queue):
    a, b, c, d = messages(4)
    batch = [a, replace(b, correlation_id="c" * 256), replace(c, headers={"h": "v" * 200_000}), d]
    outcomes = await rabbit.publisher(queue).publish(Destination("queue", queue), batch)
    assert [outcome is None for outcome in outcomes] == [True, False, False, True]
    await rabbit.has(queue, (2, 0))


async def test_more_reply_destinations_than_the_broker_has_channels(rabbit, queue):
    publisher = rabbit.publisher()
    replies = (publisher.publish(Destination("reply", f"{queue}-{n}$"), messages(1)) for n in range(2100))
    assert await asyncio.gather(*replies) == [[None]] * 2100


@pytest.mark.parametrize("fault", ["refuse", "silence"])
async def test_publishing_fails_in_an_outage_and_works_after_it(rabbit, queue, proxy, fault):
    await rabbit.publisher(queue).prepare()
    publisher, destination = rabbit.publisher(url=proxy.url(), timeout=0.5), Destination("queue", queue)

    async def published():
        try:
            return await publisher.publish(destination, messages(1)) == [None]
        except UnavailableException:
            return False

    await eventually(published)
    getattr(proxy, fault)()
    for _ in range(3):  # Waiting for a confirm, for a channel, and for a connection.
        assert not await published()
    assert not publisher.connected
    proxy.restore()
    await eventually(published)
    assert publisher.connected


async def test_a_lost_confirm_is_not_a_success(rabbit, queue, proxy):
    proxy.cut_after(b"marker")
    with pytest.raises(UnavailableException):
        await rabbit.publisher(queue, url=proxy.url()).publish(Destination("queue", queue), messages(1, b"marker"))


async def test_requests_get_their_own_replies(rabbit, queue, queue_name, proxy):
    _, got = await rabbit.consume(queue)
    requester, publisher = rabbit.requester(url=proxy.url()), rabbit.publisher()

    def ask(key, to=queue, timeout=30):
        envelope = Envelope(message_id=key, message_type="Ask", correlation_id=key)
        return asyncio.create_task(requester.request(Destination("queue", to), envelope, timeout))

    with pytest.raises(NoRouteException):
        await ask("lost", queue_name("missing"))
    with pytest.raises(TimeoutError):
        await ask("late", timeout=0.2)
    asked = [ask(key) for key in "abc"]
    await eventually(lambda: len(got) == 4)
    for delivery in reversed(got):
        request = delivery.envelope
        reply = replace(request, body=request.message_id.encode())
        assert await publisher.publish(Destination("reply", request.reply_to), [reply] * 2) == [None] * 2
    assert [reply.body for reply in await asyncio.gather(*asked)] == [b"a", b"b", b"c"]

    proxy.cut_after(b"unconfirmed")
    with pytest.raises(TimeoutError):  # It may have arrived, which UnavailableException would deny.
        await ask("unconfirmed", timeout=0.5)
    proxy.refuse()
    await eventually(lambda: not requester._publisher.connected)
    with pytest.raises(UnavailableException):
        await ask("down")
    proxy.restore()
    after = ask("after")
    request = await eventually(lambda: got[-1].envelope.message_id == "after" and got[-1].envelope)
    await publisher.publish(Destination("reply", request.reply_to), [request])
    assert (await after).correlation_id == "after"
