"""Messages of many shapes, with a value of each, and routes that answer with those values."""

import dataclasses
import enum
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Annotated, Any, Generic, Literal, NamedTuple, TypeVar
from uuid import UUID

import attrs
import pydantic
from msgspec import Struct, field
from typing_extensions import TypedDict

from bus.http import get, post

T = TypeVar("T")


class Rights(enum.Flag):
    READ = 1
    WRITE = 2


class Place(Struct, frozen=True):
    lat_lon: tuple[float, float]


class Span(NamedTuple):
    from_place: Place
    step_count: int = 1


class Row(Struct, array_like=True, tag=True):
    at_place: Place


class Loose(TypedDict):
    snake_key: tuple[int, str]


class Card(Struct, tag=True, tag_field="paid_by", forbid_unknown_fields=True):
    last_four: str


class Cash(Struct, tag=True, tag_field="paid_by"):
    in_coins: bool


class Box(Struct, Generic[T]):
    held_value: T


@dataclasses.dataclass
class Plain:
    some_pair: tuple[int, str]


@attrs.define
class Attributed:
    some_count: int


class Tuples(Struct):
    one_pair: tuple[float, float]
    pair_list: list[tuple[str, Place]]
    by_name: dict[str, tuple[int, tuple[bool, None]]]
    any_length: tuple[Place, ...]
    no_items: tuple[()]
    a_span: Span
    a_row: Row
    items: tuple[int, int] | None
    prefixItems: int
    discriminator: str


class Records(Struct):
    a_dict: Loose
    paid_with: list[Card | Cash]
    a_box: Box[Place]
    a_plain: Plain
    with_attrs: Attributed
    by_number: dict[int, Place]
    any_thing: Any
    re_named: int = field(name="other_name")
    next_one: "Records | None" = None
    usual_place: Place = Place((0.0, 0.0))


class Scalars(Struct):
    the_rights: Rights
    an_amount: Decimal
    some_times: tuple[datetime, datetime, date, time, timedelta]
    an_id: UUID
    raw_bytes: bytes
    a_set: frozenset[int]


class Cat(pydantic.BaseModel):
    pet_kind: Literal["cat"]


class Dog(pydantic.BaseModel):
    pet_kind: Literal["dog"]


class Model(pydantic.BaseModel, extra="forbid"):
    one_pair: tuple[float, float]
    an_amount: Decimal = pydantic.Field(serialization_alias="AMOUNT")
    a_dict: Loose
    a_plain: Plain
    the_rights: Rights
    as_text: pydantic.Json[list[int]]
    naive_time: datetime
    the_pet: Annotated[Cat | Dog, pydantic.Field(discriminator="pet_kind")]
    as_digits: Annotated[int, pydantic.PlainSerializer(str, return_type=str)]
    next_one: "Model | None" = None

    @pydantic.computed_field
    def twice_that(self) -> int:
        return 2


class First:
    class Twin(pydantic.BaseModel):
        left_side: int


class Second:
    class Twin(pydantic.BaseModel):
        right_side: str


class Models(Struct):
    a_model: Model
    first_twin: First.Twin
    second_twin: Second.Twin


HERE, NAIVE = Place((1.5, 2.5)), datetime(2025, 1, 31, 9, 30)
BOTH = Rights.READ | Rights.WRITE
MODEL = Model(
    one_pair=(1.5, 2.5),
    an_amount=Decimal("1.50"),
    a_dict={"snake_key": (1, "a")},
    a_plain=Plain((1, "a")),
    the_rights=BOTH,
    as_text="[1]",
    naive_time=NAIVE,
    the_pet=Dog(pet_kind="dog"),
    as_digits=7,
)
TIMES = (NAIVE, NAIVE.replace(tzinfo=UTC), NAIVE.date(), NAIVE.time(), timedelta(seconds=-1.5))
VALUES = [
    Tuples((1.5, 2.5), [("a", HERE)], {"a_b": (1, (True, None))}, (HERE,), (), Span(HERE), Row(HERE), (1, 2), 3, "d"),
    Records(
        *({"snake_key": (1, "a")}, [Card("1234"), Cash(True)], Box(HERE), Plain((1, "a")), Attributed(1)),
        *({1: HERE}, {"a_b": [1]}, 2),
    ),
    Scalars(BOTH, Decimal("1E+3"), TIMES, UUID(int=1), b"\xff", frozenset({1, 2})),
    MODEL,
    Models(MODEL, First.Twin(left_side=1), Second.Twin(right_side="a")),
]


@get("/order-items")
def tuples() -> Tuples:
    return VALUES[0]


@get("/order/items")
def records() -> Records:
    return VALUES[1]


@get("/order/items/2")
def scalars() -> Scalars:
    return VALUES[2]


@get("/order_items")
def models() -> Models:
    return VALUES[4]


@post("/models/{as_digits}")
def model(command: Model) -> None: ...
