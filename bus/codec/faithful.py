"""Whether a snapshot would give back the state that it was made from."""

from collections import deque
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import cache
from types import MemberDescriptorType
from typing import Any
from uuid import UUID

from bus.codec.comparing import has_equality, is_equal
from bus.codec.generics import has_fields

_PLAIN = frozenset({type(None), bool, int, float, str, bytes, Decimal, UUID, date, timedelta})
_SEQUENCES = (list, tuple, bytearray, deque)


def is_faithful(original: Any, restored: Any, seen: set[int] | None = None) -> bool:
    """Whether state that went through JSON would evolve exactly as the original does.

    Equality is not enough: it overlooks undeclared attributes, a defaultdict that came back as a
    dict, a time zone that came back as an offset, and one mutable object that came back as two.
    """
    kind = type(original)
    if kind is not type(restored):
        return False
    if kind is datetime or kind is time:
        return bool(original.tzinfo == restored.tzinfo and original == restored)
    if kind in _PLAIN or isinstance(original, (Enum, set, frozenset)):
        return bool(original == restored)
    seen = set() if seen is None else seen
    if id(original) in seen and getattr(original, "__hash__", None) is None:
        return False
    seen.add(id(original))
    if not isinstance(original, (*_SEQUENCES, dict)) and _is_opaque(original.__class__):
        return is_equal(original, restored)
    ours, theirs = _contents(original), _contents(restored)
    if len(ours) != len(theirs):
        return False
    for one, other in zip(ours, theirs, strict=True):
        if not (one == other if type(one) is type(other) and type(one) in _PLAIN else is_faithful(one, other, seen)):
            return False
    return True


def _contents(value: Any) -> list[Any]:
    if isinstance(value, _SEQUENCES):
        return list(value)
    if isinstance(value, dict):
        return [*value, *value.values()]
    names = {*_slots(value.__class__), *getattr(value, "__dict__", ())}
    return [getattr(value, name, None) for name in sorted(names)]


@cache
def _is_opaque(cls: type) -> bool:
    """Whether only its own `==` can tell its state from its caches, as with a path or a fraction."""
    return not has_fields(cls) and not cls.__dictoffset__ and has_equality(cls)


@cache
def _slots(cls: type) -> set[str]:
    """The attributes that may be outside `__dict__`. A pydantic model keeps its private ones and its extras there."""
    slots = {name for each in cls.__mro__ for name, m in vars(each).items() if isinstance(m, MemberDescriptorType)}
    return {*slots, *getattr(cls, "__dataclass_fields__", ())} - {"__pydantic_fields_set__", "__dict__", "__weakref__"}
