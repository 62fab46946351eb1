"""Finding the steps that stand beside a handler, by their names."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from types import ModuleType
from typing import Any, NamedTuple

from bus.errors import ConfigurationException
from bus.model.declarations import noted
from bus.planning.signatures import Signature, flatten, method_signature, signature_of

AHEAD = ("before", "load", "validate")
PHASES = (*AHEAD, "after", "post_process", "after_commit", "finally_")

Home = type | ModuleType


class DeclaredEndpoint(NamedTuple):
    """Its plan is built only by a process that serves HTTP, so that the others load no web framework."""

    home: Home
    name: str
    method: str
    path: str
    public: bool


def functions_of(home: Home) -> Iterator[tuple[str, Any]]:
    """A class's methods, or the functions defined in a module, in the order written."""
    if isinstance(home, ModuleType):
        members = {n: f for n, f in vars(home).items() if getattr(f, "__module__", None) == home.__name__}
    else:
        members = {name: member for cls in reversed(home.__mro__[:-1]) for name, member in vars(cls).items()}
    for name, member in members.items():
        function = inspect.unwrap(member) if callable(member) or isinstance(member, classmethod) else None
        if inspect.isfunction(function) and not noted(member, "ignore"):
            yield name, member


def signature_in(home: Home, name: str) -> Signature:
    return signature_of(getattr(home, name)) if isinstance(home, ModuleType) else method_signature(home, name)


def phase_of(name: str, home: Home) -> str | None:
    """In a module only `_async` may follow, since `load_settings` there is likely to be no step at all."""
    for phase in sorted(PHASES, key=len, reverse=True):
        stem = phase.removesuffix("_") + "_"
        if name in (phase, stem + "async") or (isinstance(home, type) and name.startswith(stem)):
            return phase
    return None


def is_handle_name(name: str) -> bool:
    return name == "handle" or name.startswith("handle_")


def is_marked(target: object) -> bool:
    """Whether a decorator makes it a handler. On an endpoint, @aggregate_handler only names the aggregate."""
    return noted(target, "handler") is not None or bool(noted(target, "aggregate") and not noted(target, "endpoints"))


def is_handler_home(home: Home) -> bool:
    return isinstance(home, ModuleType) or is_marked(home) or home.__name__.endswith(("Handler", "Consumer"))


def steps_of(home: Home) -> list[tuple[str, str]]:
    """Each step's phase and name. An endpoint is no step, even if it is called load_truck."""
    found = [(phase_of(n, home), n) for n, f in functions_of(home) if not is_marked(f) and not noted(f, "endpoints")]
    return sorted(((phase, name) for phase, name in found if phase), key=lambda step: PHASES.index(step[0]))


def is_entry_point(home: Home, name: str, function: object) -> bool:
    if name.partition("_")[0] in noted(home, "entry_points", ()):  # In a class whose handlers a feature finds.
        return True
    return is_marked(function) or bool(noted(function, "endpoints")) or (is_handle_name(name) and is_handler_home(home))


def asked_in(home: Home) -> list[Any]:
    """The types that its handlers, endpoints and steps take, without the plain ones that a URL may give."""
    found = []
    for name, function in functions_of(home):
        if is_entry_point(home, name, function) or phase_of(name, home):
            with suppress(ConfigurationException):  # Building the plan reports it.
                kinds = [kind for p in signature_in(home, name).parameters for kind in p.parts.types]
                found += [kind for kind in kinds if not (noted(function, "endpoints") and is_builtin(kind))]
    return found


def is_builtin(kind: Any) -> bool:
    """Whether it is a type such as `str` or `list[str]`, which says nothing about what the value is for."""
    return all(getattr(each, "__module__", "builtins") in ("builtins", "typing") for each in flatten(kind))
