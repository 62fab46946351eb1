"""A type compiled into a tree of shapes, which rewrite parsed JSON into the clean form of that type.

Shapes only change spellings. The strict decoder does all validation, so every body meets the same rules.
"""

from collections.abc import Callable
from typing import Any, get_origin

import msgspec
from msgspec import Raw, inspect

from bus.codec import scalars
from bus.codec.records import RECORDS, describe, fields_of, is_model, model_aliases
from bus.codec.scalars import Refusal
from bus.text.unicode import excerpt

_canonical = msgspec.json.Encoder(order="deterministic").encode


def fold_name(name: str) -> str:
    """The key under which `MarkItemReady`, `mark_item_ready` and `mark-item-ready` are equal."""
    return name.replace("_", "").replace("-", "").replace(" ", "").casefold()


def _fold_key(key: str) -> str:
    # A leading underscore marks a sender's own metadata: `_version` is not `version`.
    return "_" + fold_name(key) if key.startswith("_") else fold_name(key)


def equal_as_json(one: Any, other: Any) -> bool:
    """Unlike ==, this tells true from 1."""
    return _canonical(one) == _canonical(other)


def path_step(key: str) -> str:
    return f".{key}" if key.isidentifier() and len(key) <= 60 else f"[{excerpt(key)}]"


class Shape:
    """A value that is taken as it comes."""

    kinds: tuple[type, ...] = ()
    """The JSON types that it is normally sent as. A union picks its member by these."""
    needs_check = False
    """Whether the strict decoder could accept a value and misread it, so that `is_clean` must be asked."""

    def is_clean(self, value: Any) -> bool:
        return True

    def normalize(self, value: Any) -> Any:
        return value


class Scalar(Shape):
    def __init__(
        self,
        kinds: tuple[type, ...],
        normalize: Callable[[Any], Any] | None = None,
        is_clean: Callable[[Any], bool] | None = None,
    ) -> None:
        self.kinds, self._normalize, self._is_clean = kinds, normalize, is_clean
        self.needs_check = is_clean is not None

    def is_clean(self, value: Any) -> bool:
        return self._is_clean is None or self._is_clean(value)

    def normalize(self, value: Any) -> Any:
        return self._normalize(value) if self._normalize else value


ANYTHING = Shape()
TEXT = Scalar((str,))
DECIMAL = Scalar((str, int, float, Raw), scalars.decimal, scalars.is_clean_decimal)
_SCALARS: dict[type, Shape] = {
    inspect.StrType: TEXT,
    inspect.BytesType: TEXT,
    inspect.ByteArrayType: TEXT,
    inspect.NoneType: Scalar((type(None),)),
    inspect.IntType: Scalar((int,), scalars.integer),
    inspect.FloatType: Scalar((int, float, Raw), scalars.real),
    inspect.BoolType: Scalar((bool,), scalars.boolean),
    inspect.DecimalType: DECIMAL,
    inspect.UUIDType: Scalar((str,), scalars.uuid),
    inspect.DateTimeType: Scalar((str,), scalars.datetime, scalars.is_clean_time),
    inspect.TimeType: Scalar((str,), scalars.time, scalars.is_clean_time),
    inspect.DateType: Scalar((str,), scalars.date),
    inspect.TimeDeltaType: Scalar((str,), scalars.duration),
}


class Array(Shape):
    """`first` are the shapes of a tuple's positions; `rest` is that of every later item."""

    kinds = (list, tuple)

    def __init__(self, first: list[Shape], rest: Shape = ANYTHING, tag: object = None) -> None:
        self.first, self.rest, self.tag = first, rest, tag
        self.needs_check = rest is ANYTHING or rest.needs_check

    def is_clean(self, value: Any) -> bool:
        if type(value) is not list:
            return False
        if self.first:
            return all(shape.is_clean(item) for shape, item in zip(self.first, value, strict=False))
        return not self.rest.needs_check or all(map(self.rest.is_clean, value))

    def normalize(self, value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return value
        result: list[Any] = []
        positions, rest = len(self.first), self.rest.normalize
        try:
            for index, item in enumerate(value):
                result.append(self.first[index].normalize(item) if index < positions else rest(item))
        except Refusal as refusal:
            refusal.path = f"[{len(result)}]{refusal.path}"
            raise
        return result


class Dictionary(Shape):
    kinds = (dict,)

    def __init__(self, keys: Shape, values: Shape) -> None:
        self.keys, self.values = keys, values
        self.text_keys = keys in (TEXT, ANYTHING)
        self.needs_check = values.needs_check or not self.text_keys

    def is_clean(self, value: Any) -> bool:
        # Two spellings of one UUID are different strings but the same key.
        return self.text_keys and type(value) is dict and all(map(self.values.is_clean, value.values()))

    def normalize(self, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        result: dict[Any, Any] = {}
        for key, item in value.items():
            try:
                name, item = self.keys.normalize(key), self.values.normalize(item)
                if not isinstance(name, str):
                    name = _canonical(name).decode() if isinstance(name, int | float) else key
                if name in result and not equal_as_json(result[name], item):
                    raise Refusal("is given in two spellings with different values. Send it once")
            except Refusal as refusal:
                refusal.path = f"[{excerpt(str(key))}]{refusal.path}"
                raise
            result[name] = item
        return result


class Record(Shape):
    kinds = (dict,)
    needs_check = True

    def __init__(self) -> None:
        self.fields: dict[str, Shape] = {}
        self.required: set[str] = set()
        self.constants: dict[str, tuple[Any, ...]] = {}
        """The tag and any Literal fields, which tell the members of a union apart."""
        self.tag_field: str | None = None
        self.wraps: str | None = None
        """The only field of a frozen record, whose bare value may stand for the record."""
        self._exact: dict[str, str] = {}
        self._folded: dict[str, set[str]] = {}
        self._checks: dict[str, Callable[[Any], bool]] = {}

    def add(self, key: str, shape: Shape, *other_names: str) -> None:
        self.fields[key] = shape
        self._exact[key] = key
        if shape.needs_check:
            self._checks[key] = shape.is_clean
        for name in (key, *other_names):
            self._exact.setdefault(name, key)
            self._folded.setdefault(_fold_key(name), set()).add(key)

    def field_for(self, key: Any) -> str | None:
        if (field := self._exact.get(key)) is not None or not isinstance(key, str):
            return field
        fields = self._folded.get(_fold_key(key))
        if fields and len(fields) > 1:
            raise Refusal(f"could mean {' or '.join(sorted(fields))}. Use the exact name", path_step(key))
        return next(iter(fields)) if fields else None

    def is_clean(self, value: Any) -> bool:
        if type(value) is not dict:
            return False
        if not value.keys() <= self.fields.keys():
            for key in value.keys() - self.fields.keys():
                if _fold_key(key) in self._folded:
                    return False
        for key, is_clean in self._checks.items():  # noqa: SIM110 (a generator costs more than the checks)
            if key in value and not is_clean(value[key]):
                return False
        return True

    def normalize(self, value: Any) -> Any:
        if not isinstance(value, dict):
            if self.wraps is None or not isinstance(value, str | int | float | Raw):
                return value
            return {self.wraps: self.fields[self.wraps].normalize(value)}
        result: dict[Any, Any] = {}
        for key, item in value.items():
            if (field := self.field_for(key)) is None:
                result[key] = item  # for the type to ignore, keep or forbid
                continue
            try:
                item = self.fields[field].normalize(item)
                if field in result and not equal_as_json(result[field], item):
                    first = next(other for other in value if self.field_for(other) == field)
                    spellings = f"{excerpt(first)} and {excerpt(key)}"
                    raise Refusal(f"is given as both {spellings}, with different values. Send one")
            except Refusal as refusal:
                refusal.path = path_step(field) + refusal.path
                raise
            result[field] = item
        return result

    def match_score(self, value: dict[Any, Any]) -> tuple[bool, bool, int]:
        """How well an object suits this member of a union; more is better."""
        given = {field: item for key, item in value.items() if (field := self.field_for(key)) is not None}
        agrees = all(
            self.fields[key].normalize(given[key]) in allowed for key, allowed in self.constants.items() if key in given
        )
        return agrees, self.required <= given.keys(), len(given)


class Model(Record):
    """A pydantic model. It accepts more than the strict decoder, so a value is clean only if it needs no change."""

    def is_clean(self, value: Any) -> bool:
        return equal_as_json(self.normalize(value), value)


class UnionShape(Shape):
    """A union. A value goes to the member whose JSON type it has, and is respelled only if there is none."""

    def __init__(self, members: list[Shape]) -> None:
        self.members = members
        self.needs_check = any(member.needs_check for member in members)
        self.kinds = tuple(kind for member in members for kind in member.kinds)
        self._by_kind = {kind: [m for m in members if kind in m.kinds] for kind in self.kinds}
        records = [member for member in members if isinstance(member, Record)]
        self._by_tag = {r.constants[r.tag_field][0]: r for r in records if r.tag_field is not None}
        self._any_tagged = next(iter(self._by_tag.values()), None)

    def _tagged(self, sample: Record, value: dict[Any, Any]) -> Record:
        """The member that the value's tag names. All members have the same tag field, so `sample` can be any."""
        for key, item in value.items():
            if (field := sample.field_for(key)) is not None and field == sample.tag_field:
                tag = sample.fields[field].normalize(item)
                if isinstance(tag, str | int) and tag in self._by_tag:
                    return self._by_tag[tag]
        raise Refusal(f"must be one of {', '.join(map(repr, self._by_tag))}", f".{sample.tag_field}")

    def _member_for(self, value: Any) -> Shape | None:
        members = self._by_kind.get(dict if isinstance(value, dict) else type(value))
        if not members or len(members) == 1:
            return members[0] if members else None
        if isinstance(value, dict):
            if self._any_tagged:
                return self._tagged(self._any_tagged, value)
            if not value:
                return ANYTHING
            return max(members, key=lambda m: m.match_score(value) if isinstance(m, Record) else (True, True, 0))
        if isinstance(value, list | tuple):
            tagged = (m for m in members if isinstance(m, Array) and value and m.tag == value[0])
            return next(tagged, members[0])
        # A string is left alone: respelt for one member, it might stop fitting another. Decimal is the last choice.
        return ANYTHING if isinstance(value, str) else min(members, key=lambda member: member is DECIMAL)

    def is_clean(self, value: Any) -> bool:
        if value is None:
            return True
        member = self._member_for(value)
        return member is not None and member.is_clean(value)

    def normalize(self, value: Any) -> Any:
        if member := self._member_for(value):
            return member.normalize(value)
        refusals = []
        for member in self.members:
            try:
                if (result := member.normalize(value)) is not value:
                    return result
            except Refusal as refusal:
                refusals.append(refusal)
        if refusals:
            raise refusals[0]
        return value


def shape_of(annotation: Any) -> Shape:
    return _compile(describe(annotation), {})


def _compile(info: inspect.Type, known: dict[Any, Shape]) -> Shape:
    if isinstance(info, (*RECORDS, inspect.CustomType)) and info.cls in known:
        return known[info.cls]
    match info:
        case inspect.Metadata():
            return _compile(info.type, known)
        case inspect.UnionType():
            return UnionShape([_compile(member, known) for member in info.types])
        case inspect.CollectionType():
            return Array([], _compile(info.item_type, known))
        case inspect.TupleType():
            return Array([_compile(item, known) for item in info.item_types])
        case inspect.DictType():
            return Dictionary(_compile(info.key_type, known), _compile(info.value_type, known))
        case inspect.LiteralType():
            return _constants(info.values)
        case inspect.EnumType():
            return _constants(tuple(member.value for member in info.cls))
        case inspect.CustomType() if is_model(info.cls):
            return _model(info.cls, known)
        case inspect.NamedTupleType() | inspect.StructType(array_like=True):
            tag = getattr(info, "tag", None)
            known[info.cls] = array = Array([] if tag is None else [ANYTHING], tag=tag)
            array.first += [_compile(field.type, known) for field in info.fields]
            return array
        case inspect.StructType() | inspect.DataclassType() | inspect.TypedDictType():
            return _record(info, known)
    return _SCALARS.get(type(info), ANYTHING)


def _constants(values: tuple[Any, ...]) -> Shape:
    kinds = {type(value) for value in values}
    return _SCALARS[inspect.IntType] if kinds == {int} else TEXT if kinds == {str} else Scalar(tuple(kinds))


def _record(info: inspect.StructType | inspect.DataclassType | inspect.TypedDictType, known: dict[Any, Shape]) -> Shape:
    known[info.cls] = record = Record()
    if isinstance(info, inspect.StructType) and info.tag_field is not None:
        record.add(info.tag_field, _constants((info.tag,)))
        record.tag_field = info.tag_field
        record.constants[info.tag_field] = (info.tag,)
    for field in info.fields:
        record.add(field.encode_name, _compile(field.type, known), field.name)
        if field.required:
            record.required.add(field.encode_name)
    cls = get_origin(info.cls) or info.cls
    options = getattr(cls, "__struct_config__", None) or getattr(cls, "__dataclass_params__", None)
    if options and options.frozen and len(info.fields) == 1:
        record.wraps = info.fields[0].encode_name
    return record


def _model(cls: Any, known: dict[Any, Shape]) -> Shape:
    fields = {name: describe(annotation) for name, annotation in fields_of(cls).items()}
    if cls.__pydantic_root_model__:
        known[cls] = ANYTHING  # until it is compiled, in case it holds itself
        known[cls] = _compile(fields["root"], known)
        return known[cls]
    known[cls] = record = Model()
    for name, info in fields.items():
        record.add(name, _compile(info, known), *model_aliases(cls.model_fields[name]))
        if cls.model_fields[name].is_required():
            record.required.add(name)
        if isinstance(info, inspect.LiteralType):
            record.constants[name] = info.values
    if cls.model_config.get("frozen") and len(fields) == 1:
        [record.wraps] = fields
    return record
