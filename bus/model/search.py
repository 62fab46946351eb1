"""A search for documents: what the user asks, checked against the class, and the page that answers it."""

import base64
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from typing import Any, Generic, NamedTuple, TypeVar

import msgspec
from msgspec import Struct

from bus.errors import InvalidSearchException
from bus.model.document_fields import Field, Key, is_comparable
from bus.model.documents import DocumentType

T = TypeVar("T")
_MOST = 10_000


@dataclass(frozen=True)
class Range:
    """From `low` to `high`, both included. None leaves that end open."""

    low: Any = None
    high: Any = None
    _: KW_ONLY
    include_high: bool = True


class Page(Struct, Generic[T]):
    items: list[T]
    next: str | None = None
    """Give it as `after` to get the following page. None on the last."""


class Between(NamedTuple):
    low: Key | None
    high: Key
    include_high: bool


class Search(NamedTuple):
    kind: DocumentType
    among: dict[Field, list[Key]]
    between: dict[Field, Between]
    order: Field | None
    """Ties, or everything if this is None, go by the stored id."""
    descending: bool
    limit: int
    after: tuple[Key, str] | None = None
    """The key in `order`, and the id, of the last document that the caller has seen."""

    @property
    def sorting(self) -> str:
        return f"{self.kind.name} {'-' * self.descending}{self.order.name if self.order else ''}"

    def cursor(self, key: Key, id: str) -> str:
        return base64.urlsafe_b64encode(msgspec.json.encode([self.sorting, str(key), id])).decode().rstrip("=")


def search_for(
    kind: DocumentType, where: Mapping[str, object], order_by: str | None, limit: int, after: str | None
) -> Search:
    if type(limit) is not int or not 1 <= limit <= _MOST:
        raise InvalidSearchException(f"The limit must be a whole number from 1 to {_MOST:,}. Page with `after`.")
    if not isinstance(where, Mapping) or not isinstance(order_by, str | None):
        raise InvalidSearchException('Search as in find(Product, where={"category": "tea"}, order_by="-price").')
    among, between = {}, {}
    for name, wanted in where.items():
        field = kind.field(name)
        if isinstance(wanted, Range):
            low, high = (None if end is None else field.key_of_given(end) for end in (wanted.low, wanted.high))
            between[field] = (
                Between(low, field.none, False) if high is None else Between(low, high, wanted.include_high)
            )
        else:
            values = wanted if isinstance(wanted, list | tuple | set | frozenset) else [wanted]
            among[field] = list(dict.fromkeys(map(field.key_of_given, values)))
    order = kind.field(order_by.removeprefix("-")) if order_by else next((f for f in between if f.indexed), None)
    if order and ((order.name == kind.id_field and order.scale == "text") or len(among.get(order, ())) == 1):
        order = None
    search = Search(kind, among, between, order, bool(order_by and order_by.startswith("-")), limit)
    return search._replace(after=_position(search, after)) if after else search


def _position(search: Search, cursor: str) -> tuple[Key, str]:
    try:
        text = base64.b64decode(cursor + "=" * (-len(cursor) % 4), b"-_", validate=True)
        sorting, spelt, id = msgspec.json.decode(text, type=tuple[str, str, str])
        key = Decimal(spelt) if search.order and search.order.scale != "text" else spelt
        if sorting == search.sorting and "\0" not in id and (is_comparable(key) or spelt == "Infinity"):
            return key, id
    except (ValueError, TypeError, ArithmeticError, msgspec.DecodeError):
        pass
    raise InvalidSearchException("`after` is not the `next` of a page in this order. Start again without it.")
