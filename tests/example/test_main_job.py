"""The example service, run as its users run it: real workers, and commands from another AMQP client."""

import json
import random
from collections import Counter

import pytest

from tests.support.waiting import eventually


@pytest.fixture
def shop(service, rabbitmq_url, queue_name):
    return service(
        ["handlers"],
        rabbitmq={"url": rabbitmq_url},
        listen=[{"queue": queue_name("commands"), "order": "none"}],  # So that workers contend.
        route=[{"message": name, "queue": queue_name("out")} for name in ("NotifyCustomer", "SendReceipt")],
    )


async def test_a_command_with_only_a_type_and_a_body_is_handled(shop, amqp, queue_name, db):
    worker = await shop.start()
    commands = queue_name("commands")
    amqp.publish(commands, "PlaceOrder", {"order_id": "o-1", "customer": "c-1", "items": ["tea", "cup"]})
    amqp.publish(commands, "MarkItemReady", {"order_id": "o-1", "item": "tea"})
    amqp.publish(commands, "Acme.Orders.MarkItemReady", {"OrderId": "o-1", "Item": "cup", "Version": "2"})

    [(properties, body)] = await eventually(lambda: amqp.received(queue_name("out")))

    assert body == {"customer": "c-1", "text": "Order o-1 is on its way"}
    assert (properties.type, properties.delivery_mode) == ("NotifyCustomer", 2)
    types = [row["type"] for row in await db.fetch("SELECT type FROM events ORDER BY version")]
    assert types == ["OrderPlaced", "ItemReady", "ItemReady", "OrderReady", "OrderShipped"]
    assert await worker.stop() == 0
    assert amqp.depth(commands) == 0
    for table in ("outbox", "queued", "dead_letters", "nodes"):
        assert await db.fetchval(f"SELECT count(*) FROM {table}") == 0


async def test_two_contending_workers_store_each_effect_once_and_send_no_losing_attempt(shop, amqp, queue_name, db):
    from handlers.accounts.account import Account, AccountOpened, Deposited

    async with shop.client() as bus, bus.session() as session:
        for number in range(20):
            session.events.start_stream(Account, f"a-{number}", AccountOpened("owner"), Deposited(10**9))
        await session.save_changes()
    workers = [shop.spawn(), shop.spawn()]
    for worker in workers:
        await worker.ready()
    chance = random.Random(2)
    commands = {f"m-{n}": {"account_id": f"a-{chance.randrange(20)}", "amount": n + 1} for n in range(1000)}
    deliveries = [*commands, *commands]
    chance.shuffle(deliveries)
    async with shop.client() as bus, bus.session() as session:
        # With the commits held back, both workers decide on the same versions, so they are sure to contend.
        for number in range(20):
            await session.events.fetch_for_exclusive_writing(Account, f"a-{number}")
        for message_id in deliveries:
            amqp.publish(queue_name("commands"), "Withdraw", commands[message_id], message_id=message_id)
        await eventually(lambda: amqp.depth(queue_name("commands")) < 1000)

    await eventually(lambda: len(amqp.received(queue_name("out"))) >= 1000, timeout=90)
    await eventually(lambda: amqp.depth(queue_name("commands")) == 0)
    assert [await worker.stop() for worker in workers] == [0, 0]

    rows = await db.fetch("SELECT causation_id, stream_id, data FROM events WHERE type = 'Withdrawn'")
    stored = [(cause, {"account_id": stream, **json.loads(data)}) for cause, stream, data in rows]
    sent = [(properties.headers["causation-id"], body) for properties, body in amqp.received(queue_name("out"))]
    for effects in (stored, sent):
        assert Counter(cause for cause, _ in effects) == Counter(commands.keys())
        assert dict(effects) == commands
    assert await db.fetchval("SELECT count(*) FROM dead_letters") == 0
    assert any("ConcurrencyException" in line["error"] for w in workers for line in w.logged("Retrying"))
