"""Sending ticks. Most cases take a worker's turns by hand, on a clock of their own, and read the queue's table."""

import asyncio
import itertools
import json
from contextlib import AsyncExitStack
from datetime import UTC, datetime, timedelta

import pytest
from msgspec import Struct

from bus import on_error, recurring
from bus.features.recurring import ticker as ticking
from bus.features.recurring.queries import list_schedules
from bus.features.recurring.ticker import Ticker
from bus.testing import Harness
from bus.worker.worker import Worker
from tests.support.waiting import eventually

HOUR = timedelta(hours=1)
DAY = datetime(2031, 1, 1, tzinfo=UTC)
ROUTE = [{"message": name, "queue": "out"} for name in ("Tick", "Tock")]
calls = []


def source(arguments, name="Tick", more=""):
    return f"""
from datetime import datetime, timedelta
from msgspec import Struct
from bus import named, recurring
{more}
{f"@recurring({arguments})" if arguments else ""}
class {name}(Struct):
    due_at: datetime
"""


@pytest.fixture
async def release(service, db, monkeypatch):
    """Starts a worker that only ticks, when it is given the hours since DAY."""
    # Real time must not count: a stall would look like an outage, or like a schedule that its workers have left.
    monkeypatch.setattr(ticking, "monotonic", itertools.count(step=1e-6).__next__)
    async with AsyncExitStack() as exits:

        async def start(arguments, name="Tick", more="", **sections):
            client = service(source=source(arguments, name, more), route=ROUTE, **sections).client()
            node = (await exits.enter_async_context(client))._node
            ticker = Ticker(node)
            await db.execute("INSERT INTO nodes VALUES ($1, $2, true, '')", node.id, node.config.service.name)

            async def at(hours):
                ticker.fixed_time = DAY + hours * HOUR
                while await ticker.send_due() <= 0 and ticker.next_due <= ticker.fixed_time:
                    pass

            at.stop = lambda: db.execute("DELETE FROM nodes WHERE id = $1", node.id)
            at.ticker, at.database = ticker, node.database
            return at

        yield start


async def sent(db):
    """The hours of the ticks since the last call."""
    rows = await db.fetch("WITH gone AS (DELETE FROM queued RETURNING *) SELECT body FROM gone ORDER BY id")
    return [(datetime.fromisoformat(json.loads(body)["due_at"]) - DAY) / HOUR for (body,) in rows]


async def test_racing_workers_send_each_tick_once_and_none_from_before_the_first_start(release, db):
    workers = [await release('"0 * * * *", zone="Asia/Tokyo"') for _ in range(3)]
    for hours in (0.5, 0.99, 1, 1, 2, 1.5, 2.001, 3):  # The server's clock can step back.
        await asyncio.gather(*(at(hours) for at in workers))
    first = await db.fetchrow("SELECT envelope::json->>'message_id', body FROM queued ORDER BY id")
    assert tuple(first) == ("Tick@2031-01-01T01:00:00Z", b'{"due_at":"2031-01-01T10:00:00+09:00"}')
    assert await sent(db) == [1, 2, 3]


async def test_a_commit_whose_answer_is_lost_sends_its_tick_once(release, db, postgres_proxy):
    at = await release('"0 * * * *"', postgres={"url": postgres_proxy.url()})
    await at(0.5)
    lost = postgres_proxy.cut_after(rb"Tick@")
    await at(1)
    await at(2)
    assert lost.is_set() and await sent(db) == [1, 2]


@pytest.mark.parametrize(
    ("missed", "restarted", "after_an_outage"),
    [("latest", [3], [6]), ("all", [1, 2, 3], [4, 5, 6]), ("skip", [], [6])],
)
async def test_missed_ticks(release, db, missed, restarted, after_an_outage):
    await (await release(f"timedelta(hours=1), missed={missed!r}"))(0.5)
    at = await release(f"timedelta(hours=1), missed={missed!r}")
    await at(3.005)
    assert await sent(db) == restarted
    await at(6.005)
    assert await sent(db) == after_an_outage
    await at(7.5)
    assert await sent(db) == ([] if missed == "skip" else [7])


async def test_a_worker_that_is_a_little_behind_misses_nothing(release, db):
    at = await release('timedelta(seconds=1), missed="skip"')
    await at(0)
    await at(3.5 / 3600)
    assert len(await sent(db)) == 3


async def test_making_up_for_years_goes_a_page_at_a_time(release, db):
    at = await release('timedelta(seconds=1), missed="all"')
    await at(0)
    at.ticker.fixed_time = DAY + timedelta(days=3000)
    for _ in range(2):
        assert await at.ticker.send_due() <= 0
    assert [round(hours * 3600) for hours in await sent(db)] == list(range(1, 2 * ticking.PAGE + 1))


async def test_a_rollout_and_its_rollback_neither_flap_nor_double(release, db, monkeypatch):
    old = await release('"0 * * * *"')
    await old(0.1)
    await old(1)
    await old(1.7)
    new = await release('"30 * * * *"')
    await new(1.75)  # Its own tick of 1:30 is in the time that the other schedule has dealt with.
    restarted = await release('"0 * * * *"')
    for hours in (2, 2.5, 3, 3.5):
        for at in (restarted, old, new, old):
            await at(hours)
    assert await sent(db) == [1, 2.5, 3.5]

    await new.stop()
    await old(4)
    assert await sent(db) == []  # The later release may only be restarting.
    monkeypatch.setattr(ticking, "ABANDONED", 0)
    for hours in (4.001, 4.5, 5):
        await old(hours)
    assert await sent(db) == [4, 5]

    monkeypatch.setattr(ticking, "ABANDONED", 1000)
    await new(5.5)
    await old(6)
    assert await sent(db) == [5.5]
    for at in (old, new, restarted):
        await at.stop()
    await (await release('"0 * * * *"'))(6.2)  # Alone, it need not wait.
    assert await sent(db) == [6]


async def test_an_outage_does_not_hand_a_schedule_back(release, db, postgres_proxy, monkeypatch):
    old, new = await release('"0 * * * *"', postgres={"url": postgres_proxy.url()}), await release('"30 * * * *"')
    for at in (old, new, old):
        await at(0.1)
    postgres_proxy.refuse()
    with pytest.raises(Exception, match="PostgreSQL"):
        await old(1)
    postgres_proxy.restore()
    monkeypatch.setattr(ticking, "ABANDONED", 0)
    await old(2.1)
    await new(2.1)
    assert await sent(db) == [1.5]


async def test_a_change_across_a_stop_sends_only_the_new_schedules_ticks(release, db):
    await (await release('"0 3 * * *"'))(2)
    await (await release('"0 4 * * *"'))(5)
    assert await sent(db) == [4]


@pytest.mark.parametrize(("back", "made_up"), [(5.5, [2, 3, 4, 5]), (50.5, [])])
async def test_a_removed_schedule_ends_with_its_last_worker(release, db, monkeypatch, back, made_up):
    old, new = await release('"0 * * * *", missed="all"'), await release(None)
    for hours in (0.5, 1):
        await old(hours)
        await new(hours)
    assert await sent(db) == [1]
    monkeypatch.setattr(ticking, "ABANDONED", 0)
    await new(1.1)
    assert await list_schedules(new.database, None) == []
    await new(back)
    assert await db.fetchval("SELECT count(*) FROM recurring") == bool(made_up)
    assert await new.ticker.send_due() == 30
    await old(back)
    assert await sent(db) == made_up


async def test_a_renamed_class_is_one_series_in_every_release(release, db):
    schedule = '"0 * * * *", missed="all"'
    old, new = await release(schedule), await release(schedule, "Tock", '@named("Tock", aliases=["Tick"])')
    newest = await release(schedule, "Tock")
    await old(0.5)
    for hours, workers in [(1, (new, old)), (2, (old, new)), (4, (newest, old, new))]:
        for at in workers:
            await at(hours)
    assert await sent(db) == [1, 2, 3, 4]
    assert [each.name for each in await list_schedules(old.database, "test")] == ["Tock"]


async def test_services_in_one_schema_keep_their_own_schedules(release, db, monkeypatch):
    monkeypatch.setattr(ticking, "ABANDONED", 0)
    schedules = {"a": '"0 * * * *"', "b": '"30 * * * *"', "c": None}
    workers = [await release(schedule, service={"name": name}) for name, schedule in schedules.items()]
    for hours in (0.1, 0.5, 1, 1.5):
        for at in workers:
            await at(hours)
    assert await sent(db) == [0.5, 1, 1.5]


async def test_a_tick_that_cannot_be_made_waits_and_holds_up_no_other_schedule(release, db):
    broken = """
@recurring("0 * * * *")
class Tock(Struct):
    due_at: datetime
    def __post_init__(self):
        assert (self.due_at.year, self.due_at.hour) != (2031, 1)
"""
    at = await release('"0 * * * *"', more=broken)
    await at(0.5)
    with pytest.raises(AssertionError, match="The recurring message is Tock"):
        await at(1)
    assert await sent(db) == [1]
    assert await db.fetchval("SELECT next_due FROM recurring WHERE name = 'Tock'") == DAY + HOUR


async def test_real_workers_send_by_the_messages_routes(service, rabbitmq_url, amqp, queue_name, db):
    routes = [{"message": "Tick", "queue": queue_name(), "camel_case": True}]
    made = service(source=source('timedelta(seconds=0.1), missed="all"'), route=routes, rabbitmq={"url": rabbitmq_url})
    amqp.declare(queue_name())
    async with made.worker():
        async with made.worker():
            await eventually(lambda: amqp.depth(queue_name()) > 5)
        so_far = amqp.depth(queue_name())
        await eventually(lambda: amqp.depth(queue_name()) > so_far + 2)
    dues = sorted(datetime.fromisoformat(body["dueAt"]) for _, body in amqp.received(queue_name()))[: so_far + 2]
    assert dues == [dues[0] + n * timedelta(seconds=0.1) for n in range(len(dues))]


@recurring("0 0 * * *", zone="Pacific/Auckland", missed="all")
class Nightly(Struct):
    due_at: datetime
    shop: str = "main"


class Running:
    now = 0
    fails = ()


@on_error(ConnectionError, schedule=[3600])
async def handle(tick: Nightly) -> None:
    Running.now += 1
    await asyncio.sleep(0.005)  # Time for another to start, if it could.
    calls.append((tick.due_at, Running.now))
    Running.now -= 1
    if len(calls) in Running.fails:
        raise ConnectionError


async def test_ticks_that_are_made_up_for_run_in_order_and_never_overlap(service, db):
    async with Worker(service().client()):
        back = "UPDATE recurring SET revision = DEFAULT, done_until = now() - interval '10 days 2 hours' RETURNING 1"
        await eventually(lambda: db.fetchval(back))
        await eventually(lambda: len(calls) >= 10)
    assert calls == [(due, 1) for due in sorted({due for due, _ in calls})]


async def test_the_harness_fires_ticks_in_turn_with_retries_and_a_failure_ends_nothing(
    service, postgres_url, monkeypatch
):
    monkeypatch.setattr(Running, "fails", (1, 2))
    async with Harness(service().config, postgres_url=postgres_url) as harness:

        async def outcome():
            [schedule] = await list_schedules(harness.bus._node.database, "test")
            return schedule.last_outcome

        await harness.fire_scheduled()
        assert (calls, await outcome()) == ([], None)
        [(due,)] = await harness.query("SELECT next_due FROM recurring")
        for time, ending in [(due, "retrying"), (HOUR, "dead-lettered")]:
            with pytest.raises(ConnectionError):
                await harness.advance(time)
            assert await outcome() == ending
        await harness.advance(timedelta(days=2, hours=2))
        first, again, second, third = [due for due, _ in calls]
        assert due == first == again < second < third and (third.hour, await outcome()) == (0, "handled")
        assert harness.sent == [Nightly(first), Nightly(second), Nightly(third)]

        # The outcome outlasts the inbox's memory of it.
        harness._clock.now += HOUR
        await harness._clock.tick()
        await harness.query("DELETE FROM inbox")
        assert await outcome() == "handled"
