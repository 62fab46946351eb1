"""A broadcast reaches each service that handles it, once."""

import asyncio
from datetime import timedelta

import pytest

from bus import ConfigurationException, NoRouteException, broadcast
from bus.model.topics import matches
from bus.rabbitmq.exchanges import renew_listen
from bus.sync import SyncBus
from bus.testing import Harness
from tests.broadcast.conftest import heard, hears, make, message
from tests.support.waiting import eventually

SHOP = """
class Place(Struct):
    n: int
class PlaceHandler:
    def handle(self, command: Place) -> M506c61636564:
        return M506c61636564(command.n)
class Order(Struct):
    def apply(self, event: M506c61636564) -> None: ...
def configure(options: Options) -> None:
    options.forward_events(M506c61636564)
"""


async def is_idle(db):
    tables = " UNION ALL ".join(f"SELECT FROM {name}" for name in ("queued", "outbox", "scheduled"))
    return not await db.fetchval(f"SELECT EXISTS ({tables})")


async def letters(db):
    return [name for (name,) in await db.fetch("SELECT message_type FROM dead_letters")]


async def renewed(db, name, later=timedelta(0)):
    """Waits until a worker with a short wait_for_start has begun another round of renewing this subscription."""
    sql = "SELECT kept_until FROM broadcast_subscribers WHERE message = $1 AND kept_until < now() + '1 min'"
    before = await eventually(lambda: db.fetchval(sql, name))
    await eventually(lambda: db.fetchval(f"SELECT ({sql}) > $2", name, before + later))


async def test_every_way_out_reaches_each_subscriber_once(team, broker, db):
    shop = team("shop", broker, message("Placed", by="shop"), message("Unheard"), SHOP)
    billing, stock = (team(name, broker, message("Placed", by=name)) for name in ("billing", "stock"))

    def publish_synchronously(placed):
        with SyncBus.from_config(shop.config) as bus:
            bus.publish(placed)

    async with shop.worker() as bus, billing.worker(), billing.worker(), stock.worker():
        await bus.publish(make(bus, "Unheard", 0))
        await bus.publish(make(bus, "Placed", 0))
        await bus.send(make(bus, "Placed", 1))
        await bus.schedule(make(bus, "Placed", 2), delay=timedelta(milliseconds=10))
        assert await (await bus.schedule(make(bus, "Placed", -1), delay=timedelta(hours=1))).cancel()
        assert await bus.invoke(bus._application.message_named("Place")(3)) is None
        async with bus.session() as session:
            session.events.append("o-1", make(bus, "Placed", 4))
            await session.save_changes()
        for n in (-2, 5):
            await (transaction := db.transaction()).start()
            async with bus.session(connection=db) as session:
                session.publish(make(bus, "Placed", n))
                await session.save_changes()
            await (transaction.commit() if n > 0 else transaction.rollback())
        await asyncio.to_thread(publish_synchronously, make(bus, "Placed", 6))
        await eventually(lambda: len(heard) >= 21)
        await eventually(lambda: is_idle(db))
    await hears(*((name, "Placed", n) for name in ("shop", "billing", "stock") for n in range(7)))
    assert not await letters(db)


async def test_migrate_subscribes_and_a_client_does_not_miss_its_own_service(team, broker, cli):
    shop, billing = (team(name, broker, message("Placed", by=name)) for name in ("shop", "billing"))
    async with team("early", broker, message("Placed")).client() as early, shop.client() as bus:
        assert cli(billing, "migrate", "--json").json["subscribed"] == ["Placed"]
        await bus.publish(make(bus, "Placed", 1))
        await bus._node.finish_sending()
        await early.publish(make(early, "Placed", 2))
    async with shop.worker(), billing.worker():
        await hears(*((name, "Placed", n) for name in ("shop", "billing") for n in (1, 2)))


async def test_names_are_matched_whole_with_aliases_and_beside_a_route(team, broker, queue_name, db):
    names = ["a.*", "#", "a.b", "crm.Created", "Old", "Routed"]
    routes = [{"messages": ["Routed", "Plain"], "queue": queue_name("in")}]
    shop = team("shop", broker, *map(message, names), message("Plain", marked=False), route=routes)
    handled = [message(name, by="b") for name in ("a.*", "#", "Created", "Routed")]
    handled += [message("New", by="b", aliases=["Old"]), message("Plain", by="b", marked=False)]
    async with team("b", broker, *handled, listen=[{"queue": queue_name("in")}]).worker(), shop.client() as bus:
        for name in [*names, "Plain"]:
            await bus.publish(make(bus, name, 1))
        await eventually(lambda: len(heard) >= 5)
        await eventually(lambda: is_idle(db))
        with pytest.raises(NoRouteException, match="no one service would answer"):
            await bus.invoke(make(bus, "Old", 2))
    await hears(*(("b", name, 1) for name in ("a.*", "#", "New", "Routed", "Plain")))
    assert not await letters(db)


async def test_a_renamed_broadcast_reaches_those_who_know_either_name_once(team, broker, db, amqp, queue_name, cli):
    behind = team("behind", broker, message("Old", by="behind"))
    both = team("both", broker, message("New", by="both", aliases=["Old"]))
    cli(both, "migrate")
    async with behind.worker(), team("shop", broker, message("New", aliases=["Older", "Old"])).client() as bus:
        await bus.publish(make(bus, "New", 1))
        await hears(("behind", "Old", 1))
        await eventually(lambda: db.fetchval("SELECT NOT EXISTS (SELECT FROM outbox)"))
    queue, count = queue_name("both.broadcast"), "SELECT count(*) FROM queued WHERE queue = $1"
    assert (len(amqp.received(queue)) if broker else await db.fetchval(count, queue)) == 1


async def test_a_subscription_s_results_are_broadcast(team, broker):
    source = """
class Opened(Struct):
    n: int
@subscription(start="beginning")
class Announcer:
    def apply(self, event: Opened) -> M506c61636564:
        return M506c61636564(event.n)
"""
    billing, shop = team("b", broker, message("Placed", by="b")), team("shop", broker, message("Placed"), source)
    async with billing.worker(), shop.worker() as bus, bus.session() as session:
        session.events.append("o-1", bus._application.class_named("Opened")(1))
        await session.save_changes()
        await hears(("b", "Placed", 1))


async def test_a_removed_handler_s_messages_step_aside_at_once(team, broker, db):
    async with team("b", broker, message("A", by="b"), message("Gone", by="b")).worker():
        pass
    async with team("b", broker, message("A", by="b"), message("Gone")).worker() as bus:
        await bus.publish(make(bus, "Gone", 1))
        await eventually(lambda: db.fetchval("SELECT count(*) FROM scheduled"))
    assert not await letters(db)


async def test_a_replay_goes_to_the_service_that_failed(team, broker, db, cli):
    failing = message("Placed", by="billing").replace("heard.append", "1 / 0 or print")
    async with team("stock", broker, message("Placed", by="stock")).worker() as bus:
        async with team("billing", broker, failing).worker():
            await bus.publish(make(bus, "Placed", 1))
            await eventually(lambda: letters(db))
        async with (mended := team("billing", broker, message("Placed", by="billing"))).worker():
            cli(mended, "dead-letters", "replay", "--all")
            await hears(("stock", "Placed", 1), ("billing", "Placed", 1))


async def test_an_older_worker_keeps_what_only_the_newer_release_handles(team, broker, db, cli):
    old = team("b", broker, message("A", by="old"), wait=0.2)
    new = team("b", broker, message("A", by="new"), message("crm.A", by="new"))
    async with old.client():
        cli(new, "migrate")
    async with old.worker(), team("shop", broker, message("crm.A")).client() as bus:
        await bus.publish(make(bus, "crm.A", 1))
        await eventually(lambda: db.fetchval("SELECT count(*) FROM scheduled"))
        await renewed(db, "A", later=timedelta(seconds=0.5))
        await bus.publish(make(bus, "crm.A", 2))
    async with new.worker():
        await hears(("new", "crm.A", 1), ("new", "crm.A", 2))
    assert not await letters(db)


async def test_a_subscription_ends_with_its_handler_and_leaves_no_dead_letters(team, broker, db, amqp, queue_name):
    async with team("b", broker, message("A", by="b"), message("Gone", by="b"), wait=0.2).worker():
        pass
    async with team("shop", broker, message("A"), message("Gone")).client() as bus:
        await bus.publish(make(bus, "Gone", 1))
        await bus._node.finish_sending()
        async with team("b", broker, message("A", by="b"), wait=600).worker():
            await eventually(lambda: db.fetchval("SELECT count(*) FROM scheduled"))
        async with team("b", broker, message("A", by="b"), wait=0.2).worker():
            await eventually(lambda: is_idle(db))
            await renewed(db, "A")  # The round that ends a subscription unbinds it afterwards.
        await bus.publish(make(bus, "Gone", 2))
        await bus.publish(make(bus, "A", 3))
    if broker:
        assert [body for _, body in amqp.received(queue_name("b.broadcast"))] == [{"n": 3}]
    else:
        assert [body for (body,) in await db.fetch("SELECT body FROM queued")] == [b'{"n":3}']
    assert not await letters(db) and not heard


async def test_a_deleted_exchange_or_queue_comes_back(team, rabbitmq_url, amqp, queue_name, db, monkeypatch):
    is_missed = asyncio.Event()

    async def renew_once_it_is_missed(*arguments):
        await is_missed.wait()
        await renew_listen(*arguments)

    monkeypatch.setattr("bus.worker.bindings.renew_listen", renew_once_it_is_missed)
    monkeypatch.setattr("bus.worker.bindings.REBIND", 0.5)
    monkeypatch.setattr("bus.rabbitmq.publisher.REBIND", 1.5)
    billing = team("b", rabbitmq_url, message("A", by="b"))
    async with team("shop", rabbitmq_url, message("A")).client() as bus, billing.worker():
        await bus.publish(make(bus, "A", 1))
        await hears(("b", "A", 1))
        amqp.channel.exchange_delete(queue_name("events"))
        await bus.publish(make(bus, "A", 2))
        await eventually(lambda: db.fetchval("SELECT count(*) FROM outbox WHERE error LIKE '%is declared again%'"))
        is_missed.set()
        await hears(("b", "A", 1), ("b", "A", 2))
        amqp.channel.queue_delete(queue_name("b.broadcast"))

        async def is_heard_again():
            await bus.publish(make(bus, "A", 3), message_id="again")
            return ("b", "A", 3) in heard

        await eventually(is_heard_again)


async def test_routes_declare_exchanges_and_listens_bind_to_them(team, rabbitmq_url, queue_name, db, cli):
    exchange, plain = queue_name("crm"), [message(name, marked=False) for name in "ABC"]
    shared = {"exchange": exchange, "exchange_type": "topic"}
    routes = [
        shared | {"messages": ["A", "B"], "routing_key": "customer.changed"},
        shared | {"message": "C", "routing_key": "other", "mandatory": False},
    ]
    listen = [{"queue": queue_name("in"), "exchange": exchange, "routing_keys": ["customer.*"]}]
    crm = team("crm", rabbitmq_url, *plain, route=routes)
    billing = team("b", rabbitmq_url, *(message(name, by="b", marked=False) for name in "ABC"), listen=listen)
    assert f"The exchange {exchange} is missing, so no queue" in cli(billing, "check", "--json", code=1).out
    async with crm.client() as bus:
        for name in "CAB":
            await bus.publish(make(bus, name, 1))
        await eventually(lambda: db.fetchval("SELECT count(*) = 2 AND count(error) = 2 FROM outbox"))
        async with billing.worker():
            await hears(("b", "A", 1), ("b", "B", 1))
    assert "'customer.*'" in cli(billing, "check", "--json").out
    heard.clear()
    async with Harness(crm.config, beside=[billing.config], postgres_url=crm.sections["postgres"]["url"]) as harness:
        for name in "CA":
            await harness.send(make(harness.bus, name, 2))
    assert heard == [("b", "A", 2)]


async def test_an_exchange_of_another_type_is_refused(team, rabbitmq_url, amqp, queue_name, cli):
    amqp.channel.exchange_declare(queue_name("events"), "fanout", durable=True)
    billing = team("b", rabbitmq_url, message("A", by="b"))
    assert "is not a topic exchange" in cli(billing, "check", "--json", code=1).out
    with pytest.raises(ConfigurationException, match="is not a topic exchange"):
        async with billing.worker():
            pass


async def test_the_harness_runs_several_services(team, postgres_url, queue_name):
    shop = team("shop", None, message("Placed"), SHOP)
    billing, stock = (team(name, None, message("Placed", by=name)) for name in ("billing", "stock"))
    async with Harness(shop.config, beside=[billing.config, stock.config], postgres_url=postgres_url) as harness:
        await harness.send(harness.bus._application.message_named("Place")(1))
        assert sorted(heard) == [("billing", "Placed", 1), ("stock", "Placed", 1)]
        assert harness.sent == [make(harness.bus, "Placed", 1)]
        bus = harness.bus_of(queue_name("stock"))
        await bus.schedule(make(bus, "Placed", 2), delay=timedelta(days=1))
        await harness.fire_scheduled()
        assert sorted(heard[2:]) == [("billing", "Placed", 2), ("stock", "Placed", 2)]


def test_the_commands_show_and_send_broadcasts(team, rabbitmq_url, queue_name, cli):
    shop = team("shop", rabbitmq_url, message("Placed"), message("Paid", by="shop"), SHOP)
    exchange, queue = queue_name("events"), queue_name("shop.broadcast")
    described = cli(shop, "describe", "--json").json
    assert described["bindings"] == [{"queue": queue, "exchange": exchange, "routing_keys": ["Paid"]}]
    assert {"message": "Placed", "destination": f"exchange:{exchange}|Placed", "camel_case": False} in described[
        "routes"
    ]
    diagram = cli(shop, "describe", "--mermaid").out
    assert f'{{{{"{exchange}"}}}}' in diagram and diagram.count('|"Paid"|') == 2 and '|"Placed"|' in diagram
    operations = cli(shop, "describe", "--asyncapi").json["operations"]
    assert operations.keys() == {f"receive.Paid.{queue}", f"send.Placed.{exchange}.Placed"}
    assert exchange in cli(shop, "send", "Placed", '{"n": 1}').out


@pytest.mark.parametrize(
    ("sections", "mistake"),
    [
        ({"listen": [{"queue": "q", "routing_keys": ["a"]}]}, "no exchange to bind to"),
        ({"listen": [{"queue": "q", "exchange": "x", "routing_keys": []}]}, "empty list"),
        ({"listen": [{"queue": "test.broadcast"}]}, "queue for broadcasts"),
        ({"route": [{"queue": "q"}]}, "needs message"),
        ({"route": [{"messages": [" "], "queue": "q"}]}, "expected a name"),
        ({"route": [{"message": "A", "queue": "q", "mandatory": False}]}, "only an exchange uses"),
        (
            {"route": [{"message": "A", "exchange": "x", "mandatory": on} for on in (True, False)]},
            "in mandatory",
        ),
        ({"route": [{"message": "A", "exchange": "x", "exchange_type": t} for t in ("topic", "direct")]}, "differ in"),
        ({"service": {"name": "café"}, "rabbitmq": {"url": "amqp://localhost"}}, "named after service.name"),
    ],
)
def test_mistakes_are_named(service, sections, mistake):
    source = "from msgspec import Struct\nfrom bus import *\n" + message("A", by="b")
    with pytest.raises(ConfigurationException, match=mistake):
        service(source=source, **sections).client()


def test_broadcast_takes_only_a_class():
    with pytest.raises(ConfigurationException, match="no arguments"):
        broadcast("orders")


def test_topics_match_as_in_rabbitmq(amqp, queue_name):
    bindings, keys = ["a.*", "#", "*", "a.#.b", "#.#", "a", "", "*.#"], ["", "a", "a.b", "a.x.y.b", "a.", "#", "b.a"]
    channel, exchange, queue = amqp.channel, queue_name("exchange"), queue_name()
    channel.confirm_delivery()
    channel.exchange_declare(exchange, "topic")
    amqp.declare(queue)
    for binding in bindings:
        channel.queue_bind(queue, exchange, binding)
        for key in keys:
            channel.basic_publish(exchange, key, f'["{binding}", "{key}"]'.encode())
        channel.queue_unbind(queue, exchange, binding)
    arrived = {tuple(body) for _, body in amqp.received(queue)}
    assert arrived == {(binding, key) for binding in bindings for key in keys if matches(binding, key)}


async def test_a_broadcast_that_is_also_routed_as_a_cloudevent_is_handled_once(team, broker, queue_name, db):
    route = [{"message": "Paid", "queue": queue_name("in"), "format": "cloudevents"}]
    billing = team("b", broker, message("Paid", by="b"), listen=[{"queue": queue_name("in")}])
    async with billing.worker(), team("shop", broker, message("Paid"), route=route).client() as bus:
        for n in (1, 2):
            await bus.publish(make(bus, "Paid", n), message_id=f"m-{n}")
        await eventually(lambda: ("b", "Paid", 2) in heard)
        await eventually(lambda: is_idle(db))
    await hears(("b", "Paid", 1), ("b", "Paid", 2))


async def test_what_a_rollback_leaves_over_can_be_replayed(team, broker, db, cli):
    old = team("b", broker, message("A", by="old"), wait=0.2)
    new = team("b", broker, message("A", by="new"), message("B", by="new"), wait=0.2)
    async with old.client(), new.worker():
        pass
    async with team("shop", broker, message("B")).client() as bus:
        await bus.publish(make(bus, "B", 1))
    async with old.worker():
        assert await eventually(lambda: letters(db)) == ["B"]
    cli(new, "dead-letters", "replay", "--all")
    async with new.worker():
        await hears(("new", "B", 1))


@pytest.mark.parametrize("fix", ["Mark it @broadcast", "Spell the names alike", "no rabbitmq.url", "rabbitmq.exchange"])
async def test_a_handler_that_a_broadcast_would_miss_is_named(team, rabbitmq_url, queue_name, cli, fix):
    handler = message("invoice_paid" if "Spell" in fix else "InvoicePaid", by="b", marked="Mark" not in fix)
    billing = team("b", None if "url" in fix else rabbitmq_url, handler, message("Fine", by="b", marked=False))
    if "exchange" in fix:
        billing.config.write_text(billing.config.read_text().replace(queue_name("events"), queue_name("other")))
    async with billing.worker():
        said = cli(team("shop", rabbitmq_url, message("InvoicePaid"), message("Fine", marked=False)), "check").out
    assert " ".join(said.split()).count("would not get it") == 1 and fix in " ".join(said.split())


async def test_the_harness_lists_the_message_inside_a_cloudevent(team, postgres_url):
    route = [{"message": "Paid", "queue": "out", "format": "cloudevents"}]
    shop = team("shop", None, message("Paid", marked=False), route=route)
    async with Harness(shop.config, postgres_url=postgres_url) as harness:
        await harness.bus.send(paid := make(harness.bus, "Paid", 1))
        await harness.settle()
        assert harness.sent == [paid]
