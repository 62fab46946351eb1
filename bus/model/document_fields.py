"""The fields that documents are searched by, and the indexes that serve them.

A value is compared as its key. The SQL functions `document_text`, `document_number` and `document_time` work out
the same key from the stored JSON. None has a key too, above every other, so no comparison has to allow for NULL.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from typing import Any, Literal, NamedTuple

from msgspec import NODEFAULT, UNSET, inspect

from bus.codec.annotations import name_of, split
from bus.codec.records import describe, fields_of, is_model, is_record
from bus.codec.strict import attributes_by_key, decode, encode
from bus.errors import InvalidIdException, InvalidMessageException, InvalidSearchException
from bus.model.markers import Indexed
from bus.text.unicode import storable

Key = str | Decimal
Scale = Literal["text", "number", "time"]
INDEXED_BYTES = 800
"""Two such texts and an id fit in one entry of an index, which holds about 2,700 bytes."""
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DIGITS = 1000
_COMPARABLE = f"with no NUL, or a finite number of at most {_DIGITS:,} digits"
_SCALES: dict[type, Scale] = {
    **dict.fromkeys((inspect.StrType, inspect.UUIDType, inspect.BoolType), "text"),
    **dict.fromkeys((inspect.IntType, inspect.FloatType, inspect.DecimalType), "number"),
    **dict.fromkeys((inspect.DateTimeType, inspect.DateType, inspect.TimeType, inspect.TimeDeltaType), "time"),
}
_CHOICES = (inspect.BoolType, inspect.EnumType, inspect.LiteralType)
_MEASURES = (inspect.FloatType, inspect.DecimalType, inspect.DateTimeType, inspect.TimeType, inspect.TimeDeltaType)


@dataclass(frozen=True, eq=False)
class Field:
    owner: str
    name: str
    path: tuple[str, ...]
    """Its JSON key, then that of the value inside if it is a one-field wrapper."""
    annotation: Any
    """Of that value, without None."""
    info: inspect.Type
    scale: Scale
    optional: bool
    default: Any
    """What a document that was stored without the field is read as."""
    indexed: Indexed | None

    def __str__(self) -> str:
        return f"{self.owner}.{self.name}"

    @property
    def none(self) -> Key:
        return "1" if self.scale == "text" else Decimal("Infinity")

    @property
    def is_choice(self) -> bool:
        return isinstance(self.info, _CHOICES)

    def key(self, value: Any) -> Key:
        """For a value of its own type."""
        if is_record(type(value)):
            value = getattr(value, next(iter(fields_of(type(value)))))
        if isinstance(value, Enum):
            value = value.value
        if value is None or value is UNSET:
            return self.none
        if self.scale == "text":
            return "0" + (str(value).lower() if isinstance(value, bool) else str(value))
        return _seconds(value) if self.scale == "time" else Decimal(str(value))

    def key_of_given(self, value: object) -> Key:
        """For a value to search by, which may be anything."""
        if value is None:
            if self.optional:
                return self.none
            raise InvalidSearchException(f"{self} is never None. To match any value, leave it out of `where`.")
        if len(self.path) > 1 and is_record(type(value)) and len(inner := fields_of(type(value))) == 1:
            value = getattr(value, next(iter(inner)))
        is_number = self.scale == "number" and not self.is_choice
        try:
            key = self.key(decode(Decimal if is_number else self.annotation, encode(value)))
        except InvalidMessageException:
            key = None
        if key is None or not is_comparable(key):
            wanted = f"of type {name_of(self.annotation)}" if key is None else _COMPARABLE
            raise InvalidSearchException(
                f"{self} cannot be compared with {storable(ascii(value), 60)}. Give it a value {wanted}."
            )
        return key

    def indexed_key(self, instance: object) -> Key:
        key = self.key(getattr(instance, self.name))
        if key != self.none and (not is_comparable(key) or len(str(key).encode()) > INDEXED_BYTES + 1):
            raise InvalidIdException(
                f"{self} is Indexed, so it cannot hold a NUL, over {INDEXED_BYTES} bytes or over {_DIGITS:,} digits. "
                "Shorten or hash the value."
            )
        return key

    def claim(self, key: Key) -> str:
        """One text for all spellings of a value, such as 1.5 and 1.50."""
        if isinstance(key, str):
            return f"{self} {key[1:]!r}"
        digits = f"{key if key else 0:f}"
        return f"{self} {digits.rstrip('0').rstrip('.') if '.' in digits else digits}"


def is_comparable(key: Key) -> bool:
    if isinstance(key, str):
        return "\0" not in key
    return key.is_finite() and abs(key.adjusted()) < _DIGITS and len(key.as_tuple().digits) <= _DIGITS


def _seconds(value: date | time | timedelta) -> Decimal:
    """A time with no zone counts as UTC."""
    if isinstance(value, time):
        value = datetime.combine(_EPOCH, value)
    if isinstance(value, date):
        moment = value if isinstance(value, datetime) else datetime.combine(value, time())
        value = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH
    return Decimal(f"{value // timedelta(microseconds=1)}e-6")


def marker_on(annotation: Any) -> Indexed | None:
    markers = (Indexed() if each is Indexed else each for each in split(annotation).markers)
    return next((each for each in markers if isinstance(each, Indexed)), None)


def read_field(owner: str, cls: type, name: str) -> Field | None:
    """None if the field holds no single text, number or time."""
    annotation = fields_of(cls)[name]
    parts, path = split(annotation), [_json_key(cls, name)]
    kind, is_plain = parts.only, _is_stored_plainly(cls, name)
    if is_record(kind) and len(inner := fields_of(kind)) == 1:
        [inside] = inner
        path.append(_json_key(kind, inside))
        kind, is_plain = split(inner[inside]).only, is_plain and _is_stored_plainly(kind, inside)
    if kind is None or not is_plain:
        return None
    info = describe(kind)
    info = info.type if isinstance(info, inspect.Metadata) else info
    if (scale := _scale_of(info)) is None:
        return None
    return Field(
        owner, name, tuple(path), kind, info, scale, parts.optional, _default(cls, name), marker_on(annotation)
    )


def _json_key(cls: type, name: str) -> str:
    return next(key for key, attribute in attributes_by_key(cls).items() if attribute == name)


def _is_stored_plainly(cls: Any, name: str) -> bool:
    """A serializer of the user's could store a time as a number, which no search would match."""
    if not is_model(cls):
        return not getattr(getattr(cls, "__struct_config__", None), "array_like", False)
    own = cls.__pydantic_decorators__
    serialized = {field for each in own.field_serializers.values() for field in each.info.fields}
    has_marker = any("Serializer" in type(each).__name__ for each in cls.model_fields[name].metadata)
    is_special = own.model_serializers or cls.__pydantic_root_model__ or cls.model_config.get("json_encoders")
    formats = [cls.model_config.get(option, "iso8601") for option in ("ser_json_timedelta", "ser_json_temporal")]
    return not (is_special or has_marker or serialized & {name, "*"}) and formats == ["iso8601"] * 2


def _scale_of(info: inspect.Type) -> Scale | None:
    if isinstance(info, inspect.EnumType | inspect.LiteralType):
        values = [each.value for each in info.cls] if isinstance(info, inspect.EnumType) else info.values
        kinds = {type(value) for value in values if value is not None}
        return "text" if kinds == {str} else "number" if kinds == {int} else None
    return _SCALES.get(type(info))


def _default(cls: Any, name: str) -> Any:
    if is_model(cls):
        field = cls.model_fields[name]
        return None if field.is_required() or field.default_factory else field.default
    fields: Sequence[inspect.Field] = getattr(describe(cls), "fields", ())
    return next((each.default for each in fields if each.name == name and each.default is not NODEFAULT), None)


class FieldIndex(NamedTuple):
    """An index on these fields and then the id; or, if it is `unique`, on the one field's values other than None."""

    fields: tuple[Field, ...]
    unique: bool = False

    def __str__(self) -> str:
        return "unique " * self.unique + "+".join(field.name for field in self.fields)


def indexes_on(fields: Sequence[Field]) -> list[FieldIndex]:
    """One for each field, and one for each likely pair of a filter and an order, so that no page needs a sort."""
    unique = [field for field in fields if field.indexed and field.indexed.unique]
    filters = [f for f in fields if f not in unique and f.name != "id" and not isinstance(f.info, _MEASURES)]
    orders = [field for field in fields if not field.is_choice and not isinstance(field.info, inspect.UUIDType)]
    return [
        *(FieldIndex((field,), unique=True) for field in unique),
        *(FieldIndex((field,)) for field in fields),
        *(FieldIndex((first, second)) for first in filters for second in orders if first is not second),
    ]
