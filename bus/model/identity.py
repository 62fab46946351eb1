"""Stream ids, natural keys and tag values: from the user's types to stored text, and back."""

import re
from collections.abc import Callable
from typing import Any
from uuid import UUID

from bus.codec.annotations import is_subclass, split
from bus.codec.records import fields_of, is_record
from bus.errors import InvalidIdException, InvalidMessageException

PLAIN_IDS = (str, int, UUID)


def id_text(value: object) -> str:
    if type(value) is str:
        return value
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, UUID):
        return str(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return str(int(value))
    if is_record(type(value)) and len(fields := fields_of(type(value))) == 1:
        return id_text(getattr(value, next(iter(fields))))
    raise InvalidMessageException(
        f"A {type(value).__name__} cannot be an id. Use a UUID, str or int, or a frozen one-field wrapper."
    )


def id_member_of(cls: type) -> str:
    """What a message calls the id of such a class: `order_line_id` for OrderLine."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower() + "_id"


def checked(text: str, what: str, limit: int) -> str:
    """Refuse here what PostgreSQL would refuse less clearly, and for a whole group."""
    if text.isascii() and 0 < len(text) <= limit and "\0" not in text:
        return text
    if not text:
        raise InvalidIdException(f"The {what} is empty. Give it a value.")
    try:
        size = len(text.encode())
    except UnicodeEncodeError:
        size = -1
    if size < 0 or "\0" in text:
        raise InvalidIdException(
            f"The {what} {text[:40]!r} holds a NUL or a lone surrogate, which cannot be stored. Remove it."
        )
    if size > limit:
        raise InvalidIdException(
            f"The {what} {text[:40]!r}... is {size:,} bytes, past the limit of {limit:,}. "
            "Shorten or hash it, or raise limits.id_length."
        )
    return text


def id_parser(annotation: Any) -> Callable[[str], Any] | None:
    """How to turn stored text into this type of id, or None if it is not one."""
    parts = split(annotation)
    kind = parts.only
    if kind is Any or (len(parts.types) > 1 and str in parts.types):
        return str
    if hasattr(kind, "__supertype__"):
        return id_parser(kind.__supertype__)
    if kind is not bool and is_subclass(kind, PLAIN_IDS):
        parse: Callable[[str], Any] = kind
        return parse
    if is_record(kind) and len(fields := fields_of(kind)) == 1:
        [(name, inner)] = fields.items()
        if (parse_inner := id_parser(inner)) is not None:
            return lambda text: kind(**{name: parse_inner(text)})
    return None


def is_strong(kind: Any) -> bool:
    """Whether a type says by itself what it identifies, as a bare str does not."""
    return kind is not None and kind is not Any and kind not in PLAIN_IDS
