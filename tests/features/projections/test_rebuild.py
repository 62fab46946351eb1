"""Rebuilding projections, snapshots, natural keys and tags, and carrying on from a dump."""

import asyncio
import json
import subprocess

import asyncpg
import pytest

from bus import BusException, ConfigurationException, DuplicateNaturalKeyException
from bus.features.projections.rebuild import rebuild, targets
from tests.support.ledger import (
    BASICS,
    amounts,
    append,
    caught_up,
    ledger,
    rebuild_all,
    rebuilding_up_to,
    recorder,
    working,
)
from tests.support.servers_postgres import PostgresServer
from tests.support.waiting import eventually

USERS = """
class Named(Struct):
    name: str

class User(Struct):
    name: str

    @classmethod
    def create(cls, event: Named) -> "User":
        return cls(event.name)

    def apply(self, event: Named) -> None:
        self.name = event.name
"""
KEYED = USERS.replace("User(Struct):\n    name: str", "User(Struct):\n    name: Annotated[str, NaturalKey()]")
TAGGED = (
    USERS.replace("Named(Struct):\n    name: str", 'Named(Struct):\n    name: Annotated[str, Tag("name")]')
    + """
class Count(Struct):
    name: str

class Uses(Struct):
    count: int = 0

    def apply(self, event: Named) -> None:
        self.count += 1

class CountHandler:
    def load(self, command: Count) -> EventTagQuery:
        return EventTagQuery.for_tag("name", command.name)

    def handle(self, command: Count, uses: Annotated[Uses, BoundaryModel()]) -> Reply:
        return Reply(uses.count)
"""
)


async def name(made, **streams):
    async with made.client() as bus, bus.session() as session:
        for stream, names in streams.items():
            session.events.append(stream, *map(made.code.Named, names.split()))
        await session.save_changes()


async def add(made, *numbers):
    async with made.client() as bus:
        await append(bus, "s", *map(made.code.Added, numbers))


async def refuses_to_start(made):
    with pytest.raises(ConfigurationException, match="bus rebuild"):
        async with working(made):
            pass


async def keys(db):
    return dict(await db.fetch("SELECT key, stream_id FROM natural_keys"))


async def test_a_key_declared_late_is_refused_until_rebuilt_and_older_code_spoils_it_again(service, db):
    old, new = ledger(service, USERS), ledger(service, KEYED)
    await name(old, a="ann anna", b="bo", **{f"u{n}": f"name{n}" for n in range(120)})
    await add(old, 1)
    many = {f"name{n}": f"u{n}" for n in range(120)}
    await refuses_to_start(new)
    async with new.client() as bus:
        with pytest.raises(ConfigurationException, match="bus rebuild"):
            await append(bus, "c", new.code.Named("bo"))
        reports = []
        await rebuild_all(bus, lambda *report: reports.append(report))
        assert await keys(db) == {"anna": "a", "bo": "b", **many}
        assert reports == sorted(reports) and len(reports) > 2 and reports[-1][0] == reports[-1][1]
        with pytest.raises(DuplicateNaturalKeyException):
            await append(bus, "c", new.code.Named("bo"))

        await name(old, a="bo", b="anna")
        with pytest.raises(ConfigurationException, match="bus rebuild"):
            await append(bus, "c", new.code.Named("cy"))
        await rebuild_all(bus)
    assert await keys(db) == {"anna": "b", "bo": "a", **many}


async def test_two_streams_that_would_share_a_key_are_named(service, db):
    await name(ledger(service, USERS), a="ann", b="bo ann", c="cy")
    new = ledger(service, KEYED)
    async with new.client() as bus:
        with pytest.raises(DuplicateNaturalKeyException, match="'a' and 'b' both have .*User.name = 'ann'"):
            await rebuild_all(bus)
    assert await keys(db) == {}
    await refuses_to_start(new)


async def test_keys_that_change_during_their_rebuild_end_up_right(service, db):
    made = ledger(service, KEYED)
    await name(made, **{f"u{n}": f"0-{n}" for n in range(200)})
    async with made.client() as bus:
        rebuilding, latest = asyncio.gather(rebuild_all(bus)), {}
        while not rebuilding.done() or not latest:
            turn = len(latest) + 1
            latest[turn] = f"u{turn % 200}"
            await append(bus, latest[turn], made.code.Named(f"{turn}"))
        await rebuilding
    by_stream = {f"u{n}": f"0-{n}" for n in range(200)} | {stream: f"{turn}" for turn, stream in latest.items()}
    assert await keys(db) == {key: stream for stream, key in by_stream.items()}


async def test_a_tag_declared_late_is_refused_until_rebuilt_and_older_code_spoils_it_again(service):
    old, new = ledger(service, USERS), ledger(service, TAGGED)
    await name(old, a="ann bo", b="ann " * 450)
    await refuses_to_start(new)
    async with new.client() as bus:
        for expected in (451, 452):
            with pytest.raises(ConfigurationException, match="bus rebuild"):
                await bus.invoke(new.code.Count("ann"))
            await rebuild_all(bus)
            assert [await bus.invoke(new.code.Count(each)) for each in ("ann", "bo")] == [expected, 1]
            await name(old, c="ann")


async def test_a_rebuild_waits_for_an_older_append_that_is_still_open(service, db, postgres_url):
    old, new = ledger(service, USERS), ledger(service, TAGGED)
    await name(old, a="ann")
    held = await asyncpg.connect(postgres_url)
    try:
        async with old.client() as older, held.transaction():
            await append(older, "b", old.code.Named("ann"), connection=held)
            bus = await new.client().__aenter__()
            rebuilding = asyncio.create_task(rebuild_all(bus))
            await eventually(lambda: db.fetchval("SELECT rebuild FROM indexes"))
            assert not (await asyncio.wait([rebuilding], timeout=0.3))[0]
        await rebuilding
        assert await bus.invoke(new.code.Count("ann")) == 2
        await bus.__aexit__()
    finally:
        await held.close()


async def test_an_inline_projection_declared_late_is_refused_until_rebuilt(service, db):
    old, new = ledger(service), ledger(service, recorder("INLINE"))
    await add(old, 1, 2)
    await refuses_to_start(new)
    async with new.client() as bus:
        with pytest.raises(ConfigurationException, match="inline projection Seen.*bus rebuild"):
            await bus.invoke(new.code.Add("s", 9))
        async with rebuilding_up_to(new, bus, 2) as rebuilding:
            await add(old, 3)
        with pytest.raises(BusException, match="During the rebuild, a process stored events without"):
            rebuilding.result()
        await refuses_to_start(new)

        await rebuild_all(bus)
        await bus.invoke(new.code.Add("s", 4))
    assert await amounts(db) == [1, 2, 3, 4]


async def test_a_new_apply_needs_a_rebuild_only_if_it_has_missed_events(service):
    narrow, wide = ledger(service, recorder("INLINE")), ledger(service, recorder("INLINE", takes="Added | Noted"))
    await add(narrow, 1)
    async with working(wide):
        pass
    async with narrow.client() as bus:
        await append(bus, "s", narrow.code.Noted())
    await refuses_to_start(wide)


async def test_writers_wait_for_an_inline_rebuild_and_an_interrupted_one_changes_nothing(service, db):
    holding = """
        class Hold(Struct):
            pass

        attempts = []

        async def handle_hold(command: Hold, connection: asyncpg.Connection, session: Session) -> None:
            attempts.append(1)
            session.events.append("held", Added(5))
        """
    made = ledger(service, recorder("INLINE"), holding)
    await add(made, 1, 2, 3)
    async with working(made) as worker, made.client() as bus:
        async with rebuilding_up_to(made, bus, 2) as rebuilding:
            rebuilding.cancel()
        assert await amounts(db) == [1, 2, 3]

        async with rebuilding_up_to(made, bus, 2) as rebuilding:
            await worker.bus.send(made.code.Add("s", 4))
            await worker.bus.send(made.code.Hold())
            await append(worker.bus, "unrelated", made.code.Noted())
            await eventually(lambda: len(made.code.attempts) > 5)
            assert await amounts(db) == [1, 2, 3]
        rebuilding.result()
        await eventually(lambda: db.fetchval("SELECT count(*) >= 5 FROM seen"))
    assert sorted(await amounts(db)) == [1, 2, 3, 4, 5]
    assert await db.fetchval("SELECT count(*) FROM dead_letters") == 0


async def test_an_async_projection_is_rebuilt_beside_a_worker_which_finishes_an_interrupted_one(service, db):
    made = ledger(service, recorder("ASYNC"))
    await add(made, *range(600))
    async with working(made) as worker, made.client() as bus:
        await caught_up(worker)
        await db.execute("UPDATE seen SET amount = -1")
        async with rebuilding_up_to(made, bus, 550) as rebuilding:
            await append(bus, "s", made.code.Added(600))
        rebuilding.result()
        await caught_up(worker)
        assert await amounts(db) == list(range(601))

        async with rebuilding_up_to(made, bus, 550) as rebuilding:
            assert 0 < await db.fetchval("SELECT position FROM checkpoints") == len(await amounts(db)) <= 550
            rebuilding.cancel()
        await caught_up(worker)
    assert await amounts(db) == list(range(601))


@pytest.mark.parametrize(
    ("reset", "error"),
    [
        (("def reset", "def _reset"), "cannot be rebuilt, since its events would count twice"),
        (("DELETE FROM Seen", "TRUNCATE events"), "changes 'events', which is a table of the bus's"),
        (("in refused", "== 2"), r"At Added, version 2 of stream 's' \(position 2\): TimeoutError: no 2"),
    ],
)
async def test_a_rebuild_that_cannot_work_says_why_and_loses_nothing(service, db, reset, error):
    await add(ledger(service, recorder("INLINE")), 1, 2)
    async with ledger(service, recorder("INLINE").replace(*reset)).client() as bus:
        with pytest.raises(BusException, match=error):
            await rebuild_all(bus)
    assert (await amounts(db), await db.fetchval("SELECT count(*) FROM events")) == ([1, 2], 2)


@pytest.mark.parametrize("lifecycle", ["INLINE", "ASYNC"])
async def test_snapshots_are_rebuilt_from_the_events_alone(service, db, lifecycle):
    old = ledger(service, USERS)
    await add(old, *[1] * 2100)
    await name(old, a="ann")
    basics = BASICS.replace("class Counter(", f"@snapshot(Lifecycle.{lifecycle})\nclass Counter(")
    async with ledger(service, USERS, basics=basics).client() as bus:
        for _ in range(2):
            await rebuild_all(bus)
            [(stream, version, state)] = await db.fetch("SELECT stream_id, version, state FROM snapshots")
            assert (stream, version, json.loads(state)) == ("s", 2100, {"total": 2100})
            await db.execute("""UPDATE snapshots SET state = '{"total": 7}'""")


async def test_a_subscription_is_rebuilt_only_when_asked_for(service, db):
    source = """
        @subscription(start="beginning")
        class Again:
            def apply(self, event: Added) -> Add:
                return Add("copy", event.amount)
        """
    made = ledger(service, source)
    await add(made, 1, 2)
    async with made.client() as bus:
        assert targets(bus._application) == []
        [target] = targets(bus._application, subscriptions=True)
        for sent in (2, 4):
            await rebuild(bus._node, target, lambda done, total: None)
            assert await db.fetchval("SELECT count(*) FROM queued") == sent


async def test_a_dump_restored_into_a_new_cluster_carries_on(service, schema):
    pieces = recorder("ASYNC"), recorder("INLINE", "now"), KEYED
    source, restored = PostgresServer(), PostgresServer()
    try:
        await asyncio.gather(asyncio.to_thread(source.start), asyncio.to_thread(restored.start))
        before = ledger(service, *pieces, postgres={"url": source.url})
        async with working(before) as worker:
            for amount in range(30):
                await worker.bus.invoke(before.code.Add("s", amount))
            await caught_up(worker)
        await add(before, 30)  # Still without a position.
        await name(before, a="ann")
        dump = subprocess.run([source.bin / "pg_dump", source.url], capture_output=True, check=True).stdout
        psql = [restored.bin / "psql", "--set=ON_ERROR_STOP=1", "--single-transaction", "--file=-", restored.url]
        subprocess.run(psql, input=dump, capture_output=True, check=True)

        after = ledger(service, *pieces, postgres={"url": restored.url})
        async with working(after) as worker:
            await worker.bus.invoke(after.code.Add("s", 31))
            with pytest.raises(DuplicateNaturalKeyException):
                await append(worker.bus, "b", after.code.Named("ann"))
            await caught_up(worker)
        db = await asyncpg.connect(restored.url, server_settings={"search_path": schema})
        assert await amounts(db) == await amounts(db, "now") == list(range(32))
        await db.close()
    finally:
        source.close()
        restored.close()
