"""Private copies of aggregate state.

Every command makes two, and `copy.deepcopy` would cost more than all the rest of its handling.
"""

import copy
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from typing import Any, TypeVar
from uuid import UUID

from msgspec import Struct
from msgspec.structs import force_setattr

T = TypeVar("T")

_IMMUTABLE = frozenset({type(None), bool, int, float, str, bytes, Decimal, UUID, datetime, date, time, timedelta})


def clone(value: T) -> T:
    copied: T = _clone(value, {})
    return copied


def _clone(value: Any, copies: dict[int, Any]) -> Any:
    kind = type(value)
    if kind in _IMMUTABLE:
        return value
    # One object reached by two paths must stay one object, or the copy would not evolve as a replay does.
    if id(value) in copies:
        return copies[id(value)]
    if isinstance(value, Struct) and not value.__struct_config__.dict:
        copied = copies[id(value)] = value.__copy__()  # type: ignore[attr-defined]
        for name in value.__struct_fields__:
            field = getattr(value, name)
            if type(field) not in _IMMUTABLE:
                force_setattr(copied, name, _clone(field, copies))
        return copied
    if kind is list:
        items: list[Any] = []
        copies[id(value)] = items
        items += [item if type(item) in _IMMUTABLE else _clone(item, copies) for item in value]
        return items
    if kind is dict:
        entries: dict[Any, Any] = {}
        copies[id(value)] = entries
        for key, item in value.items():
            entries[_clone(key, copies)] = _clone(item, copies)
        return entries
    return copy.deepcopy(value, copies)


def is_faithful(original: Any, restored: Any, seen: set[int] | None = None) -> bool:
    """Whether state that went through JSON would evolve exactly as the original does.

    Equality is not enough: it overlooks undeclared attributes, a defaultdict that came back as a
    dict, a time zone that came back as an offset, and one mutable object that came back as two.
    """
    kind = type(original)
    if kind is not type(restored):
        return False
    if kind in (datetime, time) and original.tzinfo != restored.tzinfo:
        return False
    if kind in _IMMUTABLE or isinstance(original, Enum | set | frozenset):
        return bool(original == restored)
    seen = set() if seen is None else seen
    if id(original) in seen and getattr(original, "__hash__", None) is None:
        return False
    seen.add(id(original))
    ours, theirs = _contents(original), _contents(restored)
    return len(ours) == len(theirs) and all(is_faithful(a, b, seen) for a, b in zip(ours, theirs, strict=True))


def _contents(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | bytearray):
        return list(value)
    if isinstance(value, dict):
        return [*value, *value.values()]
    slots = getattr(value, "__struct_fields__", None) or getattr(value, "__dataclass_fields__", ())
    return [getattr(value, name, None) for name in sorted({*slots, *getattr(value, "__dict__", ())})]
