"""A digest of the code that builds an aggregate, so that a snapshot from other code is never trusted."""

import hashlib
import inspect
import re
import sys
from collections.abc import Iterable, Iterator
from datetime import date, time, timedelta, timezone
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import cached_property, partial
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, get_args, get_origin
from uuid import UUID
from zoneinfo import ZoneInfo

from bus.codec.annotations import names_in
from bus.codec.records import fields_of, is_record

_CONSTANTS = (
    *(type(None), bool, int, float, str, bytes, range, Decimal, Fraction, UUID, Enum),
    *(date, time, timedelta, timezone, ZoneInfo),
)
_PARTS = {
    classmethod: ("__func__",),
    staticmethod: ("__func__",),
    property: ("fget", "fset"),
    cached_property: ("func",),
    partial: ("func", "args", "keywords"),
    MethodType: ("__func__", "__self__"),
    re.Pattern: ("pattern", "flags"),
    CodeType: ("co_code", "co_names", "co_consts"),
}
"""The attributes that say what one of these objects does."""


def fingerprint(roots: Iterable[Any]) -> str:
    """Covers the roots' fields, defaults and bytecode, and the functions, classes and constants they name."""
    roots = list(roots)
    own = {getattr(root, "__module__", "").partition(".")[0] for root in roots}
    digest = hashlib.blake2b(digest_size=12)
    for word in _Walk(own - {"bus"}, {}).value(roots):
        digest.update(word.encode(errors="backslashreplace") + b"\0")
    return digest.hexdigest()


class _Walk:
    """What it yields must not depend on addresses, on hash order, or on which immutable objects are shared."""

    def __init__(self, own_packages: set[str], seen: dict[int, object]) -> None:
        self._own = own_packages
        self._seen = seen

    def value(self, value: Any) -> Iterator[str]:
        if isinstance(value, _CONSTANTS):
            yield repr(value)
        elif isinstance(value, tuple):
            for item in value:
                yield from self.value(item)
        elif isinstance(value, set | frozenset):
            yield from sorted("\0".join(_Walk(self._own, dict(self._seen)).value(item)) for item in value)
        elif origin := get_origin(value):
            yield from self.value((origin, *get_args(value)))
        elif parts := _PARTS.get(type(value)):
            yield from self.value(tuple(getattr(value, name) for name in parts))
        else:
            if inspect.isclass(value) or inspect.isroutine(value):
                yield getattr(value, "__name__", "")
            if id(value) not in self._seen:
                self._seen[id(value)] = value
                yield from self._inside(value)

    def _inside(self, value: Any) -> Iterator[str]:
        if isinstance(value, list):
            yield from self.value(tuple(value))
        elif isinstance(value, dict | MappingProxyType):
            yield from self.value(tuple(value.items()))
        elif isinstance(value, type):
            if self._is_users(value.__module__):
                yield from self._class(value)
        elif isinstance(value, FunctionType):
            # Not __module__, which a decorator copies from the function that it wraps.
            if self._is_users(value.__globals__.get("__name__", "")):
                yield from self._function(value)
            yield from self.value(vars(value).get("__wrapped__"))
        elif self._is_users(type(value).__module__):
            names = fields_of(type(value)) if is_record(type(value)) else getattr(value, "__dict__", ())
            yield from self.value((type(value), *((name, getattr(value, name, None)) for name in sorted(names))))
        else:
            # A library's wrapper around the user's code: a cache, a NewType, a Struct's default factory.
            yield from self.value(tuple(getattr(value, n, None) for n in ("__wrapped__", "__supertype__", "factory")))

    def _is_users(self, module: str) -> bool:
        package = module.partition(".")[0]
        if package in self._own:
            return True
        path = getattr(sys.modules.get(module), "__file__", None) or ""
        return package != "bus" and package not in sys.stdlib_module_names and "-packages" not in path

    def _class(self, cls: type) -> Iterator[str]:
        yield from self.value(list(cls.__bases__))
        if is_record(cls):
            yield from self.value(dict(fields_of(cls)))
            yield from self.value(
                [getattr(cls, name, ()) for name in ("__struct_defaults__", "__struct_encode_fields__")]
            )
            yield from self.value([(f.default, f.default_factory) for f in getattr(cls, "model_fields", {}).values()])
        for name, member in sorted(vars(cls).items()):
            # The interpreter and libraries keep line numbers and caches under names such as __this__ and _this_.
            is_reserved = name.startswith("_") and name.endswith("_")
            if not is_reserved or isinstance(member, FunctionType | classmethod | staticmethod):
                yield name
                yield from self.value(member)

    def _function(self, function: FunctionType) -> Iterator[str]:
        yield from self.value([function.__code__, function.__defaults__, function.__kwdefaults__])
        yield from self.value(dict(inspect.get_annotations(function)))
        names = sorted(names_in(function.__code__))
        scopes = [function.__globals__]
        for scope in scopes:
            for name in names:
                found = scope.get(name)
                if isinstance(found, ModuleType):
                    if self._is_users(found.__name__) and not any(vars(found) is s for s in scopes):
                        scopes.append(vars(found))
                elif found is not None:
                    yield from self.value(found)
        for cell in function.__closure__ or ():
            yield from self.value(cell.cell_contents)
