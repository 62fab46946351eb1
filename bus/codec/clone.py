"""Private copies of aggregate state, as `copy.deepcopy` would make them at many times the cost.

Each class gets a copier when it is first met. What is frozen at every depth is shared. Whatever has its own way to be
copied is left to `deepcopy`, with the same record of what has been copied so far.
"""

import copy
import gc
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Sequence
from functools import cache
from operator import is_
from typing import Any, TypeVar

from msgspec import Struct

from bus.codec.anatomy import Anatomy, anatomy_of, forces_changes, is_plain_named_tuple
from bus.codec.frozen import ATOMS, FrozenRuns, are_frozen, parts_reader
from bus.codec.generics import has_fields
from bus.codec.unrolled import unrolled

T = TypeVar("T")

_MANY = 8
"""From this many items on, it pays to take them all at once."""
_WORTH_REMEMBERING = 64
_SHARED_PER_COPY = 16
"""About how many frozen items are shared in the time that one object is copied."""
_EMPTY = object()


class CopyNotes:
    """What one copy of a stream's state has learnt for the next. It changes the cost of a copy, never the result."""

    def __init__(self) -> None:
        self.runs: Sequence[Sequence[Any]] = ()
        self.effort: int | None = None
        """What the last copy cost, in objects copied. None if that is unknown."""


class _Copies(dict[int, Any]):
    """By the original's id. An object reached by two paths must stay one, or the copy would not evolve as a replay."""

    root: Any
    runs: FrozenRuns | None = None
    shares_records = True
    shared = 0
    used_deepcopy = False


_Copier = Callable[[Any, _Copies], Any]


def clone(value: T, notes: CopyNotes | None = None) -> T:
    """A record is always a new object, even a frozen one, since the bus sets an aggregate's id and version."""
    kind: type = type(value)
    if kind in ATOMS:
        return value
    copies = _Copies()
    if notes is not None:
        copies.runs = FrozenRuns(notes.runs)
    copies.root = value
    if forces_changes(kind):
        copies.shares_records = False
    copied: T = _copiers[kind](value, copies)
    if notes is not None and copies.runs is not None:
        notes.runs = copies.runs.found
        notes.effort = None if copies.used_deepcopy else len(copies) + copies.shared // _SHARED_PER_COPY
    return copied


def _copy(value: Any, copies: _Copies) -> Any:
    if (kind := type(value)) in ATOMS:
        return value
    return copies[key] if (key := id(value)) in copies else _copiers[kind](value, copies)


def _copy_items(items: Sequence[Any], copies: _Copies) -> Sequence[Any]:
    """It may return `items` itself, if all are frozen."""
    if len(items) >= _MANY:
        copies.shared += len(items)
        kind: type = type(items[0])
        if parts_reader(kind) is not None:
            runs = copies.runs if len(items) >= _WORTH_REMEMBERING else None
            if copies.shares_records and (runs.are_frozen(items) if runs else are_frozen(items)):
                return items
        elif (anatomy := anatomy_of(kind)) and not (anatomy.is_struct and anatomy.has_dict):
            keys = tuple(vars(items[0])) if anatomy.has_dict else ()
            if all(type(key) is str for key in keys):
                return unrolled(anatomy, keys)(items, copies, _copy)
    return [item if type(item) in ATOMS else _copy(item, copies) for item in items]


def _copy_list(value: Any, copies: _Copies) -> Any:
    copied = copies[id(value)] = list[Any]()
    if value:
        copied += _copy_items(value, copies)
    return copied


def _copy_set(value: Any, copies: _Copies) -> Any:
    copied = copies[id(value)] = set()
    items = list(value)
    copied.update(value if (made := _copy_items(items, copies)) is items else made)
    return copied


def _copy_deque(value: Any, copies: _Copies) -> Any:
    copied = copies[id(value)] = deque(maxlen=value.maxlen)
    copied += _copy_items(list(value), copies)
    return copied


def _copy_unchangeable(value: Any, copies: _Copies) -> Any:
    """A tuple, named or not, or a frozenset."""
    kind = type(value)
    items = value if kind is tuple else tuple(value)
    made = _copy_items(items, copies)
    if made is items or all(map(is_, made, items)):
        return copies.setdefault(id(value), value)
    # If one of its items leads back to it, that has already made the copy.
    return copies.setdefault(id(value), frozenset(made) if kind is frozenset else tuple.__new__(kind, made))


def _copy_mapping(value: Any, copies: _Copies) -> Any:
    kind = type(value)
    if kind is not dict and getattr(value, "__dict__", None):
        return _copy_otherwise(value, copies)
    copied = copies[id(value)] = kind()
    if kind is defaultdict:
        copied.default_factory = _copy(value.default_factory, copies)
    if len(value) < _MANY:
        for key, item in value.items():
            copied[key if type(key) in ATOMS else _copy(key, copies)] = _copy(item, copies)
        return copied
    keys, items = list(value), list(value.values())
    new_keys, new_items = _copy_items(keys, copies), _copy_items(items, copies)
    update = OrderedDict.update if kind is OrderedDict else dict.update  # A Counter's own would count the pairs.
    update(copied, value if new_keys is keys and new_items is items else zip(new_keys, new_items, strict=True))
    return copied


def _record_copier(anatomy: Anatomy) -> _Copier:
    cls, slots, assign = anatomy.cls, anatomy.slots, anatomy.assign
    is_struct, has_dict, is_frozen = anatomy.is_struct, anatomy.has_dict, anatomy.is_frozen
    new, copy_struct = object.__new__, Struct.__copy__  # type: ignore[attr-defined]

    def copy_record(value: Any, copies: _Copies) -> Any:
        is_shared = is_frozen and copies.shares_records and value is not copies.root
        if is_shared and not slots and has_dict and ATOMS.issuperset(map(type, value.__dict__.values())):
            return copies.setdefault(id(value), value)
        copied = copies[id(value)] = copy_struct(value) if is_struct else new(cls)
        for name in slots:
            part = getattr(value, name, _EMPTY)
            if type(part) in ATOMS:
                if not is_struct:
                    assign(copied, name, part)
            elif part is _EMPTY:
                is_shared = False
            else:
                assign(copied, name, made := _copy(part, copies))
                is_shared = is_shared and made is part
        if has_dict:
            attributes = copied.__dict__
            for name, part in value.__dict__.items():
                if type(part) in ATOMS:
                    attributes[name] = part
                else:
                    made = attributes[name] = _copy(part, copies)
                    is_shared = is_shared and made is part
        if is_shared:
            copied = copies[id(value)] = value
        return copied

    def copy_open_struct(value: Any, copies: _Copies) -> Any:
        try:
            return copy_record(value, copies)
        except TypeError:  # Such as a lock beside its fields, which only `__post_init__` can make again.
            del copies[id(value)]
            copies.used_deepcopy = True
            return copy.deepcopy(value, copies)

    return copy_open_struct if is_struct and has_dict else copy_record


def _copy_otherwise(value: Any, copies: _Copies) -> Any:
    """Its Structs go first, since `deepcopy` would run their `__post_init__` again and drop undeclared attributes."""
    waiting, seen = [value], set()
    for each in waiting:
        if isinstance(each, Struct):
            if each is not value:
                _copy(each, copies)
        elif _is_holder(each.__class__) and id(each) not in seen:
            seen.add(id(each))
            waiting += [held for held in gc.get_referents(each) if type(held) not in ATOMS]
    copied = copy.deepcopy(value, copies)
    copies.used_deepcopy |= copied is not value
    return copied


@cache
def _is_holder(cls: type) -> bool:
    return has_fields(cls) or issubclass(cls, (list, tuple, deque, dict, set, frozenset))


class _Copiers(dict[type, _Copier]):
    def __missing__(self, cls: type) -> _Copier:
        parts_reader(cls)  # It makes an Enum an atom.
        if is_plain_named_tuple(cls):
            return self.setdefault(cls, _copy_unchangeable)
        anatomy = anatomy_of(cls)
        return self.setdefault(cls, _record_copier(anatomy) if anatomy else _copy_otherwise)


_copiers = _Copiers({list: _copy_list, set: _copy_set, deque: _copy_deque})
_copiers.update(dict.fromkeys((tuple, frozenset), _copy_unchangeable))
_copiers.update(dict.fromkeys((dict, defaultdict, OrderedDict, Counter), _copy_mapping))
