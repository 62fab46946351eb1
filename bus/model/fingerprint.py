"""A digest of the code that builds an aggregate, so that a snapshot from other code is never trusted.

A word added to the walk retires the snapshots of every aggregate that yields it. So the rarer kinds of code add
their words only where they occur.
"""

import gc
import hashlib
import inspect
import re
import sys
from collections import ChainMap, UserDict, UserList, defaultdict, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import date, time, timedelta, timezone
from decimal import Context, Decimal
from enum import Enum
from fractions import Fraction
from functools import cached_property, partial, partialmethod, singledispatchmethod
from importlib import import_module
from importlib.util import resolve_name
from operator import attrgetter, itemgetter, methodcaller
from string import Template
from types import (
    BuiltinMethodType,
    CodeType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, TypeVar, get_args, get_origin
from uuid import UUID
from zoneinfo import ZoneInfo

from bus.codec.annotations import names_in
from bus.codec.comparing import has_equality
from bus.codec.generics import has_fields, is_typed_dict, types_in, unwrapped
from bus.codec.records import fields_of, is_record
from bus.model.hidden_code import catches, codes_in, globals_loaded, home_of, imports_in, passed_on, sources_digest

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
    partialmethod: ("func", "args", "keywords"),
    singledispatchmethod: ("dispatcher",),
    Template: ("template",),
    Context: ("prec", "rounding"),
    MethodType: ("__func__", "__self__"),
    re.Pattern: ("pattern", "flags"),
    CodeType: ("co_code", "co_names", "co_consts"),
}
"""The attributes that say what one of these objects does."""
_READERS = {
    "pydantic.type_adapter.TypeAdapter": ("_type", "_config"),
    "msgspec.json.Decoder": ("type", "strict", "dec_hook", "float_hook"),
}
"""The same, for objects that run the validators and defaults of a type. By name, since pydantic may be absent."""
_NO_DATA = (
    *("bus", "typing", "typing_extensions", "dataclasses", "attr", "msgspec", "pydantic", "pydantic_core"),
    *("annotated_types", "os", "pathlib"),
)
"""Their objects are declarations, or differ from machine to machine."""
_FINDS_ANY_CODE = {"import_module", "__import__", "resolve_name", "spec_from_file_location", "__subclasses__"}


def fingerprint(roots: Iterable[Any]) -> str:
    """Covers the roots' fields, defaults and bytecode, and the functions, classes and constants they name."""
    roots = list(roots)
    own = {getattr(root, "__module__", "").partition(".")[0] for root in roots}
    while True:
        imported = len(sys.modules)
        words = list(_Walk(own - {"bus"}, {}, set()).everything(roots))
        # A module that the walk imported may have registered functions with something that it had already passed.
        if len(sys.modules) == imported:
            text = "".join(word + "\0" for word in words)
            return hashlib.blake2b(text.encode(errors="backslashreplace"), digest_size=12).hexdigest()


class _Walk:
    """What it yields must not depend on addresses, on hash order, or on which immutable objects are shared."""

    def __init__(self, own_packages: set[str], seen: dict[int, object], classes: set[type]) -> None:
        self._own = own_packages
        self._seen = seen
        self._classes = classes
        """Classes of the user's to walk at the end, unless something names them before that."""

    def everything(self, roots: list[Any]) -> Iterator[str]:
        yield from self.value(roots)
        while unseen := [cls for cls in self._classes if id(cls) not in self._seen]:
            yield from self.value(min(unseen, key=_full_name))

    def value(self, value: Any) -> Iterator[str]:
        is_builtin = isinstance(value, (*_CONSTANTS, tuple, list, dict, set, frozenset))
        if is_builtin and self._adds_behaviour(type(value)):
            self._classes.add(type(value))
        if is_builtin and hasattr(value, "__dict__") and self._is_users(type(value).__module__):
            yield from self._attached(value)
        if isinstance(value, _CONSTANTS):
            yield repr(value)
        elif isinstance(value, tuple):
            for item in value:
                yield from self.value(item)
        elif isinstance(value, set | frozenset):
            yield from sorted(
                "\0".join(_Walk(self._own, dict(self._seen), self._classes).value(item)) for item in value
            )
        elif (origin := get_origin(value)) and origin is not value:  # `Generic` is its own origin.
            yield from self.value((origin, *get_args(value)))
        elif parts := _PARTS.get(type(value)):
            yield from self.value(tuple(getattr(value, name) for name in parts))
            if isinstance(value, CodeType) and catches(value):
                yield value.co_exceptiontable.hex()  # Where each `try` starts and ends.
        else:
            if inspect.isclass(value) or inspect.isroutine(value):
                yield getattr(value, "__name__", "")
            if id(value) not in self._seen:
                self._seen[id(value)] = value
                yield from self._inside(value)

    def _attached(self, value: Any) -> Iterator[str]:
        """The attributes of an enum member, or of an instance of a built-in type's subclass, which no repr shows."""
        if id(held := vars(value)) not in self._seen:
            self._seen[id(held)] = held
            for name, member in sorted(held.items()):
                if not _is_reserved(name) and not isinstance(getattr(type(value), name, None), cached_property):
                    yield from self.value((name, member))

    def _inside(self, value: Any) -> Iterator[str]:
        if isinstance(value, list):
            yield from self.value(tuple(value))
        elif isinstance(value, dict | MappingProxyType):
            yield from self.value(tuple(value.items()))
            if isinstance(value, defaultdict):
                yield from self.value(value.default_factory)
        elif isinstance(value, type):
            if self._is_users(value.__module__):
                yield from self._class(value)
        elif isinstance(value, FunctionType):
            # Not __module__, which a decorator copies from the function that it wraps.
            if self._is_users(value.__globals__.get("__name__", "")):
                yield from self._function(value)
            else:
                held = [each for each in _closure(value) if each is not vars(value).get("__wrapped__")]
                yield from self.value(tuple(filter(self._is_users_function, held)))
            yield from self.value(vars(value).get("__wrapped__"))
            if "dispatch" in vars(value) and isinstance(registry := vars(value).get("registry"), MappingProxyType):
                for cls in sorted(registry, key=_full_name):
                    if registry[cls] is not vars(value).get("__wrapped__"):
                        yield from self.value((cls, registry[cls]))
        elif isinstance(value, ModuleType) and self._is_users(value.__name__):
            yield from self._namespace(vars(value))
        elif self._is_users(type(value).__module__):
            names = fields_of(type(value)) if is_record(type(value)) else _attribute_names(value)
            yield from self.value((type(value), *((name, getattr(value, name, None)) for name in sorted(names))))
        else:
            # A library's wrapper around the user's code: a cache, a NewType, a Struct's default factory.
            yield from self.value(tuple(getattr(value, n, None) for n in ("__wrapped__", "__supertype__", "factory")))
            yield from self.value(self._held_by_library(value))

    def _held_by_library(self, value: Any) -> tuple[Any, ...]:
        """The user's data or functions inside a library's object. Nothing for a logger, a lock and the like."""
        cls = type(value)
        if isinstance(value, SimpleNamespace):
            return tuple(sorted(vars(value).items()))
        if isinstance(value, ChainMap | UserDict):
            return tuple(value.items())
        if isinstance(value, deque | UserList):
            return tuple(value)
        if isinstance(value, BuiltinMethodType):
            is_data = isinstance(value.__self__, (*_CONSTANTS, dict, list, tuple, set, frozenset, re.Pattern, Context))
            is_data = is_data or _reader_parts(value.__self__) is not None
            return (value.__self__,) if is_data and value.__self__ is not None else ()
        if isinstance(value, TypeVar) or cls.__name__ == "TypeAliasType":
            return () if unwrapped(value) is Any else (unwrapped(value),)
        if isinstance(value, ModuleType):
            return ()
        if reader := _reader_parts(value):
            return tuple(getattr(value, name, None) for name in reader)
        is_value = has_equality(cls) and cls.__module__.partition(".")[0] not in _NO_DATA
        if (is_value or cls in (attrgetter, itemgetter, methodcaller)) and " at 0x" not in (text := repr(value)):
            return (text,)
        names = sorted(_attribute_names(value) - {"__wrapped__", "factory"})
        # An object written in C may have no attribute for what it holds.
        is_opaque = not hasattr(value, "__dict__") and not hasattr(value, "factory")
        held = gc.get_referents(value) if is_opaque else [getattr(value, name, None) for name in names]
        return tuple(filter(self._is_users_function, held))

    def _is_users_function(self, value: Any) -> bool:
        value = value.func if isinstance(value, partial) else value
        return isinstance(value, FunctionType) and self._is_users(value.__globals__.get("__name__", ""))

    def _adds_behaviour(self, cls: type) -> bool:
        """Whether it is the user's, and has methods or field names, which its instances do not show."""
        members = (m for each in cls.__mro__ if self._is_users(each.__module__) for m in vars(each).items())
        return any(
            name == "_fields" or isinstance(member, property) or self._is_users_function(member)
            for name, member in members
        )

    def _namespace(self, names: dict[str, Any]) -> Iterator[str]:
        """All of a module, for code that may pick anything from it."""
        for name, member in sorted(names.items()):
            if not name.startswith("__") or name == "__getattr__":
                yield name
                yield from self._named(member)
        if "__path__" in names:  # It has only those submodules that something happens to have imported.
            yield sources_digest([names["__name__"].partition(".")[0]])

    def _named(self, value: Any) -> Iterator[str]:
        """A global or a class's member. `value` runs nested lists together, so uneven ones add their lengths."""
        yield from self.value(value)
        if isinstance(value, list | tuple):
            lengths = [len(item) if isinstance(item, list | tuple) else -1 for item in value]
            if len(set(lengths)) > 1:
                yield str(lengths)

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
            if not _is_reserved(name) or isinstance(member, FunctionType | classmethod | staticmethod):
                yield name
                yield from self._named(member)
            elif isinstance(member, singledispatchmethod | partialmethod):
                yield from self.value((name, member))
        if is_typed_dict(cls):
            yield from self.value(dict(fields_of(cls)))
        elif has_fields(cls) and not is_record(cls):  # Its constructor shows its types, but perhaps only as text.
            named = (each for hint in fields_of(cls).values() for each in types_in(hint, through_fields=False))
            self._classes.update(each for each in named if isinstance(each, type) and self._is_users(each.__module__))
        for base in vars(cls).get("__orig_bases__", ()):
            yield from self.value(tuple(each for each in get_args(base) if not isinstance(each, TypeVar)))
        if self._is_users(type(cls).__module__):
            yield from self.value(type(cls))

    def _function(self, function: FunctionType) -> Iterator[str]:
        yield from self.value([function.__code__, function.__defaults__, function.__kwdefaults__])
        yield from self.value(dict(inspect.get_annotations(function)))
        yield from self._globals(function)
        yield from self.value(_closure(function))
        yield from self.value(tuple(item for item in sorted(vars(function).items()) if not item[0].startswith("__")))
        yield from self._computed(function)

    def _globals(self, function: FunctionType) -> Iterator[str]:
        """What it names in its own module, and in the user's modules that it names or imports."""
        names, whole = sorted(names_in(function.__code__)), passed_on(function.__code__)
        scopes = [function.__globals__]
        for module, local_name in self._imported(function):
            if not any(vars(module) is scope for scope in scopes):
                scopes.append(vars(module))
            if local_name in whole:
                yield from self.value(module)
        for scope in scopes:
            for name in names:
                found = scope.get(name)
                if isinstance(found, ModuleType):
                    if self._is_users(found.__name__):
                        if not any(vars(found) is s for s in scopes):
                            scopes.append(vars(found))
                        if name in whole and (scope is not scopes[0] or name in globals_loaded(function.__code__)):
                            yield from self.value(found)
                elif found is not None:
                    yield from self._named(found)
            if scope is not scopes[0] and "__getattr__" in scope:
                yield from self.value(scope["__getattr__"])
        # Values are given without their names, so among several it would not show which one is None.
        constants = {n: scopes[0][n] for n in sorted(globals_loaded(function.__code__) & scopes[0].keys())}
        if any(value is not None and isinstance(value, _CONSTANTS) for value in constants.values()):
            yield from (name for name, value in constants.items() if value is None)

    def _imported(self, function: FunctionType) -> Iterator[tuple[ModuleType, str]]:
        """The user's modules that its body imports, each with the variable that holds it, if one does."""
        for name, level, members, stored_as in imports_in(function.__code__):
            try:
                name = resolve_name("." * level + name, function.__globals__.get("__package__"))
                package = name.partition(".")[0]
                if not self._is_users(package) or (package not in self._own and "-packages" in str(home_of(package))):
                    continue
                __import__(name, fromlist=members)
            except ImportError:
                continue  # It fails for the function too.
            module = import_module(name)
            yield module, "" if members else stored_as[0]
            if not members:
                yield import_module(package), ""
            for member, variable in zip(members, stored_as, strict=False):
                if isinstance(found := getattr(module, member, None), ModuleType) and self._is_users(found.__name__):
                    yield found, variable

    def _computed(self, function: FunctionType) -> Iterator[str]:
        """For code that looks things up by a computed name, everything that it might find."""
        code, scope = function.__code__, function.__globals__
        names, loaded = names_in(code), globals_loaded(code)
        aliased = {getattr(scope.get(name), "__name__", "") for name in loaded if inspect.isroutine(scope.get(name))}
        builtins = loaded - scope.keys()
        if "globals" in builtins or builtins & {"eval", "exec"}:
            yield from self._namespace(scope)
        uses_modules = {"sys", "modules"} <= names or any(scope.get(name) is sys.modules for name in loaded)
        if (names | aliased) & _FINDS_ANY_CODE or uses_modules or builtins & {"eval", "exec"}:
            texts = [text for each in codes_in(code) for text in each.co_consts if isinstance(text, str)]
            packages = {name.partition(".")[0] for name in (scope.get("__name__", ""), *texts)}
            others = {p for p in packages if self._is_users(p) and "-packages" not in str(home_of(p))}
            yield sources_digest(self._own | others)


def _reader_parts(value: Any) -> tuple[str, ...] | None:
    return _READERS.get(f"{type(value).__module__}.{type(value).__name__}")


def _is_reserved(name: str) -> bool:
    """The interpreter and libraries keep line numbers and caches under names such as __this__ and _this_."""
    return name.startswith("_") and name.endswith("_")


def _full_name(cls: type) -> tuple[str, str]:
    return cls.__qualname__, cls.__module__


def _closure(function: FunctionType) -> tuple[Any, ...]:
    held = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # A variable that was never set.
            held.append(cell.cell_contents)
    return tuple(held)


def _attribute_names(value: Any) -> set[str]:
    members = (member for cls in type(value).__mro__ for member in vars(cls).items())
    slots = (name for name, member in members if isinstance(member, MemberDescriptorType) and name[:2] != "__")
    return {*getattr(value, "__dict__", ()), *slots}
