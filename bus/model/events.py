"""An event with its place in a stream, and the one event that the store itself understands."""

from datetime import datetime
from typing import Any, Generic, NamedTuple, TypeVar, get_args, get_origin

from msgspec import Struct

from bus.codec.annotations import split

T_co = TypeVar("T_co", covariant=True)


class Event(Struct, Generic[T_co], frozen=True):
    data: T_co
    stream_id: str
    version: int
    timestamp: datetime
    causation_id: str | None = None
    """The id of the message whose handler appended it."""
    correlation_id: str | None = None


class Archived(Struct, frozen=True):
    """Closes its stream: it can still be read, and nothing more can be appended."""

    reason: str = ""


class StoredEvent(NamedTuple):
    """An event as a row: its stored name and its JSON."""

    stream_id: str
    version: int
    type: str
    data: str
    timestamp: datetime
    causation_id: str | None
    correlation_id: str | None


def event_types(annotation: Any) -> list[tuple[Any, bool]]:
    """The classes that a parameter accepts, each with whether it wants the `Event[T]` around it."""
    found: list[tuple[Any, bool]] = []
    for member in split(annotation).types:
        if member is Event:
            found.append((object, True))
        elif get_origin(member) is Event:
            found += [(inner, True) for inner, _ in event_types(get_args(member)[0])]
        else:
            found.append((object if member is Any else member, False))
    return found
