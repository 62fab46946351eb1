"""What an annotation holds, once aliases, qualifiers and type variables are resolved."""

import inspect
from collections.abc import Collection, Iterator
from functools import cache
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from bus.codec.annotations import is_subclass
from bus.codec.records import fields_of, is_model, is_record

_QUALIFIERS = ("Final", "Required", "NotRequired", "ReadOnly")


def is_typed_dict(cls: Any) -> bool:
    return is_subclass(cls, dict) and hasattr(cls, "__total__")


def is_named_tuple(cls: Any) -> bool:
    return is_subclass(cls, tuple) and hasattr(cls, "_fields")


def has_fields(cls: Any) -> bool:
    """Whether the codec reads this class field by field."""
    is_attrs = isinstance(cls, type) and hasattr(cls, "__attrs_attrs__")
    return is_record(cls) or is_attrs or is_typed_dict(cls) or is_named_tuple(cls)


def unwrapped(annotation: Any) -> Any:
    """What an alias, NewType, qualifier or type variable stands for, one step down. Others are returned as given."""
    origin = get_origin(annotation)
    if type(origin or annotation).__name__ == "TypeAliasType":
        alias = origin or annotation
        return _substituted(alias.__value__, dict(zip(alias.__type_params__, get_args(annotation), strict=False)))
    if getattr(origin, "_name", None) in _QUALIFIERS:
        return get_args(annotation)[0]
    if isinstance(annotation, TypeVar):
        if getattr(annotation, "has_default", bool)():
            return annotation.__default__  # type: ignore[attr-defined]
        return annotation.__bound__ or (Union[annotation.__constraints__] if annotation.__constraints__ else Any)  # noqa: UP007
    return getattr(annotation, "__supertype__", annotation) if origin is None else annotation


def field_types(annotation: Any) -> dict[str, Any]:
    """Like `fields_of`, but for `Box[int]` too, and with the type arguments that a class gave its parents."""
    cls: Any = get_origin(annotation) or annotation
    declared = fields_of(cls)
    if is_model(cls):
        return declared
    hints = dict(declared)
    own = () if is_typed_dict(cls) else inspect.get_annotations(cls)
    for base in reversed(vars(cls).get("__orig_bases__", cls.__bases__)):
        if has_fields(parent := get_origin(base) or base):
            for name, hint in field_types(base).items():
                if name not in own and name in declared and declared[name] == fields_of(parent)[name]:
                    hints[name] = hint
    scope = dict(zip(getattr(cls, "__parameters__", ()), get_args(annotation), strict=False))
    return {name: _substituted(hint, scope) for name, hint in hints.items()}


def _substituted(hint: Any, scope: dict[Any, Any]) -> Any:
    if isinstance(hint, TypeVar):
        return scope.get(hint, hint)
    if scope and get_origin(hint) and (parameters := getattr(hint, "__parameters__", ())):
        return hint[tuple(scope.get(parameter, parameter) for parameter in parameters)]
    return hint


def types_in(annotation: Any, *, through_fields: bool) -> Iterator[Any]:
    """An annotation and everything that it is made of, each once."""
    found = [annotation]
    for each in found:
        yield each
        origin = get_origin(each)
        if (inner := unwrapped(each)) is not each:
            members = [inner]
        elif through_fields and has_fields(origin or each):
            members = list(field_types(each).values())
        else:
            members = [] if origin is Literal else list(get_args(each)[: 1 if origin is Annotated else None])
        found += [member for member in members if member not in found]


@cache
def holds_any(cls: type, field: str) -> bool:
    """Whether a field leaves the type of its value, or of some part of it, undeclared."""
    try:
        annotation = field_types(cls).get(field, Any)
    except NameError:
        return True
    return any(map(_is_untyped, types_in(annotation, through_fields=False)))


def _is_untyped(annotation: Any) -> bool:
    if annotation is Any or annotation is object:
        return True
    cls = get_origin(annotation) or annotation
    if is_typed_dict(cls) or is_named_tuple(cls):
        return not fields_of(cls) or any(hint in (Any, object) for hint in field_types(annotation).values())
    is_container = is_subclass(cls, Collection) and not is_subclass(cls, str | bytes | bytearray | memoryview)
    return is_container and not get_args(annotation)
