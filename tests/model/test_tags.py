"""Where tags are found, what their indexes are called, and which are refused."""

from collections import deque
from collections.abc import Iterable, Sequence
from datetime import date
from typing import Annotated, Any, Final, Generic, NamedTuple, NewType, TypedDict, TypeVar
from uuid import UUID, uuid4

import pydantic
import pytest
from msgspec import UNSET, Struct, UnsetType, defstruct
from structlog.testing import capture_logs

from bus import BoundaryModel, BusException, ConcurrencyException, ConfigurationException, EventTagQuery, Reply, Tag
from bus.model.catalog import Catalog
from bus.model.indexes import tag_index_name
from tests.planning.programs import program, warnings_of
from tests.support.bank import append

Seat = Annotated[str, Tag("seat")]
T = TypeVar("T")


class Ticket(Struct, tag=True):
    seat: Seat


class Upgrade(Struct, tag=True):
    seat: Seat


class Wish(Struct, tag=True):
    seat: str


class Number(Struct, frozen=True):
    value: str


class Box(Struct, Generic[T]):
    item: T


Bound = TypeVar("Bound", bound=Ticket)


class Limited(Struct, Generic[Bound]):
    item: Bound


class Row(NamedTuple):
    seat: Seat
    note: str


class Entry(TypedDict):
    seat: Seat


class Tree(Struct):
    children: list["Tree"]
    seat: Seat


class Queue(pydantic.BaseModel):
    seats: deque[Seat]


def learn(annotation):
    catalog, cls = Catalog(), defstruct("E", [("f", annotation)])
    catalog.add_event(cls)
    return catalog, cls


@pytest.mark.parametrize(
    ("annotation", "value", "seats", "listing"),
    [
        # Databases hold these names, with the right tags.
        (Seat, "1", ["1"], "seat=f"),
        (Final[Seat], "1", ["1"], "seat=f"),
        (Seat | None, None, [], "seat=f"),
        (Seat | UnsetType, UNSET, [], "seat=f"),
        (NewType("Own", Seat), "1", ["1"], "seat=f"),
        (Annotated[list[str], Tag("seat")], ["1", "2"], ["1", "2"], "seat=f"),
        (Annotated[Any, Tag("seat")], ["1", ["2"]], ["1", "2"], "seat=f"),
        (Annotated[Number, Tag("seat")], Number("1"), ["1"], "seat=f"),
        (Box[Seat], Box("1"), ["1"], "seat=f"),
        (Sequence[Ticket], [Ticket("1")], ["1"], "seat=f.seat"),
        (tuple[Ticket, int], (Ticket("1"), 2), ["1"], "seat=f.seat"),
        (Ticket | Upgrade, Upgrade("1"), ["1"], "seat=f.seat, seat=f.seat"),
        # Following attributes through lists misses tags here, or finds too many.
        (dict[str, Ticket], {"k": Ticket("1")}, ["1"], "seat=$.f.values().seat"),
        (dict[Seat, str], {"1": "x"}, ["1"], "seat=$.f.keys()"),
        (Box[Ticket], Box(Ticket("1")), ["1"], "seat=$.f.item.seat"),
        (Limited, Limited(Ticket("1")), ["1"], "seat=$.f.item.seat"),
        (Row, Row("1", "x"), ["1"], "seat=$.f.seat"),
        (Entry, {"seat": "1"}, ["1"], "seat=$.f['seat']"),
        (tuple[Seat, str], ("1", "x"), ["1"], "seat=$.f[0]"),
        (Ticket | Wish, Wish("1"), [], "seat=$.f<Ticket>.seat"),
        (Tree, Tree([Tree([], "2")], "1"), ["1", "2"], "...=$.f.children[*], seat=$.f.seat"),
        (Queue, Queue(seats=["1"]), ["1"], "seat=$.f.seats[*]"),
    ],
)
def test_each_tag_is_found_and_its_index_is_renamed_only_if_stored_tags_differ(annotation, value, seats, listing):
    catalog, cls = learn(annotation)
    assert [seat for field in catalog.events[cls] for seat in field.values(cls(value))] == seats
    assert tag_index_name(catalog, cls) == f"tags of E ({listing})"


@pytest.mark.parametrize(
    "annotation",
    [
        Annotated[dict[str, int], Tag("seat")],
        Annotated[date | None, Tag("seat")],
        list[Annotated[float, Tag("seat")]],
        Annotated[Tree, Tag("seat")],
        Annotated[str, Tag],
        pydantic.create_model("Lazy", seats=(Iterable[Seat], ...)),
    ],
)
def test_a_tag_that_could_never_be_stored_is_refused_at_start_up(annotation):
    with pytest.raises(ConfigurationException, match="cannot be tagged: E.f"):
        learn(annotation)


def test_of_types_takes_unions():
    query = EventTagQuery.for_tag("seat", "1")
    assert query.of_types(Ticket | Upgrade, Wish) == query.of_types(Ticket, Upgrade, Wish)


@pytest.mark.parametrize("wrong", ["Ticket", [Ticket], Ticket("1"), None, Ticket | None, Ticket | int, list[Ticket]])
def test_of_types_refuses_what_is_no_event_class(wrong):
    with pytest.raises(ConfigurationException, match="no event class"):
        EventTagQuery.for_tag("seat", "1").of_types(wrong)


class Booked(Struct):
    tickets: dict[str, Ticket]


class Taken(Struct):
    times: int = 0

    def apply(self, event: Booked):
        self.times += 1


class Book(Struct):
    seat: str


class BookHandler:
    def load(self, command: Book) -> EventTagQuery:
        return EventTagQuery.for_tag("seat", command.seat).of_types(Booked | Upgrade)

    def handle(self, command: Book, taken: Annotated[Taken, BoundaryModel()]):
        return Reply(False) if taken.times else (Booked({"ann": Ticket(command.seat)}), Reply(True))


async def test_a_seat_in_a_dictionary_is_booked_once(bus):
    assert [await bus.invoke(Book(seat)) for seat in ("1", "1", "2")] == [True, False, True]


async def test_events_that_were_stored_without_their_tags_need_a_rebuild(service, db):
    made = service()
    async with made.client() as bus:
        await append(bus, "s", Booked({"ann": Ticket("1")}))
    await db.execute("DELETE FROM event_tags")
    await db.execute("UPDATE indexes SET name = 'tags of Booked (seat=tickets.seat)' WHERE name LIKE 'tags of Booked%'")
    async with made.client() as bus:
        with pytest.raises(BusException, match="bus rebuild"):
            await bus.invoke(Book("1"))
        assert await made.spawn("rebuild", "Booked").exited() == 0
        assert await bus.invoke(Book("1")) is False


class ById(Struct):
    key: Annotated[UUID, Tag("key")]


class ByNumber(Struct):
    key: Annotated[int, Tag("key")]


class ByText(Struct):
    key: Annotated[str, Tag("key")]


class Uses(Struct):
    names: list[str] = []

    def apply(self, event: ById | ByNumber | ByText):
        self.names.append(type(event).__name__)


class Use(Struct):
    key: str
    types: list[str] = []


calls = []


class UseHandler:
    def load(self, command: Use) -> EventTagQuery:
        return EventTagQuery.for_tag("key", command.key).of_types(*(globals()[name] for name in command.types))

    async def handle(self, command: Use, uses: Annotated[Uses, BoundaryModel()]):
        if calls:
            await calls.pop()
            return ByText("other")
        return Reply(uses.names)


async def test_a_query_may_spell_a_uuid_or_an_int_in_any_way_and_text_in_one(bus):
    id = UUID(int=0xABC)
    await append(bus, "s", ById(id), ByText(str(id)), ByNumber(7), ByText("7"), ByText("007"))
    for key, types, names in [
        (str(id), [], ["ById", "ByText"]),
        (str(id).upper(), [], ["ById"]),
        (id.hex, ["ById"], ["ById"]),
        (id.hex, ["ByText"], []),
        ("007", [], ["ByNumber", "ByText"]),
        ("07", [], ["ByNumber"]),
        ("seven", [], []),
    ]:
        assert await bus.invoke(Use(key, types)) == names


async def test_the_commit_is_guarded_in_the_stored_spelling(service):
    made, id = service(on_error=[{"exception": "ConcurrencyException"}]), uuid4()
    async with made.client() as bus, made.client() as rival:
        calls.append(append(rival, "s", ById(id)))
        with pytest.raises(ConcurrencyException):
            await bus.invoke(Use(id.hex.upper()))


@pytest.mark.parametrize("types", [["Wish"], ["Wish", "ByText"]])
async def test_a_type_that_a_query_can_never_match_is_warned_of_once(bus, types):
    with capture_logs() as logs:
        for key in "ab":
            await bus.invoke(Use(key, types))
    [warning] = [each["event"] for each in logs if each["log_level"] == "warning"]
    assert "Wish is in a query's of_types, but can never match: it needs a tag for 'key'" in warning


@pytest.mark.parametrize(
    ("source", "field"),
    [
        ("class E(Struct):\n    @property\n    def s(self) -> 'Seat': ...", "E.s"),
        ("class E(BaseModel):\n    @computed_field\n    def s(self) -> list[Seat]: ...", "E.s"),
        ("class E(BaseModel, extra='allow'):\n    __pydantic_extra__: dict[str, Seat]", "E.__pydantic_extra__"),
        ("class Base(Struct):\n    s: Seat\nclass E(Base):\n    s: str", "E.s"),
        ("class Base(BaseModel):\n    s: Seat\nclass E(Base):\n    s: str", "E.s"),
        ("class Base(BaseModel):\n    s: Seat\nclass E(Base):\n    s: Seat | None", None),
        ("class T(Struct):\n    s: Seat\nclass E(Struct):\n    t: T\n    @property\n    def u(self) -> T: ...", None),
    ],
)
def test_a_tag_that_is_on_no_field_is_warned_of_at_start_up(service, source, field):
    head = "from pydantic import BaseModel, computed_field\nSeat = Annotated[str, Tag('seat')]\n"
    warnings = warnings_of(program(service, f"{head}{source}\ndef handle(command: Do): ..."))
    assert [f"{field} never stores the tag 'seat'" in each for each in warnings] == ([True] if field else [])
