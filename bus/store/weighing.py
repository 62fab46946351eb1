"""How much memory a state holds."""

import gc
from collections import Counter, OrderedDict, defaultdict, deque
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import cache
from logging import Logger
from sys import getsizeof, maxsize
from types import BuiltinFunctionType, FunctionType, ModuleType, NoneType
from typing import Any
from uuid import UUID

from msgspec import Struct
from msgspec.structs import astuple

_PLAIN = frozenset({int, float, str, bytes, Decimal, datetime, date, time, timedelta})
_COLLECTIONS = frozenset({list, tuple, dict, set, frozenset, deque, defaultdict, OrderedDict, Counter})
_UUID_BYTES = getsizeof(UUID(int=0)) + getsizeof(2**127)
_WORTH_REMEMBERING = 256
"""A smaller plain value counts each time that it is met, since to remember them all would take as much memory again."""


def weigh(state: Any, most_bytes: int, most_objects: int = maxsize) -> tuple[int, bool, int]:
    """The bytes, whether that is all of them, and the objects met.

    It stops past `most_bytes`, and opens only what fits `most_objects`.
    """
    size, is_whole, seen, waiting = 0, True, set(), [state]
    for each in waiting:
        kind: type = type(each)
        if kind in _PLAIN:
            if (own := getsizeof(each)) < _WORTH_REMEMBERING:
                size += own
            elif id(each) not in seen:
                seen.add(id(each))
                size += own
        elif kind is UUID:
            size += _UUID_BYTES
        elif kind is not type and not _is_shared(kind) and id(each) not in seen:
            seen.add(id(each))
            if (size := size + getsizeof(each, 0)) > most_bytes:
                return size, False, len(waiting)
            if len(waiting) + (len(each) if kind in _COLLECTIONS else 0) > most_objects:
                is_whole = False
            elif issubclass(kind, Struct) and not kind.__dictoffset__:
                waiting += astuple(each)  # The collector cannot see into one with gc=False.
            elif kind is dict:
                waiting += each  # Nor does it list keys that are all text.
                waiting += each.values()
            elif len(held := gc.get_referents(each)) == 2 and _is_dict_of(each, held[0]):
                size += getsizeof(held[0])
                waiting += held[0].values()  # The names of attributes belong to the class.
            else:
                waiting += held
                waiting += dict.keys(each) if issubclass(kind, dict) else ()
    return size, is_whole, len(waiting)


def _is_dict_of(owner: Any, held: Any) -> bool:
    """To ask for `__dict__` makes one, so it first looks whether there may be one already."""
    return type(held) is dict and bool(type(owner).__dictoffset__) and owner.__dict__ is held


@cache
def _is_shared(kind: type) -> bool:
    """These outlive any state, and most lead on to the whole program."""
    return issubclass(kind, (NoneType, bool, type, Enum, ModuleType, FunctionType, BuiltinFunctionType, Logger))
