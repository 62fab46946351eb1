"""How much memory a state holds."""

import gc
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import cache
from logging import Logger
from sys import getsizeof, maxsize
from types import BuiltinFunctionType, FunctionType, ModuleType, NoneType
from typing import Any

from msgspec import Struct
from msgspec.structs import astuple

_PLAIN = frozenset({int, float, str, bytes, Decimal, datetime, date, time, timedelta})
_COLLECTIONS = frozenset({list, tuple, dict, set, frozenset})
_WORTH_REMEMBERING = 256
"""A smaller plain value counts each time that it is met, since to remember them all would take as much memory again."""


def weigh(state: Any, most_bytes: int, most_objects: int = maxsize) -> tuple[int, bool]:
    """The bytes, and whether that is all of them. It stops past `most_bytes`, and opens what fits `most_objects`."""
    size, is_whole, seen, waiting = 0, True, set(), [state]
    for each in waiting:
        kind: type = type(each)
        if kind in _PLAIN:
            if (own := getsizeof(each)) < _WORTH_REMEMBERING:
                size += own
            elif id(each) not in seen:
                seen.add(id(each))
                size += own
        elif not _is_shared(kind) and id(each) not in seen:
            seen.add(id(each))
            if (size := size + getsizeof(each, 0)) > most_bytes:
                return size, False
            if len(waiting) + (len(each) if kind in _COLLECTIONS else 0) > most_objects:
                is_whole = False
            elif issubclass(kind, Struct) and not kind.__dictoffset__:
                waiting += astuple(each)  # The collector cannot see into one with gc=False.
            elif kind is dict:
                waiting += each  # Nor does it list keys that are all text.
                waiting += each.values()
            else:
                waiting += gc.get_referents(each)
                waiting += dict.keys(each) if issubclass(kind, dict) else ()
    return size, is_whole


@cache
def _is_shared(kind: type) -> bool:
    """These outlive any state, and most lead on to the whole program."""
    return issubclass(kind, (NoneType, bool, type, Enum, ModuleType, FunctionType, BuiltinFunctionType, Logger))
