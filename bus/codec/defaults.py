"""What a field gets when the JSON lacks it, and whether that is the same every time."""

import ast
import dataclasses
import inspect
import textwrap
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

from msgspec import NODEFAULT, Struct, structs

from bus.codec.annotations import names_in
from bus.codec.comparing import Difference, compare
from bus.codec.generics import has_fields
from bus.codec.records import is_model
from bus.text import syntax

_VARYING = frozenset(
    {"now", "utcnow", "today", "time", "time_ns", "monotonic", "uuid1", "uuid4", "uuid7", "random", "randint"}
    | {"choice", "token_hex", "getenv", "environ", "getpid", "gethostname"}
)
"""Two calls in a row may agree on these, and tomorrow's or another process's will not."""


class Default(NamedTuple):
    owner: type
    name: str
    value: Any = None
    factory: Callable[..., Any] | None = None

    def make(self) -> Any:
        return self.factory() if self.factory else self.value

    def varies(self) -> bool:
        if self.factory is None:
            return _is_computed_at_import(self.owner, self.name)
        try:
            compare(self.make(), self.make(), {})
        except Difference:
            return True
        except TypeError:
            pass  # It takes the other fields as its argument.
        return _reads_the_world(self.factory, [])


@cache
def defaults_of(cls: Any) -> dict[str, Default]:
    """By field name. A required field has none."""
    found: list[tuple[str, Any, Any]]
    if issubclass(cls, Struct):
        found = [(f.name, f.default, f.default_factory) for f in structs.fields(cls) if not f.required]
    elif is_model(cls):
        found = [(name, f.default, f.default_factory) for name, f in cls.model_fields.items() if not f.is_required()]
    elif dataclasses.is_dataclass(cls):
        found = [(f.name, f.default, f.default_factory) for f in dataclasses.fields(cls)]
        found = [(name, *given) for name, *given in found if any(g is not dataclasses.MISSING for g in given)]  # type: ignore[misc]
    elif hasattr(cls, "__attrs_attrs__"):
        optional = [a for a in cls.__attrs_attrs__ if repr(a.default) != "NOTHING"]
        found = [(a.name, a.default, getattr(a.default, "factory", None)) for a in optional]
    else:
        found = [(name, value, None) for name, value in getattr(cls, "_field_defaults", {}).items()]
    absent = (NODEFAULT, dataclasses.MISSING)
    return {name: Default(cls, name, value, None if make in absent else make) for name, value, make in found}


def _reads_the_world(factory: Any, seen: list[Any]) -> bool:
    factory = factory.func if isinstance(factory, partial) else getattr(factory, "__func__", factory)
    if factory in seen:
        return False
    seen.append(factory)
    if isinstance(factory, type):
        inner = defaults_of(factory).values() if has_fields(factory) else ()
        return any(_reads_the_world(default.factory, seen) for default in inner)
    if getattr(factory, "__name__", "") in _VARYING:
        return True
    if not inspect.isfunction(factory):
        return False
    for name in names_in(factory.__code__):
        named = factory.__globals__.get(name)
        if name in _VARYING and not isinstance(named, type):  # `time(9, 30)` is a constant.
            return True
        if (inspect.isroutine(named) or isinstance(named, type)) and _reads_the_world(named, seen):
            return True
    return False


@cache
def _is_computed_at_import(cls: type, name: str) -> bool:
    """As in `id: UUID = uuid4()`, which is another in each process. Only the source can tell."""
    owner = next((each for each in cls.__mro__ if name in inspect.get_annotations(each)), cls)
    try:
        [definition] = syntax.parse(textwrap.dedent(inspect.getsource(owner))).body
    except (OSError, TypeError, SyntaxError, ValueError):
        return False
    for line in getattr(definition, "body", ()):
        if isinstance(line, ast.AnnAssign) and getattr(line.target, "id", "") == name and line.value:
            # With arguments, `time` is the class.
            calls = [node for node in ast.walk(line.value) if isinstance(node, ast.Call)]
            called = [(ast.unparse(c.func).rpartition(".")[2], bool(c.args or c.keywords)) for c in calls]
            return any(function in _VARYING and (function, given) != ("time", True) for function, given in called)
    return False
