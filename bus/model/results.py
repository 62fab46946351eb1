"""What a handler may return."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from datetime import datetime, timedelta
from enum import Enum
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, cast

from msgspec import Struct

from bus.codec.records import is_record

if TYPE_CHECKING:
    import typing_extensions

    # Python 3.11 has no such default, without which strict mypy would refuse a bare CreationResponse.
    T = typing_extensions.TypeVar("T", default=Any)
else:
    T = TypeVar("T")


class HandlerContinuation(Enum):
    CONTINUE = "continue"
    STOP = "stop"


class _Records(list[Any]):
    """Takes one record wherever a list takes several."""

    def __init__(self, iterable: object = (), /) -> None:
        super().__init__(_several(iterable))

    def extend(self, iterable: object, /) -> None:
        super().extend(_several(iterable))

    def __iadd__(self, added: object) -> Self:  # type: ignore[misc]
        self.extend(added)
        return self


def _several(given: Any) -> Iterable[Any]:
    """A pydantic model iterates over its fields. A record with an `__iter__` of its own is a collection."""
    if type(given) in (list, tuple) or not is_record(type(given)):
        return cast("Iterable[Any]", given)
    iterate = getattr(type(given), "__iter__", None)
    return [given] if iterate is None or getattr(iterate, "__module__", "") == "pydantic.main" else given


class Events(_Records):
    """Events to append to the handler's write aggregate or boundary."""


class OutgoingMessages(_Records):
    """Messages to publish once the commit has succeeded."""


@dataclass(frozen=True)
class Outgoing:
    """An outgoing message with delivery options. `expires_in` counts from when it is due."""

    message: object
    _: KW_ONLY
    delay: timedelta | None = None
    at: datetime | None = None
    expires_in: timedelta | None = None
    headers: Mapping[str, str] | None = None
    message_id: str | None = None


class StartStream:
    """Start a stream. The commit raises ConcurrencyException if it exists."""

    def __init__(self, aggregate: type, id: object, *events: object) -> None:
        self.aggregate = aggregate
        self.id = id
        self.events = list(events)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StartStream) and vars(self) == vars(other)

    def __repr__(self) -> str:
        return f"StartStream({self.aggregate.__name__}, {self.id!r}, *{self.events!r})"


@dataclass(frozen=True)
class DocumentResult:
    document: Any


class Save(DocumentResult):
    """Store a document, new or not. The commit is refused if it has changed since it was read."""


class Insert(DocumentResult):
    """Store a new document. The commit raises ConcurrencyException if its id is taken."""


class Delete(DocumentResult):
    """Delete a document. The commit is refused if it has changed since it was read."""


class SideEffect:
    """Work to do before the commit. Subclass it with an `execute` method, which is injected like a step."""

    __slots__ = ()  # So that a Struct can be one too.


@dataclass(frozen=True)
class UpdatedAggregate:
    """Respond with the state after the new events. With several streams, `aggregate` picks by class."""

    aggregate: type | None = None


@dataclass(frozen=True)
class Reply:
    """Respond with this value."""

    value: Any


class CreationResponse(Struct, Generic[T]):
    """Over HTTP, 201 with `url` as the Location. Elsewhere it is the response too, and never a message or an event.

    `CreationResponse[UUID]` says what `value` is. A subclass with `kw_only=True` may add fields to the body.
    """

    url: str
    value: T = cast("Any", None)
