"""Encoding an event or a message, with proof that whoever reads it gets what was written."""

from collections.abc import Callable
from typing import TypeVar

from bus.codec.comparing import Difference, Field, Notes, compare
from bus.codec.strict import decoder_for, encode, explain
from bus.errors import InvalidMessageException

T = TypeVar("T")

_warned: set[Field] = set()


def round_trip(
    value: T, warn: Callable[[str], object], read: Callable[[bytes], T] | None = None, field: Field | None = None
) -> tuple[bytes, T]:
    """The JSON of a record and a copy decoded from it, or InvalidMessageException if the copy differs.

    `warn` hears, once in a process, of each field that keeps its information but not its type.
    `read` stands in for the strict decoder where readers do more than decode.
    `field` is the one that holds a value which may be no record.
    """
    cls, data = type(value), encode(value)
    try:
        copy: T = (read or decoder_for(cls))(data)
    except Exception as error:  # a user's __post_init__ may raise anything
        raise InvalidMessageException(
            f"Not a valid {cls.__name__}: {explain(error)}. It could not be read back: give each field a value of "
            "its declared type, which `__post_init__` and validators accept a second time."
        ) from error
    notes: Notes = {}
    try:
        compare(value, copy, notes, field)
    except Difference as difference:
        raise InvalidMessageException(f"`{cls.__name__}{difference.path}` {difference.reason}.") from None
    except RecursionError:
        raise InvalidMessageException(f"{cls.__name__} is nested too deeply to be checked. Flatten it.") from None
    if notes:
        for noted, note in notes.items():
            if noted not in _warned:
                _warned.add(noted)
                warn(f"{noted[0].__name__}.{noted[1]} {note}")
    return data, copy
