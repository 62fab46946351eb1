"""A digest of the code that builds an aggregate, so that a snapshot from other code is never trusted."""

import hashlib
import inspect
import sys
from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from decimal import Decimal
from enum import Enum
from types import CodeType, FunctionType, ModuleType
from typing import Any, get_args

from bus.model.codec import fields_of, is_record

_CONSTANTS = (type(None), bool, int, float, str, bytes, Decimal, Enum, date, timedelta)


def fingerprint(roots: Iterable[Any]) -> str:
    """Covers the roots' fields, defaults and bytecode, and the functions, classes and constants they name."""
    roots = list(roots)
    own = {getattr(root, "__module__", "").partition(".")[0] for root in roots}
    digest = hashlib.blake2b(digest_size=12)
    for word in _Walk(own).value(roots):
        digest.update(word.encode(errors="backslashreplace") + b"\0")
    return digest.hexdigest()


class _Walk:
    def __init__(self, own_packages: set[str]) -> None:
        self._own = own_packages - {"bus"}
        self._seen: dict[int, object] = {}

    def value(self, value: Any) -> Iterator[str]:
        if isinstance(value, _CONSTANTS):
            yield repr(value)
            return
        if id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if isinstance(value, set | frozenset):
            yield from sorted(repr(item) for item in value if isinstance(item, _CONSTANTS))
        elif isinstance(value, list | tuple | dict):
            for item in value.items() if isinstance(value, dict) else value:
                yield from self.value(item)
        elif isinstance(value, CodeType):
            yield value.co_code.hex()
            yield " ".join(value.co_names)
            for constant in value.co_consts:
                yield from self.value(constant)
        elif isinstance(value, classmethod | staticmethod | property) or hasattr(value, "__wrapped__"):
            yield from self.value(getattr(value, "fget", None) or getattr(value, "__wrapped__", None))
        elif isinstance(value, FunctionType | type):
            yield value.__name__
            if self._is_users(value.__module__):
                yield from self._class(value) if isinstance(value, type) else self._function(value)
        else:
            yield from self.value(list(get_args(value)))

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
            yield from self.value(list(getattr(cls, "__struct_defaults__", ())))
        for name, member in sorted(vars(cls).items()):
            # The interpreter and libraries keep line numbers and caches under other underscored names.
            if not name.startswith("_") or isinstance(member, FunctionType | classmethod | staticmethod):
                yield name
                yield from self.value(member)

    def _function(self, function: FunctionType) -> Iterator[str]:
        yield from self.value([function.__code__, function.__defaults__, function.__kwdefaults__])
        yield from self.value(dict(inspect.get_annotations(function)))
        names = sorted(_names_in(function.__code__))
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


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)
