import gzip
import json
import sys
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import IntEnum
from typing import Any, Literal, NamedTuple, TypedDict
from uuid import UUID

import pydantic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import Struct, defstruct, field

from bus.codec.lenient import convert, decode_body, name_candidates
from bus.codec.shapes import fold_name
from bus.codec.strict import encode
from bus.errors import InvalidMessageException

ID = UUID("0f8fad5b-d9cb-469f-a165-70867728950e")
quick = settings(derandomize=True, database=None, deadline=None, max_examples=150)


class OrderId(Struct, frozen=True):
    value: UUID


class Level(IntEnum):
    HIGH = 2


class Leaf(Struct):
    max_count: int = 0


@dataclass
class DataLeaf:
    max_count: int = 0


class ModelLeaf(pydantic.BaseModel):
    max_count: int = 0


class PascalLeaf(Struct, rename="pascal"):
    max_count: int = 0


class RenamedLeaf(Struct):
    max_count: int = field(default=0, name="upperBound")


class AliasedLeaf(pydantic.BaseModel):
    max_count: int = pydantic.Field(0, validation_alias=pydantic.AliasChoices("upperBound", "top"))


class DictLeaf(TypedDict, total=False):
    max_count: int


class Pair(NamedTuple):
    number: int
    leaf: Leaf


class Card(Struct, tag=True):
    last_digits: str = ""


class Cash(Struct, tag=True):
    max_count: int = 0


class Cat(pydantic.BaseModel):
    kind: Literal["cat"]
    detail: DataLeaf


class Dog(pydantic.BaseModel):
    kind: Literal["dog"]
    detail: dict[str, int]


class Owner(pydantic.BaseModel):
    pets: list[Dog | Cat] = []
    price: Decimal = Decimal(0)
    count: int = 0
    ratio: float = 0
    by_year: dict[int, bool] = {}


class Order(Struct):
    order_id: OrderId
    note_text: str = ""
    line_count: int | None = None
    unit_price: Decimal = Decimal(0)
    placed_at: datetime | None = None
    paid_by: Card | Cash | None = None
    by_name: dict[str, DataLeaf] = {}
    model_leaf: ModelLeaf | None = None
    sub_orders: "list[Order]" = []


class Node(Struct):
    next_node: "Node | None" = None


def read(annotation, text):
    """The value of one field, which must not depend on whether the body takes the fast path."""
    holder = defstruct("Holder", [("the_field", annotation)])
    fast, slow = (f'{{"{key}": {text}}}'.encode() for key in ("the_field", "TheField"))
    try:
        value = decode_body(holder, slow).the_field
    except InvalidMessageException:
        with pytest.raises(InvalidMessageException):
            decode_body(holder, fast)
        raise
    assert repr(decode_body(holder, fast).the_field) == repr(value)
    return value


@pytest.mark.parametrize("key", ["max_count", "maxCount", "MaxCount", "MAX_COUNT", "max-count", r"max\u0043ount"])
@pytest.mark.parametrize("leaf", [Leaf, DataLeaf, ModelLeaf, PascalLeaf, RenamedLeaf, AliasedLeaf])
def test_an_optional_field_in_another_case_never_takes_its_default(leaf, key):
    text = f'{{"{key}": 7}}'
    assert decode_body(leaf, text.encode()).max_count == 7
    assert read(leaf | int | None if not issubclass(leaf, pydantic.BaseModel) else leaf | None, text).max_count == 7
    assert read(dict[str, list[tuple[int, leaf]]], f'{{"A_b": [[1, {text}]]}}')["A_b"][0][1].max_count == 7


@pytest.mark.parametrize(
    ("annotation", "text", "expected"),
    [
        (RenamedLeaf, '{"upper_bound": 7}', RenamedLeaf(7)),
        (AliasedLeaf, '{"UpperBound": 7}', AliasedLeaf(top=7)),
        (DictLeaf, '{"MaxCount": 7}', {"max_count": 7}),
        (Pair, '["1", {"MaxCount": 7}]', Pair(1, Leaf(7))),
        (Card | Cash, '{"MaxCount": 7, "Type": "Cash"}', Cash(7)),
        (Card | Cash, '{"type": "Cash", "maxCount": 7}', Cash(7)),
        (
            Owner,
            '{"pets": [{"kind": "cat", "detail": {"MaxCount": 7}},{"Kind": "dog", "detail": {"MaxCount": 7}}]}',
            Owner(pets=[Cat(kind="cat", detail=DataLeaf(7)), Dog(kind="dog", detail={"MaxCount": 7})]),
        ),
        (Owner, '{"price": 0.10000000000000000001}', Owner(price=Decimal("0.10000000000000000001"))),
        (Leaf, '{"max_count": 7, "MaxCount": "7", "max_count": 7}', Leaf(7)),
        (Owner, '{"by_year": {"2025": true}, "ByYear": {"2025": 1}}', Owner(by_year={2025: True})),
        (Leaf, '{"$type": "os.system", "_max_count": 7}', Leaf(0)),
        (int, '"3"', 3),
        (int, "3.0", 3),
        (int, '"-3.0"', -3),
        (int, "3e2", 300),
        (int, "9007199254740993.0", 9007199254740993),
        (int | None, '"3"', 3),
        (int | str, '"3"', "3"),
        (bool | float, "1", 1.0),
        (Decimal | float, "1.5", 1.5),
        (str | None, '"null"', "null"),
        (float, '"1.5"', 1.5),
        (bool, '"True"', True),
        (Level, '"2"', Level.HIGH),
        (Decimal, "0.10000000000000000001", Decimal("0.10000000000000000001")),
        (Decimal, "19.90", Decimal("19.90")),
        (Any, '{"Some_Key": [1.0, "3", 1e2]}', {"Some_Key": [1.0, "3", 100.0]}),
        (UUID, f'"{{{str(ID).upper()}}}"', ID),
        (UUID, f'"{ID.urn}"', ID),
        (UUID, f'"{ID.hex}"', ID),
        (dict[UUID, int], f'{{"{{{ID}}}": "1"}}', {ID: 1}),
        (OrderId, f'"{{{ID}}}"', OrderId(ID)),
        (OrderId | None, f'"{ID}"', OrderId(ID)),
        (OrderId, f'{{"Value": "{ID}"}}', OrderId(ID)),
        (datetime, '"2025-01-31T23:59:59.9999999Z"', datetime(2025, 1, 31, 23, 59, 59, 999999, UTC)),
        (datetime, '"9999-12-31T23:59:59.9999999"', datetime.max),
        (datetime, '"2025-01-31T09:30:00.123456789Z"', datetime(2025, 1, 31, 9, 30, 0, 123456, UTC)),
        (datetime, '"2025-01-31T09:30:00.120Z"', datetime(2025, 1, 31, 9, 30, 0, 120000, UTC)),
        (
            datetime,
            '"2025-01-31T09:30+01:00[Europe/Paris]"',
            datetime.fromisoformat("2025-01-31T09:30+01:00"),
        ),
        (datetime, '"2025-01-31 09:30:00+01"', datetime.fromisoformat("2025-01-31T09:30+01:00")),
        (datetime, '"2025-01-31T09:30:00.000-0530"', datetime.fromisoformat("2025-01-31T09:30-05:30")),
        (date, '"2025-01-31T00:00:00"', date(2025, 1, 31)),
        (time, '"09:30"', time(9, 30)),
        (time, '"23:59:59.9999999"', time.max),
        (timedelta, '"-1.02:03:04.5000000"', -timedelta(days=1, hours=2, minutes=3, seconds=4.5)),
        (timedelta, '"PT5M"', timedelta(minutes=5)),
    ],
)
def test_other_spellings(annotation, text, expected):
    assert repr(read(annotation, text)) == repr(expected)


@pytest.mark.parametrize(
    ("annotation", "text"),
    [
        *[(int, text) for text in ["3.5", '"3.5"', "true", '""', '"1_000"', '"1.000"', '"٣"', "1e9999"]],
        (int, "3.00000000000000000001"),
        (int | None, '"null"'),
        (str, "3"),
        (bool, "2"),
        *[(float, text) for text in ['"NaN"', '"1e999"', "1e999", '"1,5"']],
        *[(Decimal, text) for text in ['"NaN"', '"-Infinity"', '"1,50"', '"1_0"', '"1e999999999"']],
        (list[Decimal | None], '["NaN"]'),
        (Owner, '{"ratio": "NaN"}'),
        (Owner, '{"count": 3.5}'),
        *[(datetime, text) for text in ['"01/02/2025"', "1738315800", '"2025-01-31T09:30[Europe/Paris]"']],
        (date, '"2025-01-31T23:00:00Z"'),
        (UUID, f'"{{{ID}"'),
        (Leaf, "7"),
        (Card | Cash, '{"MaxCount": 7}'),
        (Leaf, '{"max_count": 1, "MaxCount": 2}'),
        (Leaf, '{"max_count": 1, "MaxCount": true}'),
        (dict[UUID, int], f'{{"{ID}": 1, "{str(ID).upper()}": 2}}'),
        (defstruct("Close", [("a_b", int, 0), ("ab", int, 0)]), '{"AB": 1}'),
    ],
)
def test_nothing_is_guessed_and_the_field_is_named(annotation, text):
    with pytest.raises(InvalidMessageException, match=r"\$\.the_field"):
        read(annotation, text)


CAFE = '{"last_digits": "café €"}'


@pytest.mark.parametrize(
    ("body", "properties"),
    [
        *[
            ((mark + CAFE + "\r\n").encode(encoding), {"content_type": content_type})
            for mark in ("", "\ufeff")
            for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
            for content_type in (None, "application/json; charset=utf-8", "text/plain;charset=UTF-16")
            if mark or encoding != "utf-8" or "16" not in (content_type or "")
        ],
        (CAFE.encode("cp1252"), {"content_type": 'application/json; Charset="Windows-1252"'}),
        (CAFE.encode("iso8859-15"), {"content_encoding": "ISO-8859-15"}),
        (CAFE.encode(), {"content_type": "application/octet-stream", "content_encoding": "UTF8"}),
    ],
)
def test_encodings(body, properties):
    assert decode_body(Card, body, **properties) == Card("café €")


@pytest.mark.parametrize("body", [b"", b" \r\n", b"\xef\xbb\xbf"])
def test_an_empty_body_is_an_empty_object(body):
    assert decode_body(Leaf, body) == Leaf()


@pytest.mark.parametrize(
    ("body", "properties", "reason"),
    [
        (CAFE.encode("cp1252"), {}, "0xE9.*code page.*charset"),
        (b'{"ignored": "\xe9"}', {}, "not UTF-8"),
        (CAFE.encode(), {"content_type": "text/json; charset=us-ascii"}, "marked as ascii"),
        (b"<card/>", {"content_type": "application/xml"}, "'application/xml' and the body is not JSON"),
        (gzip.compress(b"{}", mtime=0), {}, "compressed with gzip"),
        (b"{}", {"content_encoding": "br"}, "'br' is not supported. Send uncompressed"),
        (b'{"last_digits": "1", "last_digits": "2"}', {}, "'last_digits' is given twice"),
        (rb'{"last_digits": "1", "last_digits": "\u003a"}', {}, "given twice"),
        (b'{"last_digits": "1", "LastDigits": "2"}', {}, "both 'last_digits' and 'LastDigits'"),
        (rb'{"last_digits": "\ud83d"}', {}, "half of a surrogate pair"),
        (b'{"a": NaN}', {}, "NaN under the key 'a' is not a JSON number"),
        (b'{"a": 1} {"a": 2}', {}, "not JSON"),
        (json.dumps(CAFE).encode(), {}, "Serialize it only once"),
        pytest.param(b'{"a": ' + b"9" * 5000 + b"}", {}, "thousands of digits", id="digits"),
        pytest.param(b'{"a":' + b"[" * 5000 + b"]" * 5000 + b"}", {}, "more than 100 levels", id="depth"),
        pytest.param(b'{"type": "' + b"x" * 9000 + b'"}', {}, r"\$.type", id="long value"),
    ],
)
def test_a_refusal_is_short_and_names_the_cause(body, properties, reason):
    with pytest.raises(InvalidMessageException, match=reason) as refusal:
        decode_body(Card, body, **properties)
    assert len(str(refusal.value)) < 300


@pytest.mark.parametrize("charset", ["bz2_codec", "rot13", "unicode_escape", "punycode", "utf-7", "this"])
def test_a_charset_imports_nothing(charset):
    before = set(sys.modules)
    with pytest.raises(InvalidMessageException, match="is not supported"):
        decode_body(Leaf, b"{}", content_type=f"application/json; charset={charset}")
    assert set(sys.modules) == before


@pytest.mark.parametrize("key", [b"next_node", b"NextNode"])
@pytest.mark.parametrize("limit", [3, 100, 400])
def test_the_nesting_limit_is_exact(key, limit):
    def nested(levels):
        return b'{"%s":' % key * levels + b"null" + b"}" * levels

    node, levels = decode_body(Node, nested(limit), max_depth=limit), 0
    while node:
        node, levels = node.next_node, levels + 1
    assert levels == limit
    with pytest.raises(InvalidMessageException, match=f"more than {limit} levels"):
        decode_body(Node, nested(limit + 1), max_depth=limit)


def test_brackets_in_strings_are_not_nesting():
    text = '\\"[{' * 200 + "\\"
    assert decode_body(list[str], encode([text, "", text]), max_depth=1) == [text, "", text]


def test_whatever_a_type_raises_is_an_invalid_message():
    class Fussy(Struct):
        def __post_init__(self):
            raise KeyError("no")

    with pytest.raises(InvalidMessageException, match="KeyError"):
        decode_body(Fussy, b"{}")


def test_convert_is_as_lenient_and_uses_the_given_name():
    assert convert(int | None, "3", name="page") == 3
    assert convert(OrderId, ID, name="id") == convert(OrderId, f"{{{ID}}}", name="id") == OrderId(ID)
    old = {"OrderId": OrderId(ID), "lineCount": 3.0, "UnitPrice": Decimal("1.10")}
    assert convert(Order, old, name="event") == Order(OrderId(ID), line_count=3, unit_price=Decimal("1.10"))
    with pytest.raises(InvalidMessageException, match="`page` must be a whole number"):
        convert(int, "3.5", name="page")
    with pytest.raises(InvalidMessageException, match=r"`event.note_text`"):
        convert(Order, old | {"noteText": 1}, name="event")


@pytest.mark.parametrize(
    "name",
    [
        "MarkItemReady",
        "mark_item_ready",
        "mark-item-ready",
        "Acme.Orders.MarkItemReady",
        "Acme.Orders.Commands+MarkItemReady",
        "com.acme.Commands$MarkItemReady",
        "Acme.Orders.MarkItemReady, Acme.Contracts, Version=1.0.0.0, Culture=neutral",
        "urn:message:Acme.Orders:MarkItemReady",
    ],
)
def test_type_names(name):
    candidates = name_candidates(name)
    assert (candidates[0], candidates[-1]) == (fold_name(name), fold_name("MarkItemReady"))


def test_a_longer_name_is_tried_first_and_a_type_argument_never():
    assert name_candidates("Acme.Billing.Withdraw") == [
        "acme.billing.withdraw",
        "billing.withdraw",
        "withdraw",
    ]
    assert "withdraw" not in name_candidates("Acme.Fault`1[[Acme.Withdraw, Acme]]")


words = st.text(max_size=6) | st.text('"\\:[]{}u03a', max_size=8)
orders = st.recursive(
    st.just([]),
    lambda below: st.lists(
        st.builds(
            Order,
            order_id=st.builds(OrderId, st.uuids()),
            note_text=words,
            line_count=st.none() | st.integers(),
            unit_price=st.decimals(allow_nan=False, allow_infinity=False, places=20),
            placed_at=st.none() | st.datetimes(timezones=st.just(UTC)),
            paid_by=st.none() | st.builds(Card, words) | st.builds(Cash, st.integers()),
            by_name=st.dictionaries(words, st.builds(DataLeaf, st.integers()), max_size=2),
            model_leaf=st.none() | st.builds(ModelLeaf, max_count=st.integers()),
            sub_orders=below,
        ),
        min_size=1,
        max_size=2,
    ),
    max_leaves=2,
).filter(bool)


def respelled(tree, random, keys_are_data=False):
    if isinstance(tree, list):
        return [respelled(item, random) for item in tree]
    if isinstance(tree, int) and random.random() < 0.1:
        return str(tree)
    if not isinstance(tree, dict):
        return tree
    cases = [str] * 12 + [str.upper, lambda key: key.title().replace("_", "")]
    return {
        key if keys_are_data else random.choice(cases)(key): respelled(
            item, random, key == "by_name" and not keys_are_data
        )
        for key, item in tree.items()
    }


@quick
@given(orders, st.randoms(use_true_random=True), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32-be"]))
def test_any_respelling_gives_the_clean_value(orders, random, encoding):
    order = orders[0]
    text = json.dumps(respelled(json.loads(encode(order)), random), ensure_ascii=random.random() < 0.5)
    assert decode_body(Order, text.encode(encoding)) == order
    assert decode_body(Order, encode(order, camel_case=True)) == order


@quick
@given(st.lists(st.tuples(st.sampled_from(["a", "b", ":", "\\u003a", "\\u0061"]), words), max_size=4))
def test_a_repeated_key_is_refused_exactly_when_its_values_differ(pairs):
    body = "{" + ",".join(f'"{key}":{json.dumps(value)}' for key, value in pairs) + "}"
    distinct = set(json.loads(body, object_pairs_hook=list))
    if len(dict(distinct)) == len(distinct):
        assert decode_body(dict[str, str], body.encode()) == dict(distinct)
    else:
        with pytest.raises(InvalidMessageException, match="given twice"):
            decode_body(dict[str, str], body.encode())


SAMPLE = encode(
    Order(OrderId(ID), "é", 3, Decimal("1.5"), datetime.max, Cash(1), {"k": DataLeaf(2)}, ModelLeaf(max_count=3))
)


@settings(quick, max_examples=500)
@given(st.integers(0, len(SAMPLE)), st.integers(0, 12), st.binary(max_size=3) | words.map(str.encode))
def test_a_damaged_body_is_read_as_on_the_slow_path_or_refused_with_a_reason(start, length, patch):
    body = b'{"sub_orders":[' + SAMPLE[:start] + patch + SAMPLE[start + length :] + b"],"
    outcomes = []
    for tail in (b'"order_id":{"value":"%s"}}', b'"OrderId":"%s"}'):
        try:
            outcomes.append(decode_body(Order, body + tail % str(ID).encode()))
        except InvalidMessageException as refusal:
            # A fault of our own would be reported under its exception's name.
            assert "Error:" not in str(refusal) and len(str(refusal).encode()) < 500
            outcomes.append(None)
    assert outcomes[0] == outcomes[1]
