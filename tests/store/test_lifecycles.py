"""The cache, snapshots and responses always equal a full replay, whatever handlers and deployments do."""

import asyncio
import json
import random
import sys
from collections import defaultdict, deque
from datetime import datetime
from typing import Annotated
from zoneinfo import ZoneInfo

import pydantic
import pytest
from msgspec import Struct, field, to_builtins

from bus import (
    Archived,
    ConcurrencyException,
    Envelope,
    Event,
    Lifecycle,
    StreamArchivedException,
    UpdatedAggregate,
    WriteAggregate,
    snapshot,
)
from bus.codec.clone import clone
from bus.codec.faithful import is_faithful
from tests.support.bank import append, count, history, latest, start
from tests.support.waiting import eventually

calls = []


class Put(Struct):
    shelf: str
    things: list[int]


class Live(Struct):
    version: int = 0
    shelves: dict[str, list[int]] = field(default_factory=dict)

    def apply(self, event: Event[Put]):
        if event.data.shelf in self.shelves:
            self.shelves[event.data.shelf] += event.data.things
        else:
            self.shelves[event.data.shelf] = event.data.things


@snapshot(Lifecycle.INLINE)
class Inline(Live):
    pass


@snapshot(Lifecycle.ASYNC)
class Later(Live):
    pass


class Change(Struct):
    id: str
    put: Put
    conflicts: int = 0
    fail: bool = False


class ChangeLive(Change):
    pass


class ChangeInline(Change):
    pass


class ChangeLater(Change):
    pass


def meddle(command, state, envelope):
    """Everything that a careless handler might do to what it is given."""
    event = Put(command.put.shelf, list(command.put.things))
    command.put.things.append(-1)
    if state is not None:
        for things in state.shelves.values():
            things.append(-2)
        state.shelves["junk"] = [-3]
    if envelope.attempts <= command.conflicts:
        raise ConcurrencyException
    if command.fail:
        raise ValueError
    return event, UpdatedAggregate()


def handle_live(command: ChangeLive, state: Annotated[Live | None, WriteAggregate()], envelope: Envelope):
    return meddle(command, state, envelope)


def handle_inline(command: ChangeInline, state: Annotated[Inline | None, WriteAggregate()], envelope: Envelope):
    return meddle(command, state, envelope)


def handle_later(command: ChangeLater, state: Annotated[Later | None, WriteAggregate()], envelope: Envelope):
    return meddle(command, state, envelope)


KINDS = {"live": (Live, ChangeLive), "inline": (Inline, ChangeInline), "later": (Later, ChangeLater)}


def replay(puts):
    shelves = {}
    for put in puts:
        shelves.setdefault(put.shelf, []).extend(put.things)
    return {"version": len(puts), "shelves": shelves}


@pytest.mark.parametrize("seed", range(3))
async def test_after_any_commands_retries_and_meddling_every_copy_equals_a_replay(service, db, seed):
    chance, expected = random.Random(seed), {id: [] for id in KINDS}

    def next_change(id, **options):
        put = Put(chance.choice("xyz"), [chance.randrange(100)])
        change = KINDS[id][1](id, put, conflicts=chance.choice([0, 0, 1, 2]), **options)
        expected[id] += [] if change.fail else [put]
        return change

    async def stored(id):
        return await db.fetchval("SELECT version FROM streams WHERE id = $1", id) == len(expected[id])

    async with service().worker() as worker, service(service={"cache_size": 1}).client() as client:
        for id in KINDS:
            await worker.invoke(next_change(id))
        for _ in range(40):
            id, bus = chance.choice(list(KINDS)), chance.choice([worker, client])
            match chance.choice(["invoke", "invoke", "fail", "append", "burst"]):
                case "invoke":
                    response = await bus.invoke(next_change(id))
                    assert to_builtins(response) == replay(expected[id])
                    response.shelves.clear()
                case "fail":
                    with pytest.raises(ValueError):
                        await bus.invoke(next_change(id, fail=True))
                case "append":
                    await append(bus, id, next_change(id).put)
                case "burst":
                    async with worker.session() as session:
                        for _ in range(6):
                            session.send(next_change(id))
                        await session.save_changes()
                    await eventually(lambda id=id: stored(id))
            assert to_builtins(await latest(bus, id, KINDS[id][0])) == replay(expected[id])
        for id in ("inline", "later"):
            query = "SELECT state FROM snapshots WHERE stream_id = $1 AND version = $2"
            state = await eventually(lambda id=id, query=query: db.fetchval(query, id, len(expected[id])))
            assert json.loads(state) == replay(expected[id])
    async with service().client() as fresh:
        for id, (aggregate, _) in KINDS.items():
            assert await history(fresh, id) == expected[id]
            assert to_builtins(await latest(fresh, id, aggregate)) == replay(expected[id])


@pytest.mark.parametrize("aggregate", [Live, Inline, Later])
async def test_archiving_closes_a_stream_under_every_lifecycle(bus, aggregate):
    await start(bus, aggregate, "s", Put("x", [1]), Archived("done"))
    async with bus.session() as session:
        with pytest.raises(StreamArchivedException):
            await session.events.write_to_aggregate(aggregate, "s", lambda stream: stream.append(Put("x", [2])))
    assert await latest(bus, "s", aggregate) == aggregate(2, {"x": [1]})


DEPLOYED = """
from msgspec import Struct
from bus import Lifecycle, snapshot

RATE = {rate}

def worth(amount):
    return amount * RATE + {fee}

class Paid(Struct):
    amount: int

@snapshot(Lifecycle.INLINE, revision={revision})
class Till(Struct):
    total: int = {opening}

    def apply(self, event: Paid):  {comment}
        self.total += worth(event.amount)
"""
FIRST = {"rate": 1, "fee": 0, "revision": 0, "opening": 0, "comment": ""}


def module_of(service):
    return sys.modules[service.sections["service"]["handlers"][0]]


@pytest.mark.parametrize(
    ("change", "total"),
    [({"comment": "# moved"}, 999), ({"rate": 2}, 20), ({"fee": 1}, 11), ({"opening": 5}, 15), ({"revision": 1}, 10)],
)
async def test_a_snapshot_is_used_only_by_the_code_that_made_it(service, db, change, total):
    old, new = service(source=DEPLOYED.format(**FIRST)), service(source=DEPLOYED.format(**FIRST | change))
    async with old.client() as bus:
        await start(bus, module_of(old).Till, "t", module_of(old).Paid(10))
    assert await db.execute("""UPDATE snapshots SET state = '{"total": 999}'""") == "UPDATE 1"
    async with new.client() as bus:
        assert (await latest(bus, "t", module_of(new).Till)).total == total


@snapshot(Lifecycle.INLINE)
class Aliased(Struct):
    shelves: dict[str, list[int]] = field(default_factory=dict)
    first: list[int] | None = None

    def apply(self, event: Put):
        shelf = self.shelves.setdefault(event.shelf, [])
        shelf += event.things
        self.first = self.first or shelf


async def test_state_that_json_would_change_gets_no_snapshot_and_stays_right(bus, service, db):
    await start(bus, Aliased, "s", Put("x", [1]))
    await append(bus, "s", Put("x", [2]))
    async with service().client() as fresh:
        states = await asyncio.gather(latest(bus, "s", Aliased), latest(fresh, "s", Aliased))
    assert ([state.first for state in states], await count(db, "snapshots")) == ([[1, 2]] * 2, 0)


def test_a_copy_keeps_types_and_sharing():
    shared = [1]
    original = Aliased(defaultdict(list, x=shared), shared)
    copied = clone(original)
    assert copied == original and copied.first is copied.shelves["x"] and copied.first is not shared
    assert type(copied.shelves) is defaultdict
    assert not is_faithful(Live(0, defaultdict(list)), Live(0, {}))


class Ledger(pydantic.BaseModel, extra="allow"):
    _seen: list = pydantic.PrivateAttr(default_factory=list)


@snapshot(Lifecycle.INLINE)
class Hiding(Struct):
    ledger: Ledger = field(default_factory=Ledger)

    def apply(self, event: Put):
        self.ledger._seen += event.things


async def test_a_private_attribute_of_a_model_gets_no_snapshot_and_stays_right(bus, service, db):
    await start(bus, Hiding, "s", Put("x", [1]))
    await append(bus, "s", Put("x", [2]))
    async with service().client() as fresh:
        states = await asyncio.gather(latest(bus, "s", Hiding), latest(fresh, "s", Hiding))
    assert ([state.ledger._seen for state in states], await count(db, "snapshots")) == ([[1, 2]] * 2, 0)


def test_what_is_kept_beside_the_fields_is_copied_and_compared():
    class Open(Struct, dict=True):
        ledger: Ledger

    original = Open(Ledger(more=[1]))
    original.seen, original.ledger._seen = [2], [deque([3])]
    for part in (lambda s: s.seen, lambda s: s.ledger.more, lambda s: s.ledger._seen[0]):
        copied = clone(original)
        assert is_faithful(original, copied)
        part(copied).append(0)
        assert len(part(original)) == 1 and not is_faithful(original, copied)


def test_a_copy_runs_no_post_init_again():
    class Cents(Struct):
        amount: int

        def __post_init__(self):
            self.amount *= 100

    cents = Cents(5)
    in_tuple, in_model, in_dict = clone(((Cents(5),), Ledger(more=cents), defaultdict(list, x=[cents])))
    assert (in_tuple[0].amount, in_model.more.amount) == (500, 500) and cents is not in_model.more is in_dict["x"][0]


def test_a_time_zone_that_came_back_as_an_offset_is_not_faithful():
    due = datetime(2030, 1, 1, tzinfo=ZoneInfo("Europe/Berlin"))
    restored = datetime.fromisoformat(due.isoformat())
    assert due == restored and not is_faithful(due, restored)
    assert is_faithful(restored, datetime.fromisoformat(due.isoformat()))


async def test_old_events_are_read_through_aliases_and_upcasters(service):
    old = service(
        source="""
        from msgspec import Struct
        class Debit(Struct):
            cents: int
        class Fee(Struct):
            dollars: int
        class Tip(Struct):
            text: str
        class Till(Struct):
            def apply(self, event: Debit | Fee | Tip): ...
        """
    )
    new = service(
        source="""
        from msgspec import Struct
        from bus import named, upcaster

        @named("till.paid", aliases=["Debit"])
        class Paid(Struct):
            cents: int
        class Fee(Struct):
            dollars: int
        class Till(Struct):
            cents: int = 0
            def apply(self, event: Paid):
                self.cents += event.cents

        @upcaster
        def fee_to_paid(old: Fee) -> Paid:
            return Paid(old.dollars * 100)

        @upcaster("Tip")
        def tip_to_fee(old: dict) -> Fee:
            return Fee(int(old["text"]))
        """
    )
    async with old.client() as bus:
        then = module_of(old)
        await start(bus, then.Till, "t", then.Debit(1), then.Fee(2), then.Tip("30"))
    async with new.client() as bus:
        now = module_of(new)
        await append(bus, "t", now.Paid(40_000))
        assert await history(bus, "t") == [now.Paid(cents) for cents in (1, 200, 3000, 40_000)]
        assert (await latest(bus, "t", now.Till)).cents == 43_201
