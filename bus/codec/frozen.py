"""Which values nobody can change, at any depth. Copies share those."""

from collections.abc import Callable, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import cache
from itertools import chain, compress
from operator import is_not
from typing import Any
from uuid import UUID

from bus.codec.anatomy import anatomy_of, is_plain_named_tuple

ATOMS: set[type] = {type(None), bool, int, float, str, bytes, Decimal, UUID, datetime, date, time, timedelta}
"""Exact classes, since a subclass may add attributes. Each Enum joins them when it is first met."""
_DEPTH = 8


def are_frozen(values: Sequence[Any]) -> bool:
    """It looks at a whole level at a time. False for what is very deep or has a cycle, even if that is frozen."""
    for depth in range(_DEPTH):
        if not (kinds := set(map(type, values))) - ATOMS:
            return True
        readers = {kind: parts_reader(kind) for kind in kinds - ATOMS}
        if None in readers.values():
            return False
        parts: list[Any] = []
        for kind, read in readers.items():
            assert read is not None
            group = values if len(kinds) == 1 else [value for value in values if type(value) is kind]
            try:
                # Each only once, or what is shared at every level would multiply.
                parts += read(list(dict(zip(map(id, group), group, strict=True)).values()) if depth else group)
            except AttributeError:
                return False
        values = parts
    return False


@cache
def parts_reader(cls: type) -> Callable[[Sequence[Any]], Any] | None:
    """What gives the contents of instances. None if the instances themselves can be changed."""
    if issubclass(cls, Enum):
        ATOMS.add(cls)
    if cls in ATOMS:
        return lambda _: ()
    if cls is tuple or cls is frozenset or is_plain_named_tuple(cls):
        return chain.from_iterable
    anatomy = anatomy_of(cls)
    return anatomy.parts if anatomy and anatomy.is_frozen else None


class FrozenRuns:
    """The long collections of frozen items that one copy of a state has met, in the order met.

    The next copy looks only into the items that are not the very same objects. Any pairing with the runs of the last
    copy is safe, since those hold nothing but frozen items; a wrong one is only slower.
    """

    def __init__(self, last: Sequence[Sequence[Any]]) -> None:
        self._last = last
        self.found: list[Sequence[Any]] = []

    def are_frozen(self, items: Sequence[Any]) -> bool:
        place = len(self.found)
        known = self._last[place] if place < len(self._last) else ()
        if known is not items:
            # By identity: a frozenset is equal to a set, and so are the records that hold them.
            changed = [*compress(items, map(is_not, items, known)), *items[len(known) :]]
            if not are_frozen(changed):
                return False
            if changed or len(known) != len(items):
                # Never extended in place: a copy in another thread would take the new length as checked.
                known = items[:]  # A tuple gives itself.
        self.found.append(known)
        return True
