"""Aggregates that start from a constructor, or dispatch with singledispatchmethod."""

from dataclasses import InitVar, dataclass
from functools import singledispatchmethod
from typing import Annotated

import pytest
from msgspec import Struct

from bus import Archived, ConfigurationException, Event, Lifecycle, StartStream, WriteAggregate, snapshot
from bus.model.aggregates import AggregateType, looks_like_aggregate
from tests.support.bank import append


class Created(Struct):
    total: int


class Imported(Struct):
    total: int


class Added(Struct):
    amount: int


class Doubled(Struct):
    pass


class Adding:
    def apply(self, event: Added):
        self.total += event.amount


class Plain(Adding):
    def __init__(self, created: Created):
        self.total = created.total


class Either(Adding):
    def __init__(self, *, first: Event[Created] | Imported, bonus: int = 0):
        self.total = first.data.total if isinstance(first, Event) else first.total


class Optionally(Adding):
    def __init__(self, created: Created | None = None):
        self.total = created.total if created else 0


class Remembering(Adding):
    def __init__(self, created: Created | None = None):
        self.created = created
        self.total = created.total if created else 0


class Mixed(Plain):
    @classmethod
    def create(cls, event: Imported):
        return cls(Created(event.total))


@dataclass
class FromInitVar(Adding):
    created: InitVar[Created]
    total: int = 0

    def __post_init__(self, created):
        self.total = created.total


@snapshot(Lifecycle.INLINE)
@dataclass
class Order(Adding):
    total: int
    id: str = ""
    version: int = 0

    def __init__(self, event: Created):
        self.total = event.total


class Dispatching(Struct):
    total: int

    @singledispatchmethod
    @classmethod
    def create(cls, event):
        raise NotImplementedError("create")

    @create.register
    @classmethod
    def _(cls, event: Created | Imported):
        return cls(event.total)

    @singledispatchmethod
    def apply(self, event):
        raise NotImplementedError("apply")

    @apply.register
    def apply_added(self, event: Added):
        self.total += event.amount


class Registering(Struct):
    total: int = 0

    @singledispatchmethod
    def apply(self, event: Created):
        self.total = event.total

    @apply.register(Added)
    def _(self, event):
        self.total += event.amount

    @apply.register(Doubled)
    def _(self, event: Event[Doubled]):
        self.total *= event.version


def replay(cls, *events):
    aggregate, state = AggregateType(cls), None
    for version, event in enumerate(events, 1):
        state = aggregate.evolve(state, Event(event, "s", version, None), stream_id="s")
    return state


@pytest.mark.parametrize("cls", [Plain, Either, Optionally, Mixed, FromInitVar, Order, Dispatching, Registering])
def test_each_spelling_is_discovered_and_replays(cls):
    assert looks_like_aggregate(cls)
    assert replay(cls, Created(10), Added(5), Archived()).total == 15
    assert {Created, Added} <= set(AggregateType(cls).event_classes)


@pytest.mark.parametrize("cls", [Either, Mixed, Dispatching])
def test_there_may_be_several_first_events(cls):
    assert replay(cls, Imported(1), Added(5)).total == 6


def test_a_base_function_gets_the_other_events_only_if_it_names_none():
    with pytest.raises(NotImplementedError, match="apply"):
        replay(Dispatching, Created(1), Doubled())
    assert not AggregateType(Dispatching).takes(Doubled)
    assert replay(Registering, Created(4), Doubled(), Imported(1)).total == 8


def test_a_record_that_is_part_of_the_state_is_no_event():
    class Keeping(Adding):
        def __init__(self, source: Imported):
            self.source = source

        @classmethod
        def create(cls, event: Created):
            return cls(Imported(event.total))

    @dataclass
    class Unstartable(Adding):
        source: Imported

    assert AggregateType(Keeping).event_classes == [Created, Added]
    with pytest.raises(ConfigurationException, match="cannot be started"):
        AggregateType(Unstartable)


def test_an_optional_argument_that_is_kept_gets_a_first_event_of_its_class():
    assert replay(Remembering, Created(100), Added(5), Created(1)).total == 105
    assert replay(Remembering, Added(5)).total == 5
    assert AggregateType(Remembering).can_start_from(Created)
    assert AggregateType(Remembering).event_classes == [Added]


class Place(Struct):
    order_id: str


class Add(Struct):
    order_id: str


class OrderHandler:
    def handle_place(self, command: Place) -> StartStream:
        return StartStream(Order, command.order_id, Created(10))

    def handle_add(self, command: Add, order: Annotated[Order, WriteAggregate()]) -> Added:
        return Added(order.total)


async def test_a_constructed_aggregate_is_handled_and_loaded_from_its_snapshot(service, db):
    async with service().client() as bus:
        await bus.invoke(Place("o"))
        await bus.invoke(Add("o"))
        await append(bus, "o", Added(1))
    await db.execute("""UPDATE events SET data = '{"total": 0}' WHERE version = 1""")
    async with service().client() as bus, bus.session() as session:
        order = await session.events.fetch_latest(Order, "o")
        assert (order.total, order.id, order.version) == (21, "o", 3)
        assert (await session.events.fetch_latest(Dispatching, "o")).total == 11
