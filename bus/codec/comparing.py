"""Whether a value that went through JSON is still the same value.

Equality cannot say. A class may have no `__eq__`, or leave fields out of it, and a tuple that returns as a list is
unequal although nothing was lost.
"""

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import cached_property
from operator import attrgetter
from typing import Any
from uuid import UUID

from msgspec import UNSET, Raw, Struct
from msgspec.structs import astuple

from bus.codec.generics import holds_any
from bus.codec.records import is_model, is_record
from bus.codec.strict import attributes_by_key, decode, encode
from bus.errors import InvalidMessageException
from bus.text.unicode import excerpt

Field = tuple[type, str]
"""A record's class, and the name of one of its fields."""
Notes = dict[Field, str]
"""What happened to each field that kept its information but not its form."""

_PLAIN = frozenset({str, int, bool, float, bytes, Decimal, UUID, datetime, date, timedelta})
_BINARY = (bytes, bytearray, memoryview)
_WRITTEN_AS_TEXT = (UUID, Decimal, datetime, date, time, timedelta)
_COLLECTIONS = (list, tuple, deque, Set)
_ABSENT = object()

_ALTERED = (
    "would be read back with another value. `__post_init__`, validators and upcasters run again at each read: "
    "make them leave a finished value alone, and compute ids and conversions in a classmethod or a default_factory. "
    "If the field is left out of the JSON, include it"
)


class Difference(Exception):
    """Information that was lost or changed. The path is filled in on the way out."""

    def __init__(self, reason: str, path: str = "") -> None:
        self.reason = reason
        self.path = path
        self.field: Field | None = None
        """The innermost field on the path."""


class _Layout:
    """What is known of a record class before any instance is seen."""

    def __init__(self, cls: Any) -> None:
        names = list(attributes_by_key(cls).values())
        self.fields = [(cls, name) for name in names]
        self.read: Callable[[Any], Sequence[Any]] = (
            astuple if issubclass(cls, Struct) else attrgetter(*names) if len(names) > 1 else self.read_slowly
        )
        self.has_dict = bool(cls.__dictoffset__)
        self.declares = frozenset(names).issuperset
        self.is_model = is_model(cls)

    def read_slowly(self, record: Any) -> list[Any]:
        return [getattr(record, name, _ABSENT) for _, name in self.fields]


class _Layouts(dict[type, _Layout | None]):
    """None for a class that is no record."""

    def __missing__(self, cls: type) -> _Layout | None:
        return self.setdefault(cls, _Layout(cls) if is_record(cls) or hasattr(cls, "__attrs_attrs__") else None)


_layouts = _Layouts()


def compare(sent: Any, back: Any, notes: Notes, field: Field | None = None) -> None:
    """Raise Difference, or note the harmless changes. `field` is the one that holds the value."""
    kind = type(sent)
    if (layout := _layouts[kind]) is None:
        _compare_other(sent, back, notes, field or (kind, ""))
        return
    if type(back) is not kind:
        raise _other_class(sent, back)
    try:
        ours, theirs = layout.read(sent), layout.read(back)
    except AttributeError:  # A dataclass field with init=False that nothing has set.
        ours, theirs = layout.read_slowly(sent), layout.read_slowly(back)
    index = -1
    for one in ours:  # Every event and message comes this way, and an index is quicker than zip.
        index += 1
        other = theirs[index]
        if one is not other and not (type(one) is type(other) and type(one) in _PLAIN and one == other):
            _compare_field(one, other, notes, layout.fields[index])
    if layout.has_dict and not (layout.declares(sent.__dict__) and layout.declares(back.__dict__)):
        _compare_undeclared(sent.__dict__, back.__dict__, notes, kind)
    if layout.is_model:
        if (mine := sent.__pydantic_extra__) is not (yours := back.__pydantic_extra__):
            for key in (mine or {}) | (yours or {}):
                _compare_attribute(mine or {}, yours or {}, key, notes, (kind, "__pydantic_extra__"))
        if (mine := sent.__pydantic_private__) is not (yours := back.__pydantic_private__):
            _compare_undeclared(mine or {}, yours or {}, notes, kind)


def _compare_field(sent: Any, back: Any, notes: Notes, field: Field, name: str = "") -> None:
    try:
        compare(sent, back, notes, field)
    except Difference as difference:
        difference.path = f".{name or field[1]}{difference.path}"
        difference.field = difference.field or field
        raise


def _compare_attribute(sent: dict[str, Any], back: dict[str, Any], name: str, notes: Notes, field: Field) -> None:
    try:
        _compare_field(sent.get(name, _ABSENT), back.get(name, _ABSENT), notes, field, name)
    except Difference as difference:
        if difference.path == f".{name}" and field[1] != "__pydantic_extra__":
            difference.reason = "is no field, so it is not stored and would be read back differently. Make it a field"
        raise


def _compare_undeclared(sent: dict[str, Any], back: dict[str, Any], notes: Notes, cls: type) -> None:
    declared = attributes_by_key(cls).values()
    for name in sent | back:
        if name in declared or name.startswith("__") or isinstance(getattr(cls, name, None), cached_property):
            continue
        try:
            _compare_attribute(sent, back, name, notes, (cls, name))
        except Difference:
            if not name.startswith("_"):
                raise
            notes[cls, name] = "is no field, so it is not stored. If it is more than a cache, make it a field"


def _compare_other(sent: Any, back: Any, notes: Notes, field: Field) -> None:
    if sent is back:
        return
    if sent is UNSET or sent is _ABSENT or back is _ABSENT:
        raise Difference(_ALTERED)
    if type(sent) is list:  # Asking an abstract class is slow, and a message may hold millions of lists.
        _compare_collection(sent, back, notes, field)
    elif isinstance(sent, Mapping):
        _compare_mapping(sent, back, notes, field)
    elif isinstance(sent, _COLLECTIONS):
        _compare_collection(sent, back, notes, field)
    elif type(sent) is not type(back):
        _compare_converted(sent, back, notes, field)
    elif isinstance(sent, datetime | time):
        _compare_times(sent, back)
    elif not has_equality(type(sent)) and not isinstance(sent, Enum):
        compare(getattr(sent, "__dict__", None), getattr(back, "__dict__", None), notes, field)
    elif not is_equal(sent, back):
        raise Difference(_ALTERED)


def has_equality(cls: Any) -> bool:
    return cls.__eq__ is not object.__eq__


def is_equal(one: Any, other: Any) -> bool:
    answer = one == other
    return bool(answer.all() if hasattr(answer, "all") else answer)  # An array answers for each item.


def _compare_times(sent: Any, back: Any) -> None:
    """A zone returns as its offset. In the repeated hour of autumn, Python calls the two unequal."""
    if sent.utcoffset() != back.utcoffset() or (sent.tzinfo is None) != (back.tzinfo is None):
        if sent.utcoffset() is None or sent != back:
            raise Difference("has a time zone that JSON cannot hold as an offset in minutes. Convert it to UTC")
    elif sent.replace(tzinfo=None) != back.replace(tzinfo=None):
        raise Difference(_ALTERED)


def _compare_mapping(sent: Mapping[Any, Any], back: Any, notes: Notes, field: Field) -> None:
    if not isinstance(back, Mapping):
        if _layouts[type(back)] is None:
            raise _other_class(sent, back)
        names = attributes_by_key(back.__class__)
        for key, value in sent.items():
            if key not in names:
                reason = f"is no field of {type(back).__name__}, so it would be lost. Give a {type(back).__name__}"
                raise Difference(reason, _step(key))
            _compare_field(value, getattr(back, names[key]), notes, (type(back), names[key]))
        _note(sent, back, notes, field)
        return
    keys: Iterable[Any] = back
    if sent.keys() == back.keys():
        keys = map({key: key for key in back}.get, sent)
    elif len(sent) != len(back):
        lost = next((_step(key) for key in sent if key not in back), "")
        reason = (
            "would be lost, as a key that the type does not declare or that has the same text as another. Remove it"
        )
        raise Difference(reason if len(sent) > len(back) else _ALTERED, lost)
    for (key, value), other_key in zip(sent.items(), keys, strict=True):
        other = back[other_key]
        try:
            if not (type(key) is type(other_key) is str and key == other_key):
                compare(key, other_key, notes, field)
            if not (type(value) is type(other) and type(value) in _PLAIN and value == other):
                compare(value, other, notes, field)
        except Difference as difference:
            difference.path = _step(key) + difference.path
            raise


def _step(key: object) -> str:
    return f"[{excerpt(str(key))}]"


def _compare_collection(sent: Any, back: Any, notes: Notes, field: Field) -> None:
    if type(sent) is not type(back):
        is_named = hasattr(sent, "_fields") and (hasattr(back, "_fields") or holds_any(*field))
        if is_named or not isinstance(back, _COLLECTIONS):
            raise _other_class(sent, back)
        if holds_any(*field):
            _note(sent, back, notes, field)
    if len(sent) != len(back):
        repeats = isinstance(back, Set) and not isinstance(sent, Set)
        raise Difference("is declared as a set, and would lose its repeated items. Give a set" if repeats else _ALTERED)
    if type(back) is not list and isinstance(back, Set):
        sent, back = _paired(sent, back)
    for index, (one, other) in enumerate(zip(sent, back, strict=True)):
        if not (type(one) is type(other) and type(one) in _PLAIN and one == other):
            try:
                compare(one, other, notes, field)
            except Difference as difference:
                difference.path = f"[{index}]{difference.path}"
                raise


def _paired(sent: Any, back: Set[Any]) -> tuple[list[Any], list[Any]]:
    """The items of two sets in one order: by equality if that pairs them all, or else by their JSON."""
    unpaired = {item: item for item in back}
    try:
        return list(sent), [unpaired.pop(item) for item in sent]
    except (KeyError, TypeError):
        return sorted(sent, key=_sort_key), sorted(back, key=_sort_key)


def _sort_key(item: Any) -> bytes:
    try:
        return encode(item).lower()
    except InvalidMessageException:
        return str(item).encode()


def _compare_converted(sent: Any, back: Any, notes: Notes, field: Field) -> None:
    """A scalar that returns as another type."""
    if isinstance(sent, Enum) and isinstance(back, Enum):
        raise _other_class(sent, back)
    if isinstance(sent, Enum) or isinstance(back, Enum):
        one, other = (each.value if isinstance(each, Enum) else each for each in (sent, back))
        compare(one, other, notes, field)
    elif isinstance(sent, datetime) and isinstance(back, datetime):
        _compare_times(sent, back)
    elif not (is_equal(sent, back) or isinstance(sent, Raw) or _is_respelt(sent, back, field)):
        raise _other_class(sent, back)
    if holds_any(*field) or not is_equal(sent, back):
        _note(sent, back, notes, field)


def _is_respelt(sent: Any, back: Any, field: Field) -> bool:
    """Whether one is the other written as text, such as a UUID and its digits."""
    if isinstance(sent, _BINARY):
        # In a field declared as text, nobody would expect base64.
        return type(back) is str and holds_any(*field)
    if isinstance(back, _WRITTEN_AS_TEXT) and isinstance(sent, str | float):
        try:
            return bool(decode(type(back), encode(sent)) == back)
        except InvalidMessageException:
            return False
    if type(back) is not str or hasattr(sent, "get_secret_value"):
        return False
    if isinstance(sent, timedelta) and "Y" in back:
        return holds_any(*field)  # Pydantic writes 365 days as a year, which the strict decoder does not read.
    if isinstance(sent, _WRITTEN_AS_TEXT):
        try:
            return encode(decode(next(t for t in _WRITTEN_AS_TEXT if isinstance(sent, t)), encode(back))) == encode(
                sent
            )
        except InvalidMessageException:
            return False
    return str(sent) == back  # A number as a dictionary's key, or a pydantic model's URL or path.


def _note(sent: Any, back: Any, notes: Notes, field: Field) -> None:
    given, read = type(sent).__name__, type(back).__name__
    notes[field] = f"holds a {given} that is read back as a {read}. Declare the type that it holds, or give it a {read}"


def _other_class(sent: Any, back: Any) -> Difference:
    given, read = type(sent).__name__, type(back).__name__
    if _layouts[type(back)] is not None:
        fix = f"Give it a {read}, or declare each class that it may hold, as a union of Structs with `tag=True`"
    elif _layouts[type(sent)] is not None or isinstance(sent, tuple):
        fix = f"Declare it as a {given}, since JSON does not say which class it was"
    else:
        fix = "Give it a value of its declared type, and let no `__post_init__` or validator change a finished value"
    return Difference(f"holds a {given} that would be read back as a different {read}. {fix}")
