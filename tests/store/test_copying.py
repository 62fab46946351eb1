"""A command copies a large state once, and still nothing that it does reaches anybody before its commit."""

import asyncio
from dataclasses import dataclass, field
from typing import Annotated

import pytest

from bus import (
    ConcurrencyException,
    Events,
    Lifecycle,
    NaturalKey,
    Session,
    UpdatedAggregate,
    WriteAggregate,
    snapshot,
)
from bus.http import get, post
from bus.model.unit import StreamState
from bus.store import cache as cache_module
from bus.store import changes as changes_module
from bus.store import open_stream, stream_readers
from bus.store.cache import Cache, StreamRef
from tests.support.bank import append, latest, start
from tests.support.waiting import eventually

LINES = 200


@dataclass
class Line:
    n: int


@dataclass
class Added:
    numbers: list[int]
    fails: bool = False


@dataclass
class Order:
    lines: list[Line] = field(default_factory=list)

    def apply(self, event: Added) -> None:
        self.lines += map(Line, event.numbers)
        if event.fails:
            raise ValueError("half applied")


@dataclass
class Renamed:
    name: str


@snapshot(Lifecycle.INLINE)
@dataclass
class Shelf:
    name: Annotated[str, NaturalKey()] = ""
    lines: list[Line] = field(default_factory=lambda: [Line(n) for n in range(LINES)])

    def apply(self, event: Renamed) -> None:
        self.name = event.name


@dataclass
class Add:
    order_id: str = "a"
    fails: bool = False


class AddAndShow(Add):
    pass


class AddWithSession(Add):
    pass


class Look(Add):
    pass


class AddAfterALook(Add):
    pass


@dataclass
class Additions:
    count: int = 0

    def apply(self, event: Added) -> None:
        self.count += 1


async def handle_two_aggregates(command: AddAfterALook, session: Session) -> UpdatedAggregate:
    await session.events.fetch_latest(Additions, "a")
    (await session.events.fetch_for_writing(Order, "a")).append(Added([LINES]))
    return UpdatedAggregate()


def numbers(order):
    return [line.n for line in order.lines]


def decide(command, order):
    """It checks the state that it was given, and then spoils it."""
    count = len(order.lines)
    assert numbers(order) == list(range(count))
    order.lines[0].n = -1
    order.lines.pop()
    return Events([Added([count], command.fails)])


def handle_add(command: Add, order: Annotated[Order, WriteAggregate()]) -> Events:
    return decide(command, order)


def handle_show(command: AddAndShow, order: Annotated[Order, WriteAggregate()]) -> tuple[Events, UpdatedAggregate]:
    return decide(command, order), UpdatedAggregate()


async def handle_with_session(command: AddWithSession, session: Session) -> None:
    stream = await session.events.fetch_for_writing(Order, command.order_id)
    stream.append(*decide(command, stream.aggregate))


def handle_look(command: Look, order: Annotated[Order, WriteAggregate()]) -> None:
    decide(command, order)


@get("/orders/{id}")
async def show(id: str, session: Session) -> Order:
    return await session.events.fetch_latest(Order, id)


@post("/orders/{id}")
async def add_and_show_the_old(id: str, session: Session) -> Order:
    order = await session.events.fetch_latest(Order, id)
    session.events.append(id, Added([len(order.lines)]))
    return order


@pytest.fixture
async def bus(service):
    async with service().client() as client:
        await start(client, Order, "a", Added(list(range(LINES))))
        yield client


@pytest.fixture
def copies(monkeypatch):
    """The number of lines in each state that is copied."""
    made, clone = [], open_stream.clone

    def counting(state, *notes):
        made.extend([len(state.lines)] if state else [])
        return clone(state, *notes)

    for module in (open_stream, stream_readers):
        monkeypatch.setattr(module, "clone", counting)
    return made


async def is_whole(bus, added):
    return numbers(await latest(bus, "a", Order)) == list(range(LINES + added))


@pytest.mark.parametrize(("command", "has_id"), [(Add, False), (Add, True), (AddWithSession, False)])
async def test_a_command_copies_once_even_among_readers(bus, copies, command, has_id):
    for n in range(5):
        await bus.invoke(command(), message_id=str(n) if has_id else None)
        await bus.invoke(Look())
        assert await is_whole(bus, n + 1)
    assert len(copies) == 3 * 5


async def work_off(service, db, commands):
    """A backlog for one stream, which a worker takes in batches."""
    made = service(route=[{"message": "Add", "queue": "in"}], listen=[{"queue": "in"}])
    async with made.client() as bus, bus.session() as session:
        session.events.start_stream(Order, "a", Added(list(range(LINES))))
        for command in commands:
            session.send(command)
        await session.save_changes()
    async with made.worker() as bus:
        await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM queued"))
        return numbers(await latest(bus, "a", Order))


async def test_each_command_of_a_batch_copies_once(service, db, copies):
    assert await work_off(service, db, [Add()] * 20) == list(range(LINES + 20))
    assert copies == list(range(LINES, LINES + 21))
    assert await db.fetchval("SELECT count(DISTINCT xmin::text) FROM events") < 20


async def test_an_event_that_fails_halfway_through_a_batch_leaves_no_trace(service, db):
    assert await work_off(service, db, [Add(fails=n % 4 == 3) for n in range(12)]) == list(range(LINES + 9))
    assert [error for (error,) in await db.fetch("SELECT error_type FROM dead_letters")] == ["ValueError"] * 3


async def test_a_long_stream_seldom_takes_a_second_copy_and_a_failure_reads_few_events(bus, copies, monkeypatch):
    monkeypatch.setattr(cache_module, "_MOST_EVENTS_BEHIND", 10)
    for _ in range(33):
        await bus.invoke(Add())
    assert len(copies) == 33 + 3
    with pytest.raises(ValueError, match="half applied"):
        await bus.invoke(Add(fails=True))
    store = bus._store
    assert 34 - 10 <= store.aggregates.cache.get(store.ref(store.catalog.aggregate(Order), "a")).version < 34
    assert await is_whole(bus, 33)


async def test_what_a_caller_was_given_is_its_own(bus):
    shown = await asyncio.gather(*[bus.invoke(AddAndShow()) for _ in range(4)])
    shown.append(await latest(bus, "a", Order))
    await bus.invoke(Add())
    assert [numbers(order) for order in shown] == [list(range(LINES + n)) for n in (1, 2, 3, 4, 4)]
    for order in shown:
        decide(Add(), order)
    assert await is_whole(bus, 5)


async def test_size_does_not_decide_which_aggregate_of_a_stream_is_the_response(bus):
    assert await bus.invoke(AddAfterALook()) == Additions(2)


async def test_a_state_that_another_session_holds_is_left_alone(bus):
    async with bus.session() as session:
        stream = await session.events.fetch_for_writing(Order, "a")
        await bus.invoke(Add())
        stream.append(Added([-7]))
        assert numbers(await session.events.fetch_latest(Order, "a")) == [*range(LINES), -7]
        with pytest.raises(ConcurrencyException):
            await session.save_changes()
    assert await is_whole(bus, 1)


async def test_nobody_sees_events_before_their_commit_or_after_it_is_refused(bus, service, monkeypatch):
    storage, commit = bus._store.storage, type(bus._store.storage).commit
    async with service().client() as rival:

        async def after_a_reader_and_a_rival(self, *arguments):
            if self is storage:
                assert await is_whole(bus, 0)
                await append(rival, "a", Added([LINES]))
            await commit(self, *arguments)

        monkeypatch.setattr(type(storage), "commit", after_a_reader_and_a_rival)
        async with bus.session() as session:
            (await session.events.fetch_for_writing(Order, "a")).append(Added([-7]))
            with pytest.raises(ConcurrencyException):
                await session.save_changes()
    assert await is_whole(bus, 1)


async def test_a_unit_that_is_staged_again_applies_its_events_once_and_keeps_its_key_and_snapshot(bus, service, db):
    await start(bus, Shelf, "s", Renamed("old"))
    async with service().client() as rival, bus.session() as session:
        (await session.events.fetch_for_writing(Order, "a")).append(Added([LINES]))
        (await session.events.fetch_for_writing(Shelf, "s")).append(Renamed("new"))
        await start(bus, Order, "b", Added([0]))
        session.events.append("b", Added([2]))
        storage, commit, commits = bus._store.storage, bus._store.storage.commit, []

        async def after_a_rival(*arguments):
            if not commits:
                await append(rival, "b", Added([1]))
            commits.append(arguments)
            await commit(*arguments)

        storage.commit = after_a_rival
        await session.save_changes()
    assert len(commits) == 2 and await is_whole(bus, 1) and numbers(await latest(bus, "b", Order)) == [0, 1, 2]
    assert [await latest(bus, key, Shelf, natural_key=True) for key in ("old", "new")] == [None, Shelf("new")]
    assert await db.fetchval("SELECT version FROM snapshots") == 2


async def test_a_response_of_the_state_before_the_events_keeps_its_etag(web):
    before = await web.get("/orders/a")
    assert (await web.post("/orders/a")).headers["etag"] == before.headers["etag"]


async def test_a_heavy_state_is_neither_measured_nor_weighed_at_each_command(bus, monkeypatch):
    await append(bus, "a", Added(list(range(LINES, 30_000))))
    await bus.invoke(Look())
    walks, weigh = [], cache_module.weigh
    monkeypatch.setattr(changes_module, "rough_size", lambda state: walks.append(state) or 0)
    monkeypatch.setattr(
        cache_module, "weigh", lambda *given: walks.extend(given[:1] * (len(given) < 3)) or weigh(*given)
    )
    await append(bus, "a", *[Added([])] * 100)
    await bus.invoke(Add())
    assert not walks


def test_a_state_that_left_the_cache_and_came_back_is_not_given_up():
    cache, ref = Cache(10, 10**6), StreamRef(None, "a")
    first = cache.put(ref, StreamState("a", 1, [Line(n) for n in range(LINES)]))
    second = cache.get(ref)
    assert not cache.give_up(ref, first.claim)
    cache.clear()
    assert not cache.give_up(ref, cache.put(ref, first, first).claim)
    assert cache.get(ref).state is second.state


def test_earlier_states_take_at_most_a_quarter_of_the_memory():
    cache = Cache(100, 10**6)
    for id in "abcdefgh":
        for version in (1000, 1001):
            cache.put(StreamRef(None, id), StreamState(id, version, [f"{n:1000}" for n in range(80)]))
    assert len(cache._entries) == 8 and [ref.id for ref in cache._earlier] == ["g", "h"]
