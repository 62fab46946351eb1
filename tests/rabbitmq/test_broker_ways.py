"""Other queue types, other clients, and what a cluster or RabbitMQ 4 does, which a proxy brings about here."""

import json
import re
from uuid import uuid4

import pytest
from structlog.testing import capture_logs

from bus.config.settings import Listen
from bus.errors import ConfigurationException
from bus.model.envelope import Destination
from tests.rabbitmq.test_rabbitmq import Clients, ids, messages
from tests.support.service import ROOT
from tests.support.tallies import Notice
from tests.support.waiting import eventually

ACK = rb"(\x01..\0\0\0\x0d\0\x3c\0)\x50(.{9}\xce)"


@pytest.fixture
async def rabbit(rabbitmq_proxy, queue_name):
    async with Clients(rabbitmq_proxy.url()) as clients:
        yield clients


@pytest.fixture
def quick_looks(monkeypatch):
    monkeypatch.setattr("bus.rabbitmq.stalls._INTERVAL", 0.2)


def cancel_frame(channel):
    return b"\x01" + channel + b"\0\0\0\x09\0\x3c\0\x1e\x03bus\x01\xce"


def nack_on_the_first_channel(proxy):
    first = []

    def nack(found):
        first.append(found[1])
        return found[1] + b"\x78" + found[2] if found[1] == first[0] else found[0]

    proxy.rewrite(ACK, nack, answers=True)


async def test_a_later_page_of_the_outbox_does_not_overtake_one_that_was_nacked(rig, rabbitmq_proxy, monkeypatch):
    monkeypatch.setattr("bus.outbox.relay._BATCH_BYTES", 1)  # A page for each message.
    rig = rig()
    async with rig.variant(rabbitmq={"url": None}).client() as bus, bus.session() as session:
        for n in range(3):
            session.send(Notice("t", n))
        await session.save_changes()
    await rig.fetch(
        "INSERT INTO outbox (owner, destination, envelope, body) SELECT $1, $2, envelope, body FROM queued ORDER BY id",
        uuid4(),
        f"queue:{rig.out}",
    )
    await rig.fetch("DELETE FROM queued")
    nack_on_the_first_channel(rabbitmq_proxy)
    async with rig.variant(rabbitmq={"url": rabbitmq_proxy.url()}).worker():
        await rig.has(0, "outbox")
    # The proxy only reports a nack, so the queue shows each try.
    assert [n for _, _, n in await rig.notices()] == [0, 0, 1, 2]


async def test_no_message_of_a_batch_overtakes_a_first_that_is_nacked(rabbit, rabbitmq_proxy, amqp, queue_name):
    nack_on_the_first_channel(rabbitmq_proxy)
    refusals = await rabbit.publisher(queue_name()).publish(Destination("queue", queue_name()), messages(3))
    assert [refusal.outage for refusal in refusals] == [True] * 3
    await eventually(lambda: amqp.depth(queue_name()) == 1)  # The proxy only reports a nack.


async def test_a_channel_that_nacks_is_not_used_again(rabbit, rabbitmq_proxy, queue_name):
    publisher, destination = rabbit.publisher(queue_name()), Destination("queue", queue_name())
    nack_on_the_first_channel(rabbitmq_proxy)
    (refusal,) = await publisher.publish(destination, messages(1))
    assert "nack" in refusal and refusal.outage
    assert await publisher.publish(destination, messages(1)) == [None]


async def test_the_rest_of_a_batch_is_not_waited_for_after_a_nack(rabbit, rabbitmq_proxy, queue_name):
    publisher, answers = rabbit.publisher(queue_name(), timeout=600), [b"\x78" + (3).to_bytes(8) + b"\0\xce"]
    assert await publisher.publish(Destination("queue", queue_name()), messages(2)) == [None] * 2
    rabbitmq_proxy.rewrite(ACK, lambda found: found[1] + answers.pop() if answers else b"", answers=True)
    refusals = await publisher.publish(Destination("queue", queue_name()), messages(3))
    assert [refusal.outage for refusal in refusals] == [True] * 3


async def test_a_wrong_destination_is_no_outage(rabbit, queue_name):
    for kind in ("queue", "exchange"):
        (refusal,) = await rabbit.publisher().publish(Destination(kind, queue_name()), messages(1))
        assert refusal.outage is False


async def test_a_consumer_that_the_queue_forgot_says_so_and_subscribes_again(
    rabbit, rabbitmq_proxy, amqp, queue_name, quick_looks
):
    amqp.declare(decoy := queue_name("decoy"))
    end = rabbitmq_proxy.rewrite(queue_name().encode() + b"\x03bus", decoy.encode() + b"\x03bus")
    consumer, got = await rabbit.consume(queue_name())
    end()
    reason = await eventually(lambda: consumer.not_ready)
    assert queue_name() in reason and "lost this consumer" in reason and not consumer.ready
    await rabbit.send(queue_name(), messages(2))
    await eventually(lambda: ids(got) == [0, 1] and consumer.ready)


async def test_acks_that_go_nowhere_do_not_stop_the_queue(rabbit, rabbitmq_proxy, queue_name, quick_looks):
    await rabbit.send(queue_name(), messages(3))
    _, got = await rabbit.consume(Listen(queue=queue_name(), prefetch=2))
    await eventually(lambda: len(got) == 2)
    rabbitmq_proxy.rewrite(ACK, b"")
    for delivery in got:
        delivery.ack()
    await eventually(lambda: ids(got) == [0, 1, 0, 1])


async def test_a_full_window_and_a_standby_are_no_stalls(rabbit, rabbitmq_proxy, queue_name, quick_looks):
    listen, looks = Listen(queue=queue_name(), prefetch=1, single_active_consumer=True), []
    (active, got), (standby, _) = await rabbit.consume(listen), await rabbit.consume(listen)
    await rabbit.send(queue_name(), messages(3))
    rabbitmq_proxy.rewrite(rb"\0\x32\0\x0b", lambda found: looks.append(1) or found[0], answers=True)
    with capture_logs() as lines:
        await eventually(lambda: got and len(looks) > 12)
    assert active.ready and standby.ready and ids(got) == [0] and lines == []


async def test_a_consumer_timeout_that_only_cancels_returns_the_deliveries(rabbit, rabbitmq_proxy, queue_name):
    """RabbitMQ 4.3 cancels the consumer and leaves its channel open."""
    await rabbit.send(queue_name(), messages(1))
    delivery_end = rb"\x03(..)\0\0\0\x02\{\}\xce"
    end = rabbitmq_proxy.rewrite(delivery_end, lambda found: end() or found[0] + cancel_frame(found[1]), answers=True)
    _, got = await rabbit.consume(queue_name())
    await eventually(lambda: [(each.alive, each.redelivered) for each in got] == [(False, False), (True, True)])


@pytest.mark.parametrize("arguments", [{}, {"x-max-length-bytes": 10**9}])
async def test_a_stream_is_refused_by_name(rabbit, amqp, queue_name, service, arguments):
    amqp.declare(queue_name(), **{"x-queue-type": "stream"}, **arguments)
    with pytest.raises(ConfigurationException, match=f"{queue_name()}' is a stream.*quorum"):
        await rabbit.consume(queue_name())
    if not arguments:
        check = service(rabbitmq={"url": rabbit.url}, listen=[{"queue": queue_name()}]).spawn("check", "--json")
        assert await check.exited() == 1 and "is a stream" in check.output


@pytest.mark.parametrize("single", [False, True])
async def test_others_can_declare_our_queue_with_the_documented_arguments(rabbit, amqp, queue_name, single):
    arguments = json.loads(re.search(r'\{"x-queue-type".*\}', (ROOT / "docs/wire-format.md").read_text())[0])
    await rabbit.consume(Listen(queue=queue_name(), single_active_consumer=single))
    amqp.declare(queue_name(), **arguments, **({"x-single-active-consumer": True} if single else {}))
    assert amqp.depth(queue_name()) == 0


async def test_a_reply_carries_a_binary_correlation_id_unchanged(rig, queue_name):
    rig = rig()
    wanted = [bytes(range(240, 256)), b"a\0b", b"\xff" * 255, "c\\xff", "é"]
    async with rig.service.worker():
        rig.amqp.declare(replies := queue_name("replies"))
        for number, each in enumerate(wanted):
            rig.amqp.publish(rig.commands, "Add", {"tally_id": "t", "n": number}, correlation_id=each, reply_to=replies)
        rig.amqp.publish(rig.commands, "Add", {"tally_id": "t", "n": 9}, message_id=b"\xfe", reply_to=replies)
        rig.amqp.publish(rig.commands, "Unknown", {}, correlation_id=b"\xfd", reply_to=replies)

        def answered():
            found = [each.correlation_id for each, _ in rig.amqp.received(replies)]
            return len(found) == len(wanted) + 2 and found

        found = await eventually(answered)
    assert set(map(as_bytes, found)) == set(map(as_bytes, [*wanted, b"\xfe", b"\xfd"]))


def as_bytes(value):
    return value if isinstance(value, bytes) else value.encode()


async def test_a_short_heartbeat_gets_a_warning_and_the_default_none(rabbit):
    with capture_logs() as lines:
        await rabbit.consume()
        await rabbit.consume(heartbeat=4)
    assert [line["event"][:25] for line in lines] == ["rabbitmq.heartbeat is 4 s"]


async def test_what_returned_during_a_pause_is_not_taken_for_disorder(rabbit, amqp, queue_name):
    consumer, got = await rabbit.consume(queue := queue_name())
    consumer._subscription_of(queue).keeps_order = True
    await rabbit.send(queue, messages(1))
    await eventually(lambda: got)
    await consumer.pause(queue)
    await rabbit.send(queue, messages(1))
    # As the broker does with a delivery that was in transit at the cancel.
    amqp.channel.basic_nack((await eventually(lambda: amqp.channel.basic_get(queue)[0])).delivery_tag)
    with capture_logs() as logs:
        await consumer.resume(queue)
        await eventually(lambda: len(got) == 2)
    assert got[1].redelivered and not logs
