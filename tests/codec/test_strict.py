from __future__ import annotations

import subprocess
import sys
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated, Any, ClassVar, NewType
from uuid import UUID

import pydantic
import pytest
from msgspec import Struct, defstruct

from bus.codec.records import encoding_problem, fields_of, is_record
from bus.codec.strict import decode, encode
from bus.errors import InvalidMessageException

Sku = NewType("Sku", str)


class Price(pydantic.BaseModel):
    net_amount: Decimal
    tax_rate: Annotated[float, "marker"] = pydantic.Field(0.0, alias="vat")


@dataclass
class Line:
    item_sku: Sku
    unit_price: Price | None = None
    _own_note: str = ""
    by_name: dict[str, Line] = field(default_factory=dict)


class Order(Struct, tag=True, omit_defaults=True):
    order_id: Annotated[UUID, "marker"]
    placed_at: datetime
    order_lines: tuple[Line, ...] = ()
    extra_data: Any = None


class Plain:
    count: Annotated[int, "marker"]
    shared: ClassVar[int] = 0


class Secretive(pydantic.BaseModel):
    key: pydantic.SecretStr


class Forgetful(pydantic.BaseModel):
    key: str = pydantic.Field("", exclude=True)


class Arbitrary(pydantic.BaseModel, arbitrary_types_allowed=True):
    thing: Plain


class Unresolved(Struct):
    thing: Missing  # noqa: F821


NOON = datetime(2025, 1, 31, 12, tzinfo=UTC)
PRICE = Price(net_amount=Decimal("0.10000000000000000001"), vat=0.2)
ORDER = Order(UUID(int=1), NOON, (Line(Sku("a"), PRICE, "mine", {"snake_key": Line(Sku("b"))}),))


def test_records_are_structs_dataclasses_and_models():
    assert all(map(is_record, [Order, Line, Price]))
    assert not any(map(is_record, [Plain, int, list[int], Line(Sku("a")), None]))


def test_fields_keep_their_extras():
    assert fields_of(Order)["order_id"] == Annotated[UUID, "marker"]
    assert fields_of(Price) == {"net_amount": Decimal, "tax_rate": Annotated[float, "marker"]}
    assert fields_of(Plain) == {"count": Annotated[int, "marker"]}
    assert fields_of(Line)["by_name"] == dict[str, Line]


@pytest.mark.parametrize("value", [ORDER, ORDER.order_lines[0], PRICE])
def test_round_trip(value):
    assert encoding_problem(type(value)) is None
    assert decode(type(value), encode(value)) == value


def test_camel_case_renames_fields_at_any_depth_but_no_dictionary_key():
    assert decode(Any, encode(ORDER, camel_case=True)) == {
        "type": "Order",
        "orderId": str(UUID(int=1)),
        "placedAt": "2025-01-31T12:00:00Z",
        "orderLines": [
            {
                "itemSku": "a",
                "unitPrice": {"netAmount": "0.10000000000000000001", "taxRate": 0.2},
                "_ownNote": "mine",
                "byName": {"snake_key": {"itemSku": "b", "unitPrice": None, "_ownNote": "", "byName": {}}},
            }
        ],
    }


def test_camel_case_never_merges_two_fields():
    with pytest.raises(InvalidMessageException, match="same name in camelCase"):
        encode(defstruct("Clash", ["a_b", "aB"])(1, 2), camel_case=True)


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        (float("nan"), r"\$.extra_data` is NaN"),
        ({"a": [1.0, float("-inf")]}, r"\$.extra_data.a\[1\]` is NaN"),
        (Decimal("NaN"), "is NaN"),
        (Decimal("Infinity"), "is NaN or infinite"),
        (Line(Sku("a"), Price(net_amount=1, vat=float("inf"))), "unit_price.tax_rate` is NaN"),
        ("\ud800", "lone surrogate"),
        (Plain(), "cannot hold a Plain"),
    ],
)
def test_what_would_change_is_refused(extra, reason):
    with pytest.raises(InvalidMessageException, match=reason):
        encode(Order(UUID(int=1), NOON, extra_data=extra))


def test_the_words_null_and_nan_are_text():
    assert encode(["null", "NaN", None, 1.5]) == b'["null","NaN",null,1.5]'


def test_a_value_that_holds_itself_is_refused():
    loop = []
    loop.append(loop)
    with pytest.raises(InvalidMessageException, match="contains itself"):
        encode(loop)


@pytest.mark.parametrize(
    ("cls", "data", "reason"),
    [
        (Line, b'{"itemSku":"a"}', "missing required field `item_sku`"),
        (list[int], '["3"]', r"Expected `int`, got `str` - at `\$\[0\]`"),
        (Price, b'{"net_amount":"x"}', "`net_amount`"),
        (Any, b"[" * 100_000, "nested too deeply"),
        (str, b'"\xff"', "utf-8"),
    ],
    ids=["case", "type", "model", "depth", "bytes"],
)
def test_decoding_is_strict(cls, data, reason):
    with pytest.raises(InvalidMessageException, match=f"(?i){reason}"):
        decode(cls, data)


@pytest.mark.parametrize(
    ("annotation", "problem"),
    [
        (list[dict[str, Plain | None]], "Outer.inner.value is a Plain"),
        (str | UUID, "Outer.inner.value cannot be decoded"),
        (list[Line | Order], "Outer.inner.value cannot be decoded"),
        (dict[tuple[int, int], int], "Outer.inner.value has keys"),
        (Secretive, "Outer.inner.value.key is a SecretStr"),
        (Forgetful, "Outer.inner.value.key has exclude=True"),
        (Arbitrary, "Outer.inner.value has a field that JSON cannot hold"),
        (Unresolved, "'Missing' is not defined"),
    ],
)
def test_a_problem_names_its_field(annotation, problem):
    outer = defstruct("Outer", [("inner", defstruct("Inner", [("value", annotation)]))])
    assert problem in encoding_problem(outer)


def test_pydantic_is_not_imported_for_those_who_do_not_use_it():
    script = (
        "import sys; from bus.codec import lenient, records, round_trip;"
        "assert not records.is_record(int) and lenient.convert(int, '3', name='n') == 3;"
        "assert 'pydantic' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
