"""Projections into documents."""

import asyncio
import json

import pytest

from bus import BusException, ConfigurationException
from bus.features.projections import document_queries
from bus.features.projections.rebuild import rebuild, targets
from bus.model.document_rows import PROJECTED
from bus.postgres import shared_transactions
from bus.testing import Harness, Scenario
from tests.support.ledger import append, ledger, rebuild_all, working
from tests.support.waiting import eventually

BOTH = pytest.mark.parametrize("lifecycle", ["INLINE", "ASYNC"])
VIEWS = """
class Opened(Struct):
    owner: str

@document
@projection(Lifecycle.{lifecycle})
class Summary(Struct):
    owner: Annotated[str, Indexed()]
    total: int = 0
    id: str = ""
    version: int = 0
    revision: int = 0

    @classmethod
    def create(cls, event: Opened):
        return cls(event.owner)

    def apply(self, event: Added) -> None:
        if event.amount in refused:
            raise LookupError(f"no {{event.amount}}")
        self.total += event.amount * {factor}

@projection(Lifecycle.{lifecycle})
@document
class Tally(Struct):
    id: str
    seen: list[int] = []
    version: int = 7

    @staticmethod
    def identity(event: Added):
        return None if event.amount == 0 else ["all", "all", *["even"] * (event.amount % 2 == 0)]

    def apply(self, event: Added) -> None:
        self.seen.append(event.amount)

class Look(Struct):
    id: str
    then: str = ""

def handle_look(command: Look, summary: Annotated[Summary, Entity()]):
    return {{"save": Save, "delete": Delete, "insert": Insert, "": Reply}}[command.then](summary)
"""


def views(service, lifecycle, factor=1, *pieces, **sections):
    return ledger(service, VIEWS.format(lifecycle=lifecycle, factor=factor), *pieces, **sections)


async def stored(db, type):
    return {id: json.loads(body) for id, body in await db.fetch("SELECT id, body FROM documents WHERE type = $1", type)}


async def totals(db):
    return {id: body["total"] for id, body in (await stored(db, "Summary")).items()}


async def settled(bus, code):
    for cls in (code.Summary, code.Tally):
        await bus.caught_up(cls, timeout=60)


@BOTH
async def test_one_for_each_stream_or_each_identity_which_handlers_read_but_cannot_write(service, db, lifecycle):
    code = (made := views(service, lifecycle)).code
    async with made.worker() as bus:
        await append(bus, "a", code.Opened("Ann"), code.Added(1), code.Noted(), code.Added(2))
        await append(bus, "never opened", code.Added(4), code.Added(0))
        await settled(bus, code)
        assert await bus.invoke(code.Look("a")) == code.Summary("Ann", 3, "a", version=4, revision=3)
        async with bus.session() as session:
            assert [each.total for each in (await session.documents.find(code.Summary, {"owner": "Ann"})).items] == [3]
        for action in ("save", "delete", "insert"):
            with pytest.raises(BusException, match="written only by its projection"):
                await bus.invoke(code.Look("a", action))
    assert await totals(db) == {"a": 3}
    assert await stored(db, "Tally") == {
        "all": {"id": "all", "seen": [1, 2, 4], "version": 7},
        "even": {"id": "even", "seen": [2, 4], "version": 7},
    }


async def test_a_hot_inline_document_loses_nothing_shares_commits_and_rebuilds_to_the_same(service, db, monkeypatch):
    for limit in ("_GROUP_TIME", "GROUP_LOCK_WAIT"):  # On a busy machine, a group that is merely slow would break up.
        monkeypatch.setattr(shared_transactions, limit, 30.0)
    made = views(service, "INLINE", listen=[{"queue": "q", "order": "none"}], route=[{"message": "Add", "queue": "q"}])
    code = made.code
    async with made.worker() as bus, made.worker(), made.client() as client:
        async with bus.session() as session:
            for n in range(1, 201):
                session.send(code.Add(f"s-{n}", n))
            await session.save_changes()
        await asyncio.gather(*(client.invoke(code.Add(f"s-{n}", n)) for n in range(201, 301)))
        await eventually(lambda: db.fetchval("SELECT count(*) = 300 FROM events"), 90)
        before = await db.fetch("SELECT id, revision, stamp, body FROM documents ORDER BY id")
        assert sorted(json.loads(before[0]["body"])["seen"]) == list(range(1, 301))
        assert await db.fetchval("SELECT count(DISTINCT xmin::text) FROM events") < 150
        assert await db.fetchval("SELECT count(*) FROM dead_letters") == 0
        await rebuild_all(client)
    assert await db.fetch("SELECT id, revision, stamp, body FROM documents ORDER BY id") == before


async def test_inline_it_fails_only_the_bad_commit_and_follows_a_callers_transaction(service, db):
    code = (made := views(service, "INLINE", postgres={"lock_timeout": "60s"})).code
    code.refused.add(3)
    async with made.client() as bus:
        appends = (append(bus, f"s-{n}", code.Opened("Ann"), code.Added(n)) for n in range(1, 6))
        results = await asyncio.gather(*appends, return_exceptions=True)
        assert [each and str(each) for each in results] == [None, None, "no 3", None, None]
        for owner in ("x" * 801, "a\0b"):
            with pytest.raises(BusException, match=r"Summary\.owner is Indexed"):
                await append(bus, "unsearchable", code.Opened(owner))
        await db.execute("BEGIN")
        await append(bus, "s-1", code.Added(10), connection=db)
        rival = asyncio.create_task(append(bus, "s-2", code.Added(20)))
        await append(bus, "other", code.Opened("Bo"))  # It needs none of the documents that are held.
        assert not rival.done()
        await db.execute("ROLLBACK")
        await rival
    assert await totals(db) == {"s-1": 1, "s-2": 22, "s-4": 4, "s-5": 5, "other": 0}
    assert sorted((await stored(db, "Tally"))["all"]["seen"]) == [1, 2, 4, 5, 20]


async def test_async_it_pauses_at_the_bad_event_with_all_before_it_applied(service, db):
    code = (made := views(service, "ASYNC")).code
    code.refused.add(4)
    async with made.client() as bus:
        await append(bus, "a", code.Opened("Ann"), code.Added(1))
        await append(bus, "b", code.Opened("Bo"), code.Added(2), code.Added(4))
        await append(bus, "a", code.Added(8))
    async with made.worker() as bus:
        error = await eventually(lambda: db.fetchval("SELECT max(error) FROM checkpoints"))
        assert error == "At Added, version 3 of stream 'b' (position 5): LookupError: no 4"
        assert await totals(db) == {"a": 1, "b": 2}
        code.refused.clear()
        await settled(bus, code)
    assert await totals(db) == {"a": 9, "b": 6}


@BOTH
async def test_during_a_rebuild_readers_see_the_old_ones_and_writers_go_on(service, db, monkeypatch, lifecycle):
    old, new = views(service, lifecycle), views(service, lifecycle, 100)
    store, reached, go_on = document_queries.TableShelf.store, asyncio.Event(), asyncio.Event()

    async def held(shelf, rows):
        await store(shelf, rows)
        if asyncio.current_task().get_name() == "rebuild":
            reached.set()
            await go_on.wait()

    monkeypatch.setattr(document_queries.TableShelf, "store", held)
    async with old.worker() as bus, new.client() as rebuilder:
        target = next(each for each in targets(rebuilder._application) if each.name == "Summary")
        await append(bus, "a", old.code.Opened("Ann"), old.code.Added(1))
        await settled(bus, old.code)
        stray = "Summary", "stray", '{"total": 0}', PROJECTED
        await db.execute("INSERT INTO documents (type, id, body, notes) VALUES ($1, $2, $3, $4)", *stray)
        for is_interrupted in (True, False):
            reached.clear()
            task = asyncio.create_task(rebuild(rebuilder._node, target, lambda *_: None), name="rebuild")
            await reached.wait()
            if is_interrupted:
                task.cancel()
                await asyncio.wait([task])
        await append(bus, "a", old.code.Added(2))
        await append(bus, "b", old.code.Opened("Bo"), old.code.Added(4))
        await settled(bus, old.code)
        assert await totals(db) == {"a": 3, "b": 4, "stray": 0}
        revision = (await bus.invoke(old.code.Look("a"))).revision
        go_on.set()
        await task
        assert await totals(db) == {"a": 300, "b": 400}
        assert (await bus.invoke(old.code.Look("a"))).revision > revision
        await append(bus, "b", old.code.Added(8))
        await settled(bus, old.code)
    assert await totals(db) == {"a": 300, "b": 408}


async def test_added_inline_after_its_events_it_is_refused_until_rebuilt(service):
    old, new = ledger(service), views(service, "INLINE")
    async with old.client() as bus:
        await append(bus, "a", old.code.Added(1))
    with pytest.raises(ConfigurationException, match="bus rebuild"):
        async with working(new):
            pass
    async with new.client() as bus, bus.session() as session:
        for use in (
            lambda: session.documents.load(new.code.Tally, "all"),
            lambda: session.documents.find(new.code.Tally),
            lambda: bus.invoke(new.code.Look("a")),
            lambda: bus.invoke(new.code.Add("a", 2)),
        ):
            with pytest.raises(ConfigurationException, match="bus rebuild"):
                await use()
        await rebuild_all(bus)
        assert (await session.documents.load(new.code.Tally, "all")).seen == [1]


@pytest.mark.parametrize("first", ["load", "find"])
async def test_inline_it_can_be_read_before_anything_is_written(service, first):
    code = (made := views(service, "INLINE")).code
    async with made.client() as bus, bus.session() as session:
        if first == "load":
            assert await session.documents.load(code.Summary, "a") is None
        assert (await session.documents.find(code.Summary)).items == []


async def test_async_a_new_kind_of_event_that_it_has_gone_past_needs_a_rebuild(service, db):
    notes = "    def apply_note(self, event: Noted) -> None:\n        self.total = -1\n\n@projection"
    source = VIEWS.format(lifecycle="ASYNC", factor=1).replace("\n\n@projection", "\n\n" + notes)
    old, new = views(service, "ASYNC"), ledger(service, source)
    async with old.worker() as bus:
        await append(bus, "a", old.code.Opened("Ann"), old.code.Noted())
        await settled(bus, old.code)
    with pytest.raises(ConfigurationException, match=r"now takes Noted.*bus rebuild Summary"):
        async with working(new):
            pass
    async with new.client() as bus:
        await rebuild_all(bus)
    async with working(new):
        assert await totals(db) == {"a": -1}


@BOTH
async def test_the_test_kit_builds_them(service, postgres_url, lifecycle):
    code = (made := views(service, lifecycle)).code
    expected = code.Summary("Ann", 5, "a", 2, 2)
    assert Scenario(made.config).given("a", code.Opened("Ann"), code.Added(5)).when(code.Look("a")).response == expected
    async with Harness(made.config, postgres_url=postgres_url) as harness:
        await harness.given("a", code.Opened("Ann"), code.Added(5))
        assert await harness.invoke(code.Look("a")) == expected


def test_an_event_that_comes_before_the_start_of_a_document_across_streams_is_not_dropped(service):
    identity = "    @staticmethod\n    def identity(event: Opened | Added):\n        return 'one'\n\n    @classmethod"
    made = ledger(service, VIEWS.format(lifecycle="INLINE", factor=1).replace("    @classmethod", identity))
    with pytest.raises(BusException, match="'one' does not exist, and cannot start from Added"):
        Scenario(made.config).given("a", made.code.Added(5)).when(made.code.Look("one"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("identity(event: Added)", "identity(event: Noted)", "takes Added, but its `identity` does not"),
        ("identity(event: Added)", "identity(event)", "annotated with an event class"),
        ("@staticmethod\n    def identity(", "def identity(self, ", "Make it a @staticmethod"),
        ("Indexed()", "Indexed(unique=True)", "`owner` cannot be unique"),
        ("def identity(", "def identify(", "Did you mean `identity`"),
        (
            "def apply(self, event: Added) -> None:\n        self.seen",
            "async def apply(self, event: Added):\n        self.seen",
            "plain def",
        ),
        ("@projection(Lifecycle.ASYNC)\n@document", "@projection(Lifecycle.ASYNC)\n@saga(by='id')", "is a saga"),
        ("projection(Lifecycle.ASYNC)", "subscription(start='now')", "sends nothing"),
        ("projection(Lifecycle.ASYNC)", "projection(Lifecycle.ASYNC, schema='x')", "with no schema"),
    ],
)
def test_mistakes_are_found_at_start_up(service, old, new, message):
    with pytest.raises(ConfigurationException, match=message):
        ledger(service, VIEWS.format(lifecycle="ASYNC", factor=1).replace(old, new))
