"""What the codec knows about a user's types: their fields, and whether their values survive a round trip."""

import dataclasses
import sys
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from types import UnionType
from typing import Annotated, Any, ClassVar, Union, get_args, get_origin, get_type_hints

import msgspec
from msgspec import Struct, inspect

RECORDS = (inspect.StructType, inspect.DataclassType, inspect.TypedDictType, inspect.NamedTupleType)


def is_model(cls: object) -> bool:
    """Whether this is a pydantic model. If nobody has imported pydantic, it cannot be."""
    pydantic = sys.modules.get("pydantic.main")
    return pydantic is not None and isinstance(cls, type) and issubclass(cls, pydantic.BaseModel)


def is_record(cls: object) -> bool:
    """Whether this is a Struct, dataclass or pydantic model class."""
    return isinstance(cls, type) and (issubclass(cls, Struct) or dataclasses.is_dataclass(cls) or is_model(cls))


def fields_of(cls: type) -> dict[str, Any]:
    """Each field's resolved annotation, `Annotated` extras included. Do not change the result."""
    try:
        return _fields_of(cls)
    except (AttributeError, SyntaxError, TypeError) as error:
        # Evaluating an annotation can fail in any way, and callers need only know that it did.
        raise NameError(f"an annotation of {cls.__name__} cannot be resolved: {error}") from None


@cache
def _fields_of(cls: Any) -> dict[str, Any]:
    if is_model(cls):
        cls.model_rebuild()
        return {name: field.rebuild_annotation() for name, field in cls.model_fields.items()}
    try:
        hints = get_type_hints(cls, include_extras=True)
    except NameError:
        # A class defined in a function cannot find even itself in its module.
        hints = get_type_hints(cls, localns={cls.__name__: cls}, include_extras=True)
    if issubclass(cls, Struct):
        return {name: hints[name] for name in cls.__struct_fields__}
    if dataclasses.is_dataclass(cls):
        return {field.name: hints[field.name] for field in dataclasses.fields(cls)}
    return {name: hint for name, hint in hints.items() if ClassVar not in (hint, get_origin(hint))}


def model_aliases(field: Any) -> list[str]:
    """The other names that a pydantic field is read from."""
    choices = getattr(field.validation_alias, "choices", [field.validation_alias])
    return [name for name in (field.alias, field.serialization_alias, *choices) if isinstance(name, str)]


def describe(annotation: Any) -> inspect.Type:
    """msgspec's description of a type, stretched to the unions that only a pydantic model may hold."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return describe(arguments[0])
    try:
        return inspect.type_info(annotation)
    except TypeError:
        if origin in (Union, UnionType):
            return inspect.UnionType(tuple(map(describe, arguments)))
        if origin is tuple and ... not in arguments:
            return inspect.TupleType(tuple(map(describe, arguments)))
        if isinstance(origin, type) and issubclass(origin, Mapping):
            return inspect.DictType(describe(arguments[0]), describe(arguments[-1]))
        if isinstance(origin, type) and issubclass(origin, Collection):
            return inspect.ListType(describe(arguments[0]))
        if dataclasses.is_dataclass(annotation) and isinstance(annotation, type):
            fields = [inspect.Field(n, n, describe(a), False) for n, a in fields_of(annotation).items()]
            return inspect.DataclassType(annotation, tuple(fields))
        return inspect.AnyType()


def type_name(annotation: Any) -> str:
    return annotation.__name__ if isinstance(annotation, type) else str(annotation)


def encoding_problem(cls: type) -> str | None:
    """Why values of this type cannot be encoded and decoded again, or None if they can."""
    try:
        msgspec.json.Decoder(cls)
        return next(_problems(inspect.type_info(cls), type_name(cls), set()), None)
    except NameError as error:
        return (
            f"{type_name(cls)} has an annotation that cannot be resolved ({error}). "
            "Define or import that name at the top level of its module, outside `if TYPE_CHECKING`."
        )
    except (TypeError, ValueError) as error:
        fix = (
            "Give the field one type, or make the union's members Structs with `tag=True`."
            if "union" in str(error).lower()
            else "Use a type that JSON can hold."
        )
        return f"{_culprit(cls, type_name(cls), set())} cannot be decoded: {str(error).rstrip('.')}. {fix}"


def _culprit(annotation: Any, path: str, seen: set[type]) -> str:
    """The path of the deepest field that msgspec refuses, which its own error leaves out."""
    inner = [(path, argument) for argument in get_args(annotation)]
    if is_record(annotation):
        seen.add(annotation)
        try:
            inner = [(f"{path}.{name}", hint) for name, hint in fields_of(annotation).items()]
        except (TypeError, NameError):
            return path
    for place, hint in inner:
        if is_record(hint) and hint in seen:
            continue
        try:
            msgspec.json.Decoder(hint)
        except (TypeError, ValueError, NameError):
            if (found := _culprit(hint, place, seen)) != path:
                return found
    return path


def _problems(info: inspect.Type, path: str, seen: set[Any], in_model: bool = False) -> Iterator[str]:
    inner: list[tuple[str, inspect.Type]] = []
    if isinstance(info, (*RECORDS, inspect.CustomType)):
        if (info.cls, in_model) in seen:
            return
        seen.add((info.cls, in_model))
    match info:
        case inspect.CustomType(cls=cls) if is_model(cls):
            yield from _model_problems(cls, path)
            inner = [(f"{path}.{name}", describe(hint)) for name, hint in fields_of(cls).items()]
            in_model = True
        case inspect.CustomType(cls=cls) if in_model:
            if cls.__module__.startswith("pydantic") and cls.__name__.startswith("Secret"):
                yield f"{path} is a {cls.__name__}, which would be stored as asterisks. Use str or bytes."
        case inspect.CustomType(cls=cls) if cls is not object:
            yield (
                f"{path} is a {type_name(cls)}, which JSON cannot hold. Use a msgspec.Struct, a dataclass, "
                "a NewType, or a standard type such as str, int, Decimal, UUID or datetime."
            )
        case inspect.ExtType():
            yield f"{path} is a MessagePack extension, which JSON cannot hold. Use bytes."
        case inspect.DictType():
            if not in_model and not _is_key(info.key_type):
                yield f"{path} has keys that JSON cannot hold. Use str, int, UUID, date or enum keys."
            inner = [(path, info.key_type), (path, info.value_type)]
        case inspect.Metadata():
            inner = [(path, info.type)]
        case inspect.CollectionType():
            inner = [(path, info.item_type)]
        case inspect.UnionType(types=members) | inspect.TupleType(item_types=members):
            inner = [(path, member) for member in members]
        case _ if isinstance(info, RECORDS):
            inner = [(f"{path}.{field.name}", field.type) for field in info.fields]
    for place, member in inner:
        yield from _problems(member, place, seen, in_model)


def _is_key(info: inspect.Type) -> bool:
    if isinstance(info, inspect.Metadata):
        return _is_key(info.type)
    compound = (inspect.CollectionType, inspect.TupleType, inspect.DictType, inspect.UnionType)
    return not isinstance(info, (*RECORDS, *compound, inspect.BoolType, inspect.NoneType, inspect.CustomType))


def _model_problems(cls: Any, path: str) -> Iterator[str]:
    if tuple(map(int, sys.modules["pydantic"].VERSION.split(".")[:2])) < (2, 11):
        yield f"{path} is a pydantic model, which needs pydantic 2.11 or later. Upgrade pydantic."
        return
    fields_of(cls)
    if cls.model_config.get("arbitrary_types_allowed"):
        try:
            cls.model_json_schema()
        except RuntimeError as error:
            reason = str(error).partition("\n")[0]
            yield f"{path} has a field that JSON cannot hold ({reason}). Use a model or a standard type."
    for name, field in cls.model_fields.items():
        if field.exclude:
            yield f"{path}.{name} has exclude=True, so its value would be lost. Remove that option."
        for alias in model_aliases(field):
            if alias != name and alias in cls.model_fields:
                yield f"{path}.{name} has the alias {alias!r}, which is another field's name. Rename one."
