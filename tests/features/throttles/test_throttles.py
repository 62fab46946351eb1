"""Limits on a handler, which all workers share."""

import asyncio
import time
from collections import Counter
from types import SimpleNamespace
from typing import Annotated

import pytest
from msgspec import Struct

from bus import ConfigurationException, Envelope, WriteAggregate, on_error, throttle
from bus.model.throttles import interval_of
from bus.testing import Harness
from tests.support.bank import count
from tests.support.waiting import eventually

calls = []
state = SimpleNamespace()


class Upload(Struct):
    n: int


class Download(Upload):
    pass


class Ping(Struct):
    fails: int = 0


class Rare(Struct):
    pass


class Free(Struct):
    pass


class Count(Struct):
    tally_id: str
    n: int


class Skip(Count):
    pass


class Counted(Struct):
    n: int


class Tally:
    def apply(self, event: Counted) -> None:
        pass


@throttle(concurrency=3)
class FileHandler:
    async def handle(self, command: Upload) -> None:
        await self.transfer(command)

    async def handle_download(self, command: Download) -> None:
        await self.transfer(command)

    async def transfer(self, command):
        state.running += 1
        state.most = max(state.most, state.running)
        try:
            await state.open.wait()
            # A worker has its turn by the clock, so the uploads must not run out while the other one is stalled.
            await asyncio.sleep(0.3 if len(calls) > 200 and Download not in map(type, calls) else 0.005)
            calls.append(command)
        finally:
            state.running -= 1


@on_error(KeyError, retry=[0, 0, 0])
@throttle(rate="20/s")
def handle_ping(command: Ping, envelope: Envelope) -> None:
    calls.append(time.monotonic())
    if envelope.attempts <= command.fails:
        raise KeyError


@throttle(rate="1/h")
def handle_rare(command: Rare) -> None:
    calls.append("rare")


def handle_free(command: Free) -> None:
    calls.append("free")


@throttle(rate="100/s")
def handle_count(command: Count, tally: Annotated[Tally | None, WriteAggregate()]) -> Counted:
    return Counted(command.n)


def handle_skip(command: Skip, tally: Annotated[Tally | None, WriteAggregate()]) -> Counted:
    return Counted(command.n)


@pytest.fixture
async def shared(service):
    """Its queues keep no order, so that each worker has messages of its own."""
    vars(state).update(running=0, most=0, open=asyncio.Event())
    listens = [{"queue": name, "order": "none", "prefetch": 10} for name in ("work", "downloads")]
    routes = [{"messages": ["Upload", "Ping"], "queue": "work"}, {"message": "Download", "queue": "downloads"}]
    return lambda *queues: service(listen=[each for each in listens if each["queue"] in queues], route=routes)


async def send(bus, commands):
    async with bus.session() as session:
        for command in commands:
            session.send(command)
        await session.save_changes()


async def test_concurrency_holds_over_workers_and_a_class_and_no_worker_is_starved(shared, db):
    async with shared("work").worker() as bus, shared("downloads").worker():
        await send(bus, [Upload(n) for n in range(400)])
        await eventually(lambda: state.running == 3)
        await send(bus, [Download(n) for n in range(5)])
        await eventually(lambda: db.fetchval("SELECT count(*) = 2 FROM throttles"))
        state.open.set()
        await eventually(lambda: len(calls) == 405, 60)
    assert state.most == 3
    assert set(Counter(map(repr, calls)).values()) == {1}
    assert Download in map(type, calls[:300])


async def test_a_dead_workers_places_are_freed_and_a_live_ones_are_not(shared, db):
    async with shared("work").worker() as bus:
        await db.execute(f"""WITH node AS (
            INSERT INTO nodes (id, service, is_worker, host, seen_at)
            VALUES (gen_random_uuid(), 'test', false, 'h', now() + interval '1 h') RETURNING id
        ) INSERT INTO throttles SELECT 'test', '{__name__}.FileHandler', id, 1, 2, now(), NULL, now() FROM node""")
        await send(bus, [Upload(n) for n in range(5)])
        await eventually(lambda: state.running)
        asked = await db.fetchval("SELECT max(request) FROM throttles")
        await eventually(lambda: count(db, f"throttles WHERE request > {asked + 2}"))
        assert state.running == 1
        await db.execute("DELETE FROM nodes WHERE host = 'h'")
        await eventually(lambda: state.running == 3)
        state.open.set()


async def test_a_rate_holds_over_workers_and_counts_retries(shared):
    async with shared("work").worker() as bus, shared("work").worker():
        began = time.monotonic()
        await send(bus, [Ping(fails=n % 2) for n in range(24)])
        await eventually(lambda: len(calls) == 36)
    assert all(at - began >= place * 0.05 for place, at in enumerate(calls))


async def test_a_backlog_holds_up_no_other_handler_and_outlasts_a_restart(service, db, broker, queue_name):
    sections = {"rabbitmq": {"url": broker}} if broker else {}
    routes = [{"messages": ["Rare", "Free"], "queue": queue_name()}]
    made = service(listen=[{"queue": queue_name(), "prefetch": 10}], route=routes, **sections)
    for turn in (1, 2):
        async with made.worker() as bus:
            await send(bus, [Rare()] * 400 * (turn == 1) + [Free()])
            await eventually(lambda turn=turn: calls.count("free") == turn, 100)
            began = time.monotonic()
        assert time.monotonic() - began < 19, "It waited out drain_timeout for messages that had not started"
    assert calls.count("rare") == 1 and await count(db, "set_aside") > 250
    assert await count(db, "dead_letters") == 0


async def test_a_throttled_command_keeps_its_place_among_its_streams(service, db):
    async with service().worker() as bus:
        await send(bus, [(Skip if n % 3 == 0 else Count)(f"t-{n // 3 % 60}", n) for n in range(360)])
        await eventually(lambda: count(db, "(SELECT FROM events OFFSET 359) e"))
    rows = await db.fetch("SELECT array_agg((data ->> 'n')::integer ORDER BY version) FROM events GROUP BY stream_id")
    assert all(numbers == sorted(numbers) for (numbers,) in rows)


async def test_invoke_and_the_test_kit_are_not_throttled(service, postgres_url):
    async with Harness(service().config, postgres_url=postgres_url) as harness:
        for _ in range(2):
            await harness.send(Rare())
            await harness.invoke(Rare())
    assert calls == ["rare"] * 4


@pytest.mark.parametrize(
    ("rate", "seconds"),
    [
        *{"100/s": 0.01, " 20 / min ": 3, "5/10s": 2, "0.5/h": 7200, "50": 0.02, "2/day": 43200}.items(),
        *dict.fromkeys(["", "0/s", "-1/s", "1/0s", "5/M", "1/ms", "1,000/s", "inf", "٣/s"]).items(),
    ],
)
def test_the_spellings_of_a_rate(rate, seconds):
    assert interval_of(rate) == seconds


@pytest.mark.parametrize("limits", [{}, {"concurrency": 0}, {"concurrency": True}, {"rate": 5}, {"rate": "fast"}])
def test_a_wrong_limit_is_refused(limits):
    with pytest.raises(ConfigurationException, match="@throttle"):
        throttle(**limits)


def test_a_throttle_that_limits_nothing_is_warned_of(service):
    source = """
        from msgspec import Struct
        from bus import throttle
        class Go(Struct): ...
        class Touchy:
            def __getattr__(self, name):
                raise RuntimeError(name)
        class Holder:
            value = Touchy()
        class GoHandler:
            @throttle(concurrency=1)
            def before(self, command: Go) -> None: ...
            def handle(self, command: Go) -> None: ...
    """
    [warning] = service(source=source).client()._application.warnings
    assert "before has @throttle, which limits nothing" in warning
