"""Private copies of aggregate state.

Every command makes two, and `copy.deepcopy` would cost more than all the rest of its handling.
"""

import copy
import gc
from collections import deque
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import cache
from types import MemberDescriptorType
from typing import Any, TypeVar
from uuid import UUID

from msgspec import Struct
from msgspec.structs import force_setattr

from bus.codec.comparing import has_equality, is_equal
from bus.codec.generics import has_fields

T = TypeVar("T")

_IMMUTABLE = frozenset({type(None), bool, int, float, str, bytes, Decimal, UUID, datetime, date, time, timedelta})
_SEQUENCES = (list, tuple, bytearray, deque)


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
    if isinstance(value, Struct):
        copied = copies[id(value)] = value.__copy__()  # type: ignore[attr-defined]
        for name in value.__struct_fields__:
            field = getattr(value, name)
            if type(field) not in _IMMUTABLE:
                force_setattr(copied, name, _clone(field, copies))
        if kind.__dictoffset__:  # A Struct's own ways of copying leave this out.
            try:
                vars(copied).update(_clone(vars(value), copies))
            except TypeError:  # Such as a lock, which only `__post_init__` can make again.
                del copies[id(value)]
                return copy.deepcopy(value, copies)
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
    _clone_structs_in(value, copies)
    return copy.deepcopy(value, copies)


def _clone_structs_in(value: Any, copies: dict[int, Any]) -> None:
    """Ahead of `deepcopy`, which would run their `__post_init__` again and drop their undeclared attributes."""
    waiting, seen = [value], set()
    for each in waiting:
        if isinstance(each, Struct):
            _clone(each, copies)
        elif _is_holder(each.__class__) and id(each) not in seen:
            seen.add(id(each))
            waiting += [held for held in gc.get_referents(each) if type(held) not in _IMMUTABLE]


@cache
def _is_holder(cls: type) -> bool:
    return has_fields(cls) or issubclass(cls, (*_SEQUENCES, dict, set, frozenset))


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
    if not isinstance(original, (*_SEQUENCES, dict)) and _is_opaque(original.__class__):
        return is_equal(original, restored)
    ours, theirs = _contents(original), _contents(restored)
    return len(ours) == len(theirs) and all(is_faithful(a, b, seen) for a, b in zip(ours, theirs, strict=True))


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
