"""Taking type annotations apart, and saying where a definition is."""

import inspect
import os
import types
import typing
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin


class Parts(NamedTuple):
    """An annotation without its wrappers: `Annotated[A | B | None, m]` is `(A, B), True, (m,)`."""

    types: tuple[Any, ...]
    optional: bool
    markers: tuple[Any, ...]

    @property
    def only(self) -> Any:
        """The one type, or None for a union."""
        return self.types[0] if len(self.types) == 1 else None


def split(annotation: Any) -> Parts:
    if type(annotation).__name__ == "TypeAliasType":
        return split(annotation.__value__)
    origin = get_origin(annotation)
    if origin is Annotated:
        inner, *markers = get_args(annotation)
        parts = split(inner)
        return parts._replace(markers=(*parts.markers, *markers))
    if origin is Union or origin is types.UnionType:
        members = [split(member) for member in get_args(annotation)]
        return Parts(
            tuple(t for member in members for t in member.types),
            any(member.optional for member in members),
            tuple(m for member in members for m in member.markers),
        )
    if annotation is None or annotation is type(None):
        return Parts((), True, ())
    return Parts((annotation,), False, ())


def is_subclass(candidate: Any, parent: Any) -> bool:
    """`issubclass` for annotations, which need not be classes."""
    try:
        return isinstance(candidate, type) and issubclass(candidate, parent)
    except TypeError:
        return False


def hints_of(function: Any, owner: type | None = None) -> dict[str, Any]:
    """Resolved annotations. Raises NameError for a name that is not defined at run time."""
    nearby = None
    if owner is not None:
        home = next((cls for cls in owner.__mro__ if getattr(function, "__name__", "") in vars(cls)), owner)
        nearby = {owner.__name__: owner} | {n: c for n, c in vars(home).items() if isinstance(c, type)}
    return typing.get_type_hints(function, localns=nearby, include_extras=True)


def name_of(annotation: Any) -> str:
    if get_origin(annotation) is None and hasattr(annotation, "__name__"):
        return str(annotation.__name__)
    return str(annotation).replace("typing.", "")


def names_in(code: types.CodeType) -> set[str]:
    """The globals and attributes that a function names, in its inner functions and comprehensions too."""
    inner = (names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*inner)


def location(definition: Any) -> str:
    """`file:line: name`, to start an error with."""
    definition = inspect.unwrap(getattr(definition, "__func__", definition))
    name = getattr(definition, "__qualname__", repr(definition))
    try:
        path = inspect.getsourcefile(definition) or ""
        code = getattr(definition, "__code__", None)
        line = code.co_firstlineno if code else inspect.getsourcelines(definition)[1]
    except (OSError, TypeError):
        return name
    return f"{path.removeprefix(os.getcwd() + os.sep)}:{line}: {name}"
