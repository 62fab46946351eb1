"""Sending, scheduling and forwarding, through PostgreSQL's queues and through RabbitMQ."""

from datetime import UTC, datetime, timedelta
from typing import Annotated

import pytest
from msgspec import Struct

from bus import Envelope, Event, InvalidMessageException, Options, OutgoingMessages, WriteAggregate
from tests.support.bank import Account, Credited, Notice, Opened, append, count, latest, open_account, start
from tests.support.waiting import eventually

calls = []


class Ping(Struct):
    ping_number: int
    then: int | None = None


def handle(message: Ping, envelope: Envelope):
    calls.append((message.ping_number, envelope))
    return OutgoingMessages([Ping(message.then)] if message.then else [])


def numbers():
    return [number for number, _ in calls]


@pytest.fixture(params=["local", "postgres", "rabbitmq"])
def pinged(request, service, rabbitmq_url, queue_name):
    sections = {"listen": [{"queue": queue_name()}], "route": [{"message": "Ping", "queue": queue_name()}]}
    if request.param == "rabbitmq":
        sections["rabbitmq"] = {"url": rabbitmq_url}
    return service(**({} if request.param == "local" else sections))


async def test_what_a_client_sent_is_handled_once_with_its_lineage(pinged):
    async with pinged.client() as client:
        for _ in range(2):
            await client.send(Ping(1, then=2), message_id="first", headers={"h": "v"})
        await client.send(Ping(9), expires_in=timedelta(0))
    assert calls == []
    async with pinged.worker():
        await eventually(lambda: 2 in numbers())
    first, second = dict(calls)[1], dict(calls)[2]
    assert (set(numbers()), numbers().count(2), first.headers["h"]) == ({1, 2}, 1, "v")
    assert (second.causation_id, second.correlation_id) == ("first", "first")


async def test_a_scheduled_message_waits_for_its_time_and_can_be_cancelled(pinged, db):
    async with pinged.worker(), pinged.client() as client:
        never = await client.schedule(Ping(1), delay=timedelta(hours=1))
        await client.schedule(Ping(2), delay=timedelta(hours=1))
        due = datetime.now(UTC) + timedelta(milliseconds=300)
        soon = await client.schedule(Ping(3), at=due)
        await eventually(lambda: calls)
        assert datetime.now(UTC) >= due
        assert [await never.cancel(), await never.cancel(), await soon.cancel()] == [True, False, False]
    assert (numbers(), await count(db, "scheduled")) == ([3], 1)


async def test_a_message_cancelled_before_the_commit_is_never_stored(bus, db):
    async with bus.session() as session:
        assert await session.schedule(Ping(1), delay=timedelta(hours=1)).cancel()
        await session.save_changes()
    assert await count(db, "scheduled") == 0


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, "needs a time"),
        ({"at": datetime(2030, 1, 1)}, "no time zone"),
        ({"delay": 5}, "timedelta"),
        ({"delay": timedelta(1), "message_id": "é" * 128}, "255 bytes"),
        ({"delay": timedelta(1), "headers": {"n": 1}}, "must be str"),
    ],
)
async def test_bad_options_are_refused_at_the_call(bus, options, reason):
    with pytest.raises(InvalidMessageException, match=reason):
        await bus.schedule(Ping(1), **options)


async def test_a_message_goes_to_each_route_in_its_own_spelling(service, rabbitmq_url, queue_name, amqp):
    exchange, bound, plain = queue_name("exchange"), queue_name("bound"), queue_name("plain")
    amqp.channel.exchange_declare(exchange, "topic")
    amqp.declare(bound)
    amqp.channel.queue_bind(bound, exchange, "pings.#")
    routes = [
        {"message": "Ping", "exchange": exchange, "routing_key": "pings.new", "camel_case": True},
        {"message": "Ping", "queue": plain},
    ]
    async with service(rabbitmq={"url": rabbitmq_url}, route=routes).client() as client:
        await client.publish(Ping(1), message_id="m")
    [(properties, camel)], [(_, declared)] = amqp.received(bound), amqp.received(plain)
    assert (camel, declared) == ({"pingNumber": 1, "then": None}, {"ping_number": 1, "then": None})
    assert (properties.type, properties.message_id, properties.content_type) == ("Ping", "m", "application/json")


async def test_a_message_with_no_route_is_sent_once_it_is_replayed_with_one(service, db):
    async with service().client() as client:
        await client.publish(Notice("kept"))
    routed = service(route=[{"message": "Notice", "queue": "out"}])
    assert await routed.spawn("dead-letters", "replay", "--all").exited() == 0
    async with routed.worker():
        assert (
            await eventually(lambda: db.fetchval("SELECT body FROM queued WHERE queue = 'out'")) == b'{"text":"kept"}'
        )
    assert await count(db, "dead_letters") == 0


class Forwarded(Struct):
    bonus: int


class Routed(Struct):
    pass


def configure(options: Options):
    options.forward_events(Forwarded, Routed)


def handle_with_its_place(event: Event[Forwarded], account: Annotated[Account, WriteAggregate()]):
    calls.append(event)
    return Credited(event.data.bonus)


def handle_bare(event: Forwarded | Opened):
    calls.append(event)


async def test_only_committed_events_that_were_opted_in_are_forwarded(service, db):
    async with service(route=[{"message": "Routed", "queue": "out"}]).worker() as bus:
        await open_account(bus)
        with pytest.raises(Exception, match="not to exist"):
            await start(bus, Account, "a", Opened(), Forwarded(100))
        await append(bus, "a", Forwarded(5), Routed())
        await eventually(lambda: db.fetchval("SELECT count(*) = 1 FROM queued"))
        assert (await latest(bus)).balance == 5
        async with bus.session() as session:
            stored = (await session.events.fetch_stream("a"))[1]
    assert len(calls) == 2 and stored in calls and Forwarded(5) in calls
    assert await db.fetchval("SELECT envelope::json->'headers'->>'event-version' FROM queued") == "3"
