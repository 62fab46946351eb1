"""A function's parameters and result, resolved once."""

import inspect
from collections import abc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar, get_args, get_origin

from bus.codec.annotations import Parts, hints_of, is_subclass, location, split
from bus.codec.records import is_record
from bus.errors import ConfigurationException
from bus.model.results import CreationResponse

_COLLECTIONS = (
    *(tuple, list, abc.Iterable, abc.Iterator, abc.Generator, abc.Sequence),
    *(abc.AsyncIterable, abc.AsyncIterator, abc.AsyncGenerator),
)


class BadParameter(Exception):
    """The end of a sentence about a parameter. Whoever knows the function supplies the beginning."""


@dataclass(frozen=True)
class Parameter:
    name: str
    annotation: Any
    """None if it has none."""
    parts: Parts
    has_default: bool
    keyword_only: bool
    defaults_to_none: bool


@dataclass(frozen=True)
class Signature:
    function: Callable[..., Any]
    owner: type | None
    needs_instance: bool
    parameters: tuple[Parameter, ...]
    returns: Any
    """`Any` if it is not annotated."""

    @property
    def name(self) -> str:
        name = getattr(self.function, "__name__", repr(self.function))
        return f"{self.owner.__name__}.{name}" if self.owner else name

    def mistake(self, text: str) -> str:
        return f"{location(self.function)} {text}"

    def error(self, text: str) -> ConfigurationException:
        return ConfigurationException(self.mistake(text))

    def returned_types(self) -> Iterator[Any]:
        """Every type in the result's annotation, inside tuples, lists and generators too."""
        return flatten(self.returns)


def flatten(annotation: Any) -> Iterator[Any]:
    for member in split(annotation).types:
        if get_origin(member) in _COLLECTIONS:
            for argument in get_args(member):
                yield from flatten(argument)
        elif is_subclass(get_origin(member), CreationResponse):
            yield get_origin(member)
        elif member is not Ellipsis:
            yield Any if member in _COLLECTIONS or member is object else member


def takes_record(signature: Signature) -> bool:
    return bool(signature.parameters) and is_record(signature.parameters[0].parts.only)


def method_signature(owner: type, name: str) -> Signature:
    plain = inspect.getattr_static(owner, name)
    return signature_of(getattr(owner, name), owner, not isinstance(plain, classmethod | staticmethod))


def signature_of(function: Callable[..., Any], owner: type | None = None, needs_instance: bool = False) -> Signature:
    """For a class, the signature of its constructor."""
    try:
        declared = list(inspect.signature(function).parameters.values())[needs_instance:]
    except ValueError:  # Built in, such as dict.
        declared = []
    try:
        hints = _hints(function, owner) if declared or not isinstance(function, type) else {}
    except (NameError, TypeError, AttributeError, SyntaxError) as error:
        raise ConfigurationException(
            f"{location(function)} has an annotation that cannot be resolved: {error}. "
            "Import it at module level, not under TYPE_CHECKING."
        ) from None
    parameters = tuple(
        Parameter(
            p.name,
            hints.get(p.name),
            split(hints[p.name]) if p.name in hints else Parts((), False, ()),
            p.default is not p.empty,
            p.kind is p.KEYWORD_ONLY,
            p.default is None,
        )
        for p in declared
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    )
    return Signature(function, owner, needs_instance, parameters, hints.get("return", Any))


def _hints(function: Any, owner: type | None) -> dict[str, Any]:
    if isinstance(function, type):
        constructor = inspect.getattr_static(function, "__init__")
        return hints_of(constructor if inspect.isfunction(constructor) else function, function)
    hints = hints_of(function, owner) if inspect.isroutine(function) else {}
    chosen = _type_arguments(owner) if owner else {}
    return {name: _substitute(hint, chosen) for name, hint in hints.items()} if chosen else hints


def _type_arguments(cls: type) -> dict[Any, Any]:
    """What a class has chosen for the type variables of its generic parents."""
    chosen: dict[Any, Any] = {}
    for child in cls.__mro__:
        for base in vars(child).get("__orig_bases__", ()):
            variables = getattr(get_origin(base), "__parameters__", ())
            for variable, argument in zip(variables, get_args(base), strict=False):
                chosen[variable] = _substitute(argument, chosen)
    return chosen


def _substitute(hint: Any, chosen: dict[Any, Any]) -> Any:
    if isinstance(hint, TypeVar):
        return chosen.get(hint, hint)
    variables = getattr(hint, "__parameters__", ()) if get_origin(hint) else ()
    return hint[tuple(chosen.get(variable, variable) for variable in variables)] if variables else hint
