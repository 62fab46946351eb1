"""Stored events that today's classes misread, and messages that were stored under an old name."""

import json
import time
from dataclasses import dataclass, field, make_dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any, NotRequired, TypedDict
from uuid import UUID, uuid4

import attrs
import msgspec
import pydantic
import pytest
from msgspec import UNSET, Struct, UnsetType, defstruct

from bus import InvalidMessageException, UnknownEventException, upcaster
from bus.model.catalog import Catalog
from bus.model.drift import MessageWatch
from bus.model.events import StoredEvent


def with_default(family, **default):
    if family == "Struct":
        return defstruct("E", [("n", int), ("new", Any, msgspec.field(**default))])
    if family == "dataclass":
        return make_dataclass("E", [("n", int), ("new", Any, field(**default))])
    return pydantic.create_model("E", n=(int, ...), new=(Any, pydantic.Field(**default)))


def knowing(cls, *upcasters):
    catalog = Catalog()
    catalog.add_event(cls)
    for function in upcasters:
        catalog.add_upcaster(function)
    return catalog


def drifted(cls, stored, *upcasters):
    """The fields that are warned of, by the check and by a reader alike."""
    catalog, heard, text = knowing(cls, *upcasters), [], json.dumps(stored)
    catalog.warn = heard.append
    for _ in range(3):
        catalog.read(StoredEvent("s", 1, cls.__name__, text, None, None, None))
    assert heard == catalog.drift(cls.__name__, text)
    return [warning.split()[0] for warning in heard]


@pytest.mark.parametrize("family", ["Struct", "dataclass", "pydantic"])
def test_a_default_that_varies_and_a_renamed_field(family):
    for factory in (uuid4, date.today, lambda: datetime.now(UTC), lambda: int(time.time())):
        assert drifted(with_default(family, default_factory=factory), {"n": 1}) == ["E.new"]
        assert drifted(with_default(family, default_factory=factory), {"n": 1, "new": 2}) == []
    for factory in (list, lambda: ["time"], lambda: Decimal(0), lambda: datetime(2020, 1, 1)):
        assert drifted(with_default(family, default_factory=factory), {"n": 1}) == []
    constant = with_default(family, default=0)
    assert drifted(constant, {"n": 1}) == drifted(constant, {"n": 1, "new": 0, "removed": 1}) == []
    [warning] = knowing(constant).drift("E", '{"n":1,"fee":15}')
    assert warning.startswith("E.new ") and "fee" in warning and "upcaster" in warning


class Line(Struct, tag=True, rename="camel", frozen=True):
    unit_price: int = 0


class Gift(Struct, tag=True):
    pass


@attrs.define
class Note:
    id: UUID = attrs.field(factory=uuid4)


class Packed(Struct, array_like=True):
    n: int
    day: date = msgspec.field(default_factory=date.today)


class Basket(Struct):
    id: int
    lines: dict[str, list[Line | Gift]] = {}
    unique: frozenset[Line] = frozenset()
    note: Note | None = None
    packed: Packed | None = None


@pytest.mark.parametrize(
    ("stored", "fields"),
    [
        ({"lines": {"k": [{"type": "Gift"}, {"type": "Line", "price": 15}]}}, ["Line.unit_price"]),
        ({"lines": {"k": [{"type": "Line"}, {"type": "Line", "unitPrice": 1}]}}, []),
        ({"unique": [{"price": 15}]}, ["Line.unit_price"]),
        ({"note": {}}, ["Note.id"]),
        ({"packed": [1]}, ["Packed.day"]),
    ],
)
def test_nested_records(stored, fields):
    assert drifted(Basket, {"id": 1} | stored) == fields


class Sparse(Struct, omit_defaults=True):
    fee: int = 0
    limit: int | UnsetType = UNSET


class Migrating(pydantic.BaseModel):
    fee: int = 0
    tax: int = pydantic.Field(0, alias="vat")

    @pydantic.model_validator(mode="before")
    @classmethod
    def from_charge(cls, given):
        return {"fee": given["charge"]} | given if "charge" in given else given


@dataclass
class Filled:
    id: UUID | None = None

    def __post_init__(self):
        self.id = self.id or uuid4()


class AtImport(Struct):
    id: UUID = uuid4()
    fixed: UUID = UUID(int=1)


def test_other_ways_to_a_default():
    assert drifted(Sparse, {}) == drifted(Sparse, {"removed": "text"}) == []
    assert drifted(Sparse, {"charge": 15, "limit": 1}) == ["Sparse.fee"]
    assert drifted(Migrating, {"charge": 15, "vat": 1}) == []
    assert drifted(Filled, {}) == ["Filled.id"]
    assert drifted(AtImport, {}) == ["AtImport.id"]


class Paid(Struct):
    fee: int = 0
    id: UUID = msgspec.field(default_factory=uuid4)


def test_an_upcaster_answers_for_its_events_unless_it_makes_up_a_value():
    @upcaster("Paid")
    def careful(old: dict[str, Any]) -> Paid:
        return Paid(old["charge"], UUID(int=0))

    @upcaster("Paid")
    def careless(old: dict[str, Any]) -> Paid:
        return Paid(old["charge"])

    assert drifted(Paid, {"charge": 15}, careful) == []
    assert drifted(Paid, {"charge": 15}, careless) == ["Paid.id"]


def test_the_class_that_an_upcaster_takes_is_checked_too():
    old = with_default("Struct", default=0)

    @upcaster
    def from_old(event: old) -> Paid:
        return Paid(event.new, UUID(int=0))

    catalog, heard = knowing(Paid, from_old), []
    catalog.warn = heard.append
    for text in ('{"n":1,"new":15}', '{"n":1,"fee":15}'):
        catalog.read(StoredEvent("s", 1, "E", text, None, None, None))
    assert heard == catalog.drift("E", text) and [warning.split()[0] for warning in heard] == ["E.new"]


class Extras(TypedDict):
    id: int
    tip: "NotRequired[int]"


class Billed(Struct):
    extras: dict[int, list[Extras]]


def test_a_renamed_optional_key():
    for stored, fields in [({"gift": 15}, ["Extras.tip"]), ({}, []), ({"gift": "a"}, []), ({"tip": 1, "gift": 1}, [])]:
        assert drifted(Billed, {"extras": {"1": [{"id": 1} | stored]}}) == fields


def test_a_message_with_a_renamed_field_is_worth_one_warning():
    watch, heard = MessageWatch(), []
    watch.review(Paid(), b"{}", heard.append)
    watch.review(Paid(15), b'{"FEE":15,"a":1,"b":1}', heard.append)
    assert heard == []
    for body in (b'{"charge":15}', b'{"charge":15,"a":1}'):
        watch.review(Paid(), body, heard.append)
    assert len(heard) == 1 and heard[0].startswith("Paid.fee ") and "charge" in heard[0]


def test_a_reader_notices_an_old_event_among_new_ones():
    catalog, heard = knowing(with_default("Struct", default=0)), []
    catalog.warn = heard.append
    for text, warnings in [('{"n":1,"new":1}', 0), ('{"n":1}', 0), ('{"n":1,"fee":1}', 1), ('{"n":1,"a":1,"b":1}', 1)]:
        catalog.read(StoredEvent("s", 1, "E", text, None, None, None))
        assert len(heard) == warnings


def test_an_event_that_cannot_be_read_raises():
    with pytest.raises(UnknownEventException, match="Gone"):
        Catalog().drift("Gone", "{}")
    with pytest.raises(InvalidMessageException, match="fee"):
        knowing(Paid).drift("Paid", '{"fee":"x"}')


class Remind(Struct):
    in_days: int


class RemindInHours(Struct):
    hours: int


def test_a_stored_message_is_upcast_along_the_chain():
    @upcaster("Nudge")
    def from_nudge(old: dict[str, Any]) -> Remind:
        return Remind(old["weeks"] * 7)

    @upcaster
    def from_days(old: Remind) -> RemindInHours:
        return RemindInHours(old.in_days * 24)

    catalog = knowing(RemindInHours, from_nudge, from_days)
    assert catalog.upcast_message("Nudge", b'{"weeks":1}') == RemindInHours(168)
    assert catalog.upcast_message("Remind", b'{"inDays":"2"}') == RemindInHours(48)
    assert catalog.upcast_message("RemindInHours", b'{"hours":1}') is None
    with pytest.raises(InvalidMessageException, match="in_days"):
        catalog.upcast_message("Remind", b"{}")
