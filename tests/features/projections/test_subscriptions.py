"""Ordered subscriptions, and the messages that leave with their checkpoints."""

import json

import pytest

from tests.support.ledger import append, caught_up, ledger, working
from tests.support.waiting import eventually

NOTIFY = """
class Early(Struct):
    amount: int

class Notice(Struct):
    amount: int

@subscription(start="beginning")
class Notify:
    async def apply(self, event: Added, bus: Bus) -> Notice:
        await bus.send(Early(event.amount))
        if event.amount in refused:
            raise ValueError("not now")
        return Notice(event.amount)
"""


def routes(queue):
    return [{"message": name, "queue": queue} for name in ("Early", "Notice")]


async def queued(db):
    return [json.loads(body)["amount"] for (body,) in await db.fetch("SELECT body FROM queued ORDER BY id")]


async def test_messages_reach_rabbitmq_in_order_with_their_events_ids(service, rabbitmq_url, amqp, queue_name):
    out = queue_name("out")
    amqp.declare(out)
    made = ledger(service, NOTIFY, rabbitmq={"url": rabbitmq_url}, route=routes(out))
    async with working(made) as one, working(made) as other:
        for amount in range(30):
            await (one, other)[amount % 2].bus.invoke(made.code.Add(f"s-{amount % 3}", amount), message_id=f"m{amount}")
        await eventually(lambda: len(amqp.received(out)) >= 60)
    assert [(p.type, p.correlation_id, body["amount"]) for p, body in amqp.received(out)] == [
        (name, f"m{amount}", amount) for amount in range(30) for name in ("Early", "Notice")
    ]


async def test_nothing_leaves_for_a_failing_event_and_nothing_twice_after_a_restart(service, db):
    made = ledger(service, NOTIFY, route=routes("elsewhere"))
    made.code.refused.add(3)
    async with working(made) as worker:
        await append(worker.bus, "s", *map(made.code.Added, (1, 2, 3, 4)))
        with pytest.raises(ValueError, match="not now"):
            await caught_up(worker)
    assert await queued(db) == [1, 1, 2, 2]

    made.code.refused.clear()
    async with working(made) as worker:
        await caught_up(worker)
    assert await queued(db) == [1, 1, 2, 2, 3, 3, 4, 4]


@pytest.mark.parametrize(("start", "expected"), [("beginning", [1, 2, 3]), ("now", [2, 3])])
async def test_where_it_starts(service, start, expected):
    source = f"""
        @subscription(start="{start}")
        class Listen:
            def apply(self, event: Added) -> None:
                tried.append(event.amount)
        """
    made = ledger(service, source)
    async with made.client() as bus:
        await append(bus, "s", made.code.Added(1))
        async with working(made):
            pass
        await append(bus, "s", made.code.Added(2))  # "Now" was the first start, so this is not lost.
        async with working(made) as worker:
            await append(bus, "s", made.code.Added(3))
            await caught_up(worker)
    assert made.code.tried == expected


async def test_a_renamed_class_keeps_its_place_and_another_service_has_its_own(service, db):
    made = ledger(service, NOTIFY, route=routes("elsewhere"))
    async with working(made) as worker:
        await append(worker.bus, "s", made.code.Added(1))
        await caught_up(worker)
    renamed = NOTIFY.replace("class Notify", '@named("Notify")\nclass Renamed')
    async with working(ledger(service, renamed, route=routes("elsewhere"))) as worker:
        await caught_up(worker)
    assert await queued(db) == [1, 1]
    async with working(ledger(service, NOTIFY, route=routes("elsewhere"), service={"name": "other"})) as worker:
        await caught_up(worker)
    assert await queued(db) == [1, 1, 1, 1]


async def test_a_returned_command_is_handled_here_and_one_with_no_route_is_kept(service, db):
    source = """
        class Homeless(Struct):
            pass

        @subscription(start="beginning")
        class React:
            def apply(self, event: Event[Noted]) -> tuple[Add, Homeless]:
                return Add(event.stream_id, len(event.data.text)), Homeless()
        """
    made = ledger(service, source)
    async with working(made) as worker:
        await append(worker.bus, "s", made.code.Noted("four"))
        assert await eventually(lambda: db.fetchval("SELECT data->>'amount' FROM events WHERE version = 2")) == "4"
    assert await db.fetchval("SELECT array_agg(message_type) FROM dead_letters") == ["Homeless"]
