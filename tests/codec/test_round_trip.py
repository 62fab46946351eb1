"""An event or message is read back as it was written, or refused with the field named."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, make_dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum, IntEnum, StrEnum
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, NamedTuple, NewType, TypedDict, TypeVar
from uuid import UUID, uuid4
from zoneinfo import ZoneInfo

import attrs
import pydantic
import pytest
from msgspec import UNSET, Struct, UnsetType, defstruct
from structlog.testing import capture_logs

from bus import InvalidMessageException, named, upcaster
from bus.codec.round_trip import round_trip
from tests.support.bank import append, history

T = TypeVar("T")
PARIS, ID = ZoneInfo("Europe/Paris"), UUID(int=0xABC)


class Pay(Struct, frozen=True):
    amount: int


class Card(Pay, frozen=True):
    number: str


class Gift(Pay, frozen=True):
    pass


class Settled(Struct):
    payment: Pay


@dataclass
class Priced:
    cents: int

    def __post_init__(self):
        self.cents *= 100


@dataclass
class Stamped:
    id: UUID | None = field(default=None, compare=False)

    def __post_init__(self):
        self.id = uuid4()


@dataclass
class Undeclared:
    def __post_init__(self):
        self.id = uuid4()


@dataclass(eq=False)
class Settling:
    name: str
    id: UUID | None = None

    def __post_init__(self):
        self.name, self.id = self.name.upper(), self.id or uuid4()
        self.length = len(self.name)

    @cached_property
    def lower(self):
        return self.name.lower()


@attrs.define
class Private:
    _secret: int = 0


class Model(pydantic.BaseModel, extra="allow"):
    text: str = ""
    anything: Any = None
    hidden: int = pydantic.Field(0, exclude=True)
    secret: pydantic.SecretStr | None = None
    url: pydantic.AnyUrl | None = None

    @pydantic.field_validator("text")
    @classmethod
    def strip_one(cls, text):
        return text.removeprefix("#")


class SubModel(Model):
    more: int = 1


class Empty(pydantic.BaseModel):
    pass


class Child(Empty):
    pass


class Parent(pydantic.BaseModel):
    child: Empty


class Token(pydantic.BaseModel):
    _id: UUID = pydantic.PrivateAttr(default_factory=uuid4)


class Box(Struct, Generic[T]):
    item: T


class Sparse(Struct, omit_defaults=True, eq=False):
    count: int = 0
    note: str | UnsetType = UNSET


class Point(NamedTuple):
    x: int


class Entry(TypedDict):
    x: int


Colour, Size = StrEnum("Colour", ["red"]), IntEnum("Size", ["small"])
Mood, Other = Enum("Mood", {"red": "red"}), Enum("Other", {"red": "red"})


@pytest.fixture(params=["struct", "dataclass"])
def holder(request):
    make = defstruct if request.param == "struct" else make_dataclass
    return lambda annotation, value: make("Holder", [("held", annotation)])(value)


def settling():
    value = Settling("a")
    assert value.lower == "a"
    return value


@pytest.mark.parametrize(
    ("annotation", "value", "path"),
    [
        (Pay, Card(5, "4242"), ""),
        (Pay, Gift(5), ""),
        (list[Pay | None], [None, Card(5, "4242")], "[1]"),
        (frozenset[Pay], frozenset({Gift(1)}), "[0]"),
        (dict[str, Settled], {"k": Settled(Gift(1))}, "['k'].payment"),
        (Pay, {"amount": 1, "number": "4242"}, "['number']"),
        (Priced, Priced(5), ".cents"),
        (Stamped, Stamped(), ".id"),
        (Undeclared, Undeclared(), ".id"),
        (Private, Private(1), "._secret"),
        (Any, Pay(1), ""),
        (Any, Point(1), ""),
        (dict[str, Any], {"k": [Model()]}, "['k'][0]"),
        (Box, Box(Pay(1)), ".item"),
        (Any, {1: "a", "1": "b"}, "['1']"),
        (Entry, {"x": 1, "y": 2}, "['y']"),
        (set[int], [1, 1], ""),
        (float, 2**53 + 1, ""),
        (bytes, "abcd", ""),
        (str, b"abc", ""),
        (Mood, Other.red, ""),
        (time, time(9, tzinfo=PARIS), ""),
        (datetime, datetime(1800, 1, 1, tzinfo=PARIS), ""),
        (Model, SubModel(), ""),
        (Parent, Parent(child=Child()), ".child"),
        (Model, Model(text="##"), ".text"),
        (Model, Model(hidden=1), ".hidden"),
        (Model, Model(secret="s"), ".secret"),
        (Model, Model(anything=pydantic.SecretStr("s")), ".anything"),
        (Model, Model(extra=Model()), ".extra"),
    ],
)
def test_what_would_lose_or_change_information_is_refused(holder, annotation, value, path):
    with pytest.raises(InvalidMessageException) as refused:
        round_trip(holder(annotation, value), print)
    said = str(refused.value).replace('"', "'")
    assert said.startswith(f"`Holder.held{path}` ")


@pytest.mark.parametrize(
    ("annotation", "value", "read"),
    [
        (float, 1, 1.0),
        (Decimal, 1, Decimal(1)),
        (list[int], (1, 2), [1, 2]),
        (tuple[int, ...], [1], (1,)),
        (set[float], [2, 1], {1.0, 2.0}),
        (Point, (1,), Point(1)),
        (str, Colour.red, "red"),
        (int, Size.small, 1),
        (Colour, "red", Colour.red),
        (NewType("Sku", str), "a", "a"),
        (bytes, bytearray(b"a"), b"a"),
        (dict[UUID, list[int]], defaultdict(list, {ID: [1]}), {ID: [1]}),
        (datetime, datetime(2025, 10, 26, 2, 30, fold=1, tzinfo=PARIS), datetime(2025, 10, 26, 1, 30, tzinfo=UTC)),
        (Any, {"a": [1, 1.5, None, True]}, {"a": [1, 1.5, None, True]}),
        (Box[Pay], Box(Pay(1)), Box(Pay(1))),
        (Model, Model(text="#a", url="http://localhost", extra=1), Model(text="a", url="http://localhost", extra=1)),
    ],
)
def test_an_equal_value_is_read_as_its_declared_type(holder, annotation, value, read):
    warnings = []
    held = round_trip(holder(annotation, value), warnings.append)[1].held
    assert (held, type(held), warnings) == (read, type(read), [])


def test_classes_without_equality_and_hooks_that_settle_are_accepted():
    warnings, value = [], settling()
    copy = round_trip(value, warnings.append)[1]
    assert (copy.name, copy.id) == ("A", value.id)
    assert round_trip(Sparse(), warnings.append)[0] == b"{}"
    assert warnings == []


@pytest.mark.parametrize(
    ("annotation", "value", "read"),
    [
        (Any, ID, str(ID)),
        (Any, Decimal("1.10"), "1.10"),
        (Any, Colour.red, "red"),
        (Any, timedelta(seconds=1), "PT1S"),
        (Any, b"a", "YQ=="),
        (Any, (1,), [1]),
        (dict, {1: 2}, {"1": 2}),
        (dict[str, Any], {"a": date(2025, 1, 31), "b": ID}, {"a": "2025-01-31", "b": str(ID)}),
        (str, ID, str(ID)),
        (UUID, str(ID).upper(), ID),
        (Decimal, 0.1, Decimal("0.1")),
        (Mood, "red", Mood.red),
        (Pay, {"amount": 1}, Pay(1)),
    ],
)
def test_a_change_of_form_is_worth_one_warning(holder, annotation, value, read):
    warnings, sent = [], holder(annotation, value)
    assert [round_trip(sent, warnings.append)[1].held for _ in range(2)] == [read, read]
    assert len(warnings) == 1 and warnings[0].startswith("Holder.held holds a ")


def test_a_private_attribute_of_a_model_is_worth_one_warning(holder):
    class Cached(Token):
        _squares: dict = pydantic.PrivateAttr(default_factory=dict)
        _empty: dict = pydantic.PrivateAttr(default_factory=dict)

    warnings, value = [], Cached()
    value._squares[2] = 4
    assert [round_trip(holder(Cached, value), warnings.append)[1].held._squares for _ in range(2)] == [{}, {}]
    assert sorted(text.partition(" is no field")[0] for text in warnings) == ["Cached._id", "Cached._squares"]


def test_a_model_warns_of_its_scalars_too():
    warnings = []
    for value in (Path("a"), datetime(2025, 1, 31, tzinfo=PARIS), timedelta(days=400), b"a"):
        assert type(round_trip(Model(anything=value), warnings.append)[1].anything) is str
    assert len(warnings) == 1 and warnings[0].startswith("Model.anything ")


class Noted(Struct):
    extra: Any


@named("Fee")
class Fee(Struct):
    cents: int


@upcaster("Fee")
def from_dollars(old: dict[str, Any]) -> Fee:
    return Fee(old["cents"] * 100)


def handle(message: Settled | Priced | Stamped | Parent):
    raise AssertionError("It was refused")


@pytest.mark.parametrize(
    ("value", "path"),
    [
        (Settled(Card(5, "4242")), "Settled.payment"),
        (Priced(5), "Priced.cents"),
        (Stamped(), "Stamped.id"),
        (Parent(child=Child()), "Parent.child"),
        (Settled("5"), "$.payment"),
    ],
)
async def test_appending_sending_and_invoking_all_refuse(bus, db, value, path):
    for write in (lambda: append(bus, "s", value), lambda: bus.send(value), lambda: bus.invoke(value)):
        with pytest.raises(InvalidMessageException, match=re.escape(f"`{path}`")):
            await write()
    assert await db.fetchval("SELECT (SELECT count(*) FROM events) + (SELECT count(*) FROM queued)") == 0


async def test_an_upcaster_that_would_change_a_new_event_is_refused(bus):
    with pytest.raises(InvalidMessageException, match="`Fee.cents`"):
        await append(bus, "s", Fee(5))


async def test_the_warning_is_logged(bus):
    with capture_logs() as logs:
        await append(bus, "a", Noted(ID), Noted(ID))
    assert await history(bus) == [Noted(str(ID))] * 2
    assert [line["event"].split()[0] for line in logs] == ["Noted.extra"]
