"""Reading which events an aggregate's `create`, `apply` and `__init__` take, however they are spelt."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import InitVar
from functools import singledispatchmethod
from typing import Any, NamedTuple

from bus.codec.annotations import hints_of, location, name_of
from bus.codec.records import encoding_problem, is_record
from bus.model.declarations import noted
from bus.model.events import Event, event_types


class Method(NamedTuple):
    call: Callable[..., Any]
    wants_envelope: bool

    def argument(self, event: Event[Any]) -> Any:
        return event if self.wants_envelope else event.data


class Methods(dict[type, Method]):
    """Methods by event class. One for a parent class serves its subclasses."""

    fallback: Method | None = None
    """The base function of a singledispatchmethod, if it names no event."""

    def find(self, cls: type) -> Method | None:
        return self.get(cls) or next((self[parent] for parent in cls.__mro__ if parent in self), None)


class Function(NamedTuple):
    """A method, or one of the functions of a singledispatchmethod."""

    call: Any
    on_instance: bool
    registered_for: type | None = None
    """For a singledispatchmethod. Its base function is registered for `object`."""

    @property
    def parameters(self) -> list[inspect.Parameter]:
        return list(inspect.signature(self.call).parameters.values())[self.on_instance :]

    def accepted(self, owner: type) -> list[tuple[Any, bool]]:
        """As `event_types`, for its first parameter. Raises NameError."""
        hint = next((hints_of(self.call, owner).get(first.name) for first in self.parameters), None)
        annotated = event_types(hint.type if isinstance(hint, InitVar) else hint)
        if self.registered_for in (None, object):
            return annotated
        if self.registered_for is Event:
            return [(object, True)]
        return [(self.registered_for, any(wrapped for _, wrapped in annotated))]


def variants_of(cls: type, name: str) -> Iterator[Function]:
    member = inspect.getattr_static(cls, name)
    if not isinstance(member, singledispatchmethod):
        yield Function(getattr(cls, name), inspect.isfunction(member))
        return
    # The base function comes last, so that it gets only the events that no other takes.
    for event, function in sorted(member.dispatcher.registry.items(), key=lambda item: item[0] is object):
        if not noted(function, "ignore"):
            yield Function(function.__get__(None, cls), inspect.isfunction(function), event)


def _functions_named(cls: type, prefix: str) -> Iterator[Function]:
    for name in dir(cls):
        if name == prefix or name.startswith(prefix + "_"):
            method = getattr(cls, name, None)
            if callable(method) and not any(noted(m, "ignore") for m in (method, inspect.getattr_static(cls, name))):
                yield from variants_of(cls, name)


def read_methods(cls: type, prefix: str, mistakes: list[str]) -> Methods:
    methods = Methods()
    functions = list(_functions_named(cls, prefix))
    registered = [function.call for function in functions if function.registered_for]
    for function in functions:
        call, is_base = function.call, function.registered_for is object
        if function.registered_for is None and call in registered:
            continue
        try:
            accepted = function.accepted(cls)
        except NameError as error:
            mistakes.append(f"{location(call)}: {error}. Import it at run time, at module level.")
            continue
        if function.on_instance != (prefix == "apply"):
            needed = {"apply": "an instance method", "create": "a @classmethod", "identity": "a @staticmethod"}
            fix = f"Make it {needed[prefix]}."
        elif inspect.iscoroutinefunction(call):
            fix = "Make it a plain def: state is built from the events alone."
        elif is_base and accepted in ([], [(object, False)]):
            methods.fallback = Method(call, False)
            continue
        elif len(function.parameters) != 1 or not accepted or not all(may_be_event(t) for t, _ in accepted):
            fix = "Give it one parameter, annotated with an event class (a Struct or dataclass), or mark it @ignore."
        elif repeated := [t for t, _ in accepted if t in methods and not (is_base and methods[t].call in registered)]:
            fix = f"Another {prefix} method takes {name_of(repeated[0])} too. Keep one."
        else:
            methods.update({t: Method(call, wrapped) for t, wrapped in accepted if not (is_base and methods.find(t))})
            continue
        mistakes.append(f"{location(call)} cannot {'identify' if prefix == 'identity' else prefix} events. {fix}")
    return methods


def read_constructor(cls: type, mistakes: list[str], *, starts_otherwise: bool) -> Methods:
    """The events that `__init__` takes. Empty if its argument is a part of the state instead."""
    methods = Methods()
    for function in variants_of(cls, "__init__"):
        if not function.on_instance or not function.parameters:
            continue
        first, *others = function.parameters
        if first.name in ("id", "version") or any(_is_required(other) for other in others):
            continue
        try:
            accepted = function.accepted(cls)
            is_init_var = isinstance(hints_of(function.call, cls).get(first.name), InitVar)
        except (NameError, TypeError) as error:
            if not starts_otherwise and not _is_generated(cls, function, first):
                mistakes.append(f"{location(function.call)}: {error}. Import it at run time, at module level.")
            continue
        if not accepted or not all(wrapped or has_records(event) for event, wrapped in accepted):
            continue
        if _is_generated(cls, function, first) and not is_init_var:
            continue
        is_explicit = first.name == "event" or function.registered_for or any(wrapped for _, wrapped in accepted)
        if starts_otherwise and not is_explicit and _is_state(function, first, accepted):
            continue
        call = _by_keyword(cls, first.name) if first.kind is first.KEYWORD_ONLY else cls
        methods = Methods({event: Method(call, wrapped) for event, wrapped in accepted} | methods)
    return methods


def _by_keyword(cls: type, name: str) -> Callable[[Any], Any]:
    return lambda event: cls(**{name: event})


def _is_required(parameter: inspect.Parameter) -> bool:
    is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    return parameter.default is parameter.empty and not is_variadic


def _is_generated(cls: type, function: Function, first: inspect.Parameter) -> bool:
    """Whether dataclasses or attrs wrote it, so that its parameter is a field."""
    fields = [*getattr(cls, "__dataclass_fields__", ()), *(a.alias for a in getattr(cls, "__attrs_attrs__", ()))]
    return first.name in fields and function.call.__code__.co_filename.startswith("<")


def _is_state(function: Function, first: inspect.Parameter, accepted: list[tuple[Any, bool]]) -> bool:
    """Whether the argument looks like `customer` in `self.customer = customer`, which a `create` passes in."""
    is_kept = not {first.name, f"_{first.name}"}.isdisjoint(function.call.__code__.co_names)
    has_own_default = first.default is not None and first.default is not first.empty
    return is_kept or has_own_default or any(encoding_problem(event) for event, _ in accepted)


def has_records(cls: Any) -> bool:
    """A record, or a class of the user's that records inherit from."""
    if not may_be_event(cls) or cls is object:
        return False
    return is_record(cls) or any(map(has_records, type.__subclasses__(cls)))


def may_be_event(cls: Any) -> bool:
    return is_record(cls) or (isinstance(cls, type) and (cls is object or cls.__module__ != "builtins"))


def can_start(cls: type) -> bool:
    """Whether it has a `create` method, or a constructor that takes an event."""
    return any(_functions_named(cls, "create")) or bool(read_constructor(cls, [], starts_otherwise=False))


def applies_records(cls: type) -> bool:
    for function in _functions_named(cls, "apply"):
        with suppress(NameError, TypeError):
            hints = hints_of(function.call, cls)
            hints.pop("return", None)
            annotated = [event for event, _ in event_types(*hints.values())] if len(hints) == 1 else []
            if any(map(is_record, [function.registered_for, *annotated])):
                return True
    return False
