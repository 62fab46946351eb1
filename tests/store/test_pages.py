"""Every reader of events keeps to pages of bounded size, and gives what one unbounded read would."""

import asyncio
import random
import threading
import time
from typing import Annotated

import asyncpg
import pytest
from msgspec import Struct, field

from bus import (
    BoundaryModel,
    ConcurrencyException,
    EventTagQuery,
    Lifecycle,
    Reply,
    Tag,
    UpdatedAggregate,
    projection,
    snapshot,
)
from bus.features.boundaries.load import load_boundary
from bus.features.projections.rebuild import rebuild, targets
from bus.postgres.loader import Page
from bus.store.changes import Changes
from tests.support.bank import append, history, latest, start
from tests.support.statements import record_statements

MEMORY = 1_600_000
PAGE = Page.under(MEMORY)
LARGE = 60_000
hooks = []


class Filed(Struct):
    n: int
    text: str = ""
    shelves: list[Annotated[str, Tag("shelf")]] = []


class Numbers(Struct):
    seen: list[int] = []

    def apply(self, event: Filed):
        self.seen.append(event.n)
        for hook in hooks:
            hook(event)


@snapshot(Lifecycle.INLINE)
class Folder(Struct):
    texts: list[str] = []

    def apply(self, event: Filed):
        self.texts.append(event.text)


class Guarded(Numbers):
    lock: object = field(default_factory=threading.Lock)


class Look(Struct):
    shelves: list[str]


class FileGuarded(Look):
    pass


def on_shelves(shelves):
    query = EventTagQuery.for_tag("shelf", shelves[0])
    for shelf in shelves[1:]:
        query = query.or_tag("shelf", shelf)
    return query


class LookHandler:
    def load(self, command: Look) -> EventTagQuery:
        return on_shelves(command.shelves)

    def handle(self, command: Look, numbers: Annotated[Numbers, BoundaryModel()]):
        return Reply(numbers.seen)


class FileGuardedHandler:
    def load(self, command: FileGuarded) -> EventTagQuery:
        return on_shelves(command.shelves)

    def handle(self, command: FileGuarded, numbers: Annotated[Guarded, BoundaryModel()]):
        numbers.seen.clear()
        return Filed(-1, "", command.shelves), UpdatedAggregate()


@projection(Lifecycle.ASYNC)
class Watcher:
    async def reset(self, connection: asyncpg.Connection):
        pass

    async def apply(self, event: Filed):
        for hook in hooks:
            hook(event)


@pytest.fixture
async def bus(service):
    async with service(limits={"memory": MEMORY}).client() as client:
        yield client
    hooks.clear()


@pytest.fixture
def unhurried(monkeypatch):
    """A reader that is slow with its first page may drop it and fetch it again, and on a busy machine any can be."""
    monkeypatch.setattr("bus.store.pages._SLICE", 60)


def text_of(size, packs=False):
    return "x" * size if packs else random.Random(size).randbytes(size // 2).hex()


async def fill(bus, id, count, text="", aggregate=Numbers, shelves=("a",)):
    await start(bus, aggregate, id, *(Filed(n, text, list(shelves)) for n in range(count)))
    bus._store.aggregates.cache.clear()


def size_of(rows):
    return sum(len(row["data"] or "") for row in rows)


def pages_in(ran):
    return [rows for name, rows in ran if name == "load_page"]


def on_later_pages(bus, before):
    """Await `before()` ahead of each page after a first one."""
    storage, load = bus._store.storage, bus._store.storage.load

    async def loading(request, within=None):
        if request.alone:
            await before()
        return await load(request, within)

    storage.load = loading


async def boundary_state(bus):
    """Of shelf "a", with no handler, which a conflict would run again."""
    model = bus._store.catalog.aggregate(Numbers)
    return (await load_boundary(model, Changes(bus._store), on_shelves(["a"]), blank_if_empty=True)).aggregate


async def rebuild_kind(bus, kind):
    [target] = [target for target in targets(bus._application) if target.kind == kind]
    await rebuild(bus._node, target, lambda done, total: None)


@pytest.mark.parametrize("packs", [False, True], ids=["random", "compressed"])
async def test_streams_boundaries_and_snapshots_of_one_group_share_a_page(bus, packs, unhurried):
    text, ids = text_of(LARGE, packs), [str(n) for n in range(8)]
    for id in ids:
        await fill(bus, id, 4, text, shelves=[id])
        await fill(bus, f"folder-{id}", 1, text, Folder, shelves=[])
    ran = record_statements(bus._node.database)
    found = await asyncio.gather(
        *(latest(bus, id, Numbers) for id in ids),
        *(bus.invoke(Look([id])) for id in ids),
        *(latest(bus, f"folder-{id}", Folder) for id in ids),
    )
    assert found == [Numbers([0, 1, 2, 3])] * 8 + [[0, 1, 2, 3]] * 8 + [Folder([text])] * 8
    assert max(map(size_of, pages_in(ran))) < 2 * PAGE.bytes + LARGE
    returned = [row["kind"] for rows in pages_in(ran) for row in rows if row["data"]]
    assert [returned.count(kind) for kind in ("event", "match", "snapshot")] == [32, 32, 8]


async def test_many_cold_streams_hold_a_few_pages_between_them_even_if_applying_is_slow(bus):
    ids = [str(n) for n in range(30)]
    for id in ids:
        await fill(bus, id, 120, shelves=[])
    storage, load, answered, held = bus._store.storage, bus._store.storage.load, [], []

    async def loading(request, within=None):
        answered.append(request)
        return await load(request, within)

    def count_held(event):
        if event.n % 60 == 1:
            time.sleep(0.006)
            held.append(sum(len(rows.events) for request in answered for rows in request.rows))

    storage.load = loading
    hooks.append(count_held)
    assert await asyncio.gather(*(latest(bus, id, Numbers) for id in ids)) == [Numbers(list(range(120)))] * 30
    assert PAGE.rows / 4 < max(held) < 2 * PAGE.rows


async def test_short_loads_need_one_round_trip_while_long_ones_are_stuck(bus, unhurried):
    for id in ("long-1", "long-2", "long-3"):
        await fill(bus, id, 3, text_of(LARGE))
    await fill(bus, "short", 5)
    gate = asyncio.Event()
    on_later_pages(bus, gate.wait)
    *long, short = [asyncio.create_task(latest(bus, id, Numbers)) for id in ("long-1", "long-2", "long-3", "short")]
    assert await asyncio.wait_for(short, 20) == Numbers([0, 1, 2, 3, 4])
    assert not any(task.done() for task in long)
    gate.set()
    assert await asyncio.gather(*long) == [Numbers([0, 1, 2])] * 3


async def test_pages_of_one_byte_and_one_row_give_the_same_results(bus):
    chance = random.Random(1)
    events = [Filed(n, "é" * n, chance.sample("abcd", 2)) for n in range(30)]
    for event in events:
        await (append(bus, str(event.n % 2), event) if event.n > 1 else start(bus, Folder, str(event.n), event))
    for page in (Page(1, 1), Page(10_000, 15), Page(200, 1000)):
        bus._store.storage._loader.page = page
        bus._store.aggregates.cache.clear()
        found = await asyncio.gather(
            history(bus, "0"), latest(bus, "1", Folder), bus.invoke(Look(["c", "a"])), bus.invoke(Look(["b", "z"]))
        )
        assert found == [
            events[::2],
            Folder([event.text for event in events[1::2]]),
            [event.n for event in events if {"a", "c"} & set(event.shelves)],
            [event.n for event in events if "b" in event.shelves],
        ]


READERS = {
    "state": lambda bus: latest(bus, "a", Numbers),
    "boundary": lambda bus: bus.invoke(Look(["a"])),
    "projection": lambda bus: rebuild_kind(bus, "projection"),
}


@pytest.mark.parametrize("reader", ["state", "boundary"])
async def test_what_is_appended_between_pages_is_left_out(bus, service, reader):
    await fill(bus, "a", 120)
    async with service().client() as other:
        on_later_pages(bus, lambda: append(other, "a", Filed(-1, "", ["a"])))
        state = await (boundary_state(bus) if reader == "boundary" else latest(bus, "a", Numbers))
    assert state == Numbers(list(range(120)))


@pytest.mark.parametrize("loss", ["DELETE FROM events WHERE version > 100", 'UPDATE events SET "timestamp" = now()'])
@pytest.mark.parametrize("reader", ["state", "history", "boundary"])
async def test_pages_of_two_histories_are_never_joined(bus, db, reader, loss):
    await fill(bus, "a", 120)
    on_later_pages(bus, lambda: db.execute(loss))
    with pytest.raises(ConcurrencyException):
        await {"state": READERS["state"], "history": history, "boundary": boundary_state}[reader](bus)


async def test_a_large_snapshot_that_is_replaced_before_its_page_gives_way_to_the_events(bus, service):
    for id in "ab":
        await fill(bus, id, 2, text := text_of(LARGE), Folder)
    async with service().client() as other:
        on_later_pages(bus, lambda: asyncio.gather(*(append(other, id, Filed(9)) for id in "ab")))
        aggregate = bus._store.catalog.aggregate(Folder)
        found, _ = await bus._store.aggregates.read([bus._store.ref(aggregate, id) for id in "ab"])
    assert [(each.version, each.state) for each in found] == [(2, Folder([text, text]))] * 2


async def test_a_boundary_that_cannot_be_copied_still_answers_with_its_state_after(bus):
    await fill(bus, "a", 3)
    assert (await bus.invoke(FileGuarded(["a"]))).seen == [0, 1, 2, -1]


@pytest.mark.parametrize("reader", READERS)
async def test_other_tasks_run_while_a_page_is_applied(bus, reader):
    await fill(bus, "a", 20)
    loop, turns, seen = asyncio.get_running_loop(), [], []

    def slowly(event):
        seen.append(len(turns))
        loop.call_soon(turns.append, event.n)
        time.sleep(0.006)

    hooks.append(slowly)
    await READERS[reader](bus)
    assert seen == list(range(20))


@pytest.mark.parametrize(
    "call",
    [
        "load_page(ARRAY[(0, 'a', NULL, NULL, 0, NULL, NULL, NULL)::paged_stream], NULL, 0, NULL, NULL, "
        "500, 150000, false, NULL)",
        "load_page(NULL, ARRAY[(0, '{shelf:a}', NULL, 0, NULL)::paged_tags], 1, NULL, NULL, 500, 150000, false, NULL)",
        "log_page(0, 100, '{}', 500, 100000)",
        "events_page(array_fill('a'::text, '{30}'), ARRAY(SELECT generate_series(1, 30)::bigint), 100000)",
    ],
    ids=["stream", "boundary", "log", "chosen"],
)
async def test_the_server_fetches_only_the_large_values_that_it_returns(bus, db, call):
    await fill(bus, "a", 30, text_of(LARGE))
    await db.execute("SELECT position_events(100)")
    chunks = "SELECT pg_stat_get_xact_tuples_returned(indexrelid) FROM pg_index JOIN pg_class c"
    chunks += " ON indrelid = c.reltoastrelid WHERE c.oid = 'events'::regclass"
    async with db.transaction():
        before = await db.fetchval(chunks)
        returned = size_of(await db.fetch(f"SELECT data FROM {call}"))
        fetched = 2000 * (await db.fetchval(chunks) - before)
    assert 2 * LARGE < returned <= fetched < 2.5 * LARGE


async def test_rebuilds_read_and_write_a_page_at_a_time(bus, db):
    for id in range(12):
        await fill(bus, str(id), 1, text_of(LARGE), Folder)
    await db.execute("DELETE FROM snapshots; DELETE FROM event_tags")
    ran, steps = record_statements(bus._node.database), []
    await rebuild_kind(bus, "projection")
    assert [len(rows) for name, rows in ran if name == "log_page"] == [2] * 6

    [tags] = [target for target in targets(bus._application) if target.kind == "tags"]
    await rebuild(bus._node, tags, lambda done, total: steps.append(done))
    assert steps == [0, 2, 4, 6, 8, 10, 12]

    await rebuild_kind(bus, "snapshots")
    assert await db.fetch("SELECT count(*) FROM snapshots GROUP BY xmin::text") == [(2,)] * 6
    assert len(await bus.invoke(Look(["a"]))) == 12
