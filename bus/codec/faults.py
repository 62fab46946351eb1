"""Every bad field of a value that has failed to decode. A decoder stops at the first, so each part is tried alone."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from time import monotonic
from typing import Any, NamedTuple, get_args, get_origin

import msgspec
from msgspec import UnsetType

from bus.codec.annotations import is_subclass, split
from bus.codec.generics import field_types, has_fields, unwrapped
from bus.codec.records import is_model
from bus.codec.scalars import Refusal
from bus.codec.shapes import Record, Shape, path_step, shape_of
from bus.codec.strict import attributes_by_key, decoder_for, explain
from bus.text.unicode import excerpt, storable

MOST_FAULTS = 50
_MOST_VALUES = 10_000
_MOST_BYTES = 4 * 1024 * 1024
_MOST_SECONDS = 1.0
"""The counts bound our own work, and this that of the user's validators."""
MISSING = "Is required."

Path = tuple[str | int, ...]
_serialize = msgspec.json.Encoder().encode


class Fault(NamedTuple):
    path: Path
    reason: str

    @property
    def field(self) -> str:
        """As in `lines[2].price`. Empty for the whole value."""
        steps = (f"[{step}]" if isinstance(step, int) else path_step(step) for step in self.path)
        return storable("".join(steps).removeprefix("."), 400)


class _Enough(Exception):
    pass


def faults_in(annotation: Any, value: Any) -> tuple[list[Fault], bool]:
    """The faults of parsed JSON, and whether the search stopped at one of its bounds."""
    search = _Search()
    try:
        search.visit(annotation, value, ())
    except (_Enough, RecursionError):
        return search.faults, True
    return search.faults, False


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].rstrip('.')}."


class _Search:
    def __init__(self) -> None:
        self.faults: list[Fault] = []
        self._values = self._bytes = 0
        self._deadline = monotonic() + _MOST_SECONDS
        self._shapes: dict[int, tuple[Any, Shape]] = {}

    def visit(self, annotation: Any, value: Any, path: Path) -> None:
        if (error := self._error(annotation, value)) is None:
            return
        known = len(self.faults)
        kind = self._member(annotation, value)
        if isinstance(value, dict) and isinstance(record := self._shape(kind), Record) and _has_fields(kind):
            (self._visit_model if is_model(kind) else self._visit_record)(kind, record, value, path)
        else:
            for step, inner, item in _items(kind, value):
                self.visit(inner, item, (*path, step))
        if len(self.faults) == known:  # Its parts are fine, so it fails as a whole, as by a length or a __post_init__.
            self._add(path, _reason(error))

    def _add(self, path: Path, reason: str) -> None:
        if len(self.faults) == MOST_FAULTS:
            raise _Enough
        self.faults.append(Fault(path, sentence(storable(reason, 400))))

    def _shape(self, annotation: Any) -> Shape:
        # By id, since an annotation need not be hashable. It is kept too, so that its id is not used again.
        if id(annotation) not in self._shapes:
            self._shapes[id(annotation)] = annotation, shape_of(annotation)
        return self._shapes[id(annotation)][1]

    def _error(self, annotation: Any, value: Any) -> Exception | None:
        self._values += 1
        if self._values > _MOST_VALUES or self._bytes > _MOST_BYTES or monotonic() > self._deadline:
            raise _Enough
        try:
            self._bytes += len(_serialize(value))
            text = _serialize(self._shape(annotation).normalize(value))
            decoder_for(annotation)(text)
        except Exception as error:  # A user's __post_init__ may raise anything.
            return error
        return None

    def _member(self, annotation: Any, value: Any) -> Any:
        """The type that the value was meant as, or Any if a union leaves that open."""
        members = [kind for kind in split(annotation).types if kind is not UnsetType]
        if len(members) > 1:
            members = [kind for kind in members if type(value) in self._shape(kind).kinds]
        if len(members) > 1 and isinstance(value, dict):
            members = [kind for kind in members if _has_tag(self._shape(kind), value)]
        if len(members) != 1:
            return Any
        return members[0] if (inner := unwrapped(members[0])) is members[0] else self._member(inner, value)

    def _given(self, record: Record, value: dict[str, Any], path: Path) -> Iterator[tuple[str, str | None, Any]]:
        """Each key as it was sent, the field that it means if any, and its value."""
        for key, item in value.items():
            try:
                field = record.field_for(key)
            except Refusal as refusal:
                self._add((*path, key), refusal.reason)
            else:
                yield key, field, item

    def _visit_record(self, kind: Any, record: Record, value: dict[str, Any], path: Path) -> None:
        cls = get_origin(kind) or kind
        types, attributes, seen = field_types(kind), attributes_by_key(cls), set()
        for key, field, item in self._given(record, value, path):
            seen.add(field)
            if field is None:
                if getattr(getattr(cls, "__struct_config__", None), "forbid_unknown_fields", False):
                    self._add((*path, key), "Is no known field. Leave it out")
            elif (name := attributes.get(field, field)) in types:
                self.visit(types[name], item, (*path, field))
        for field in record.fields:
            if field in record.required and field not in seen:
                self._add((*path, field), MISSING)

    def _visit_model(self, cls: Any, record: Record, value: dict[str, Any], path: Path) -> None:
        """Pydantic lists its own faults. Only a spelling that is refused before it is asked needs our search."""
        cleaned, searched = {}, set()
        for key, field, item in self._given(record, value, path):
            try:
                cleaned[field or key] = record.fields[field].normalize(item) if field else item
            except Refusal:
                assert field is not None
                searched.add(field)
                cleaned[field] = item
                self.visit(field_types(cls)[field], item, (*path, field))
        try:
            cls.model_validate_json(_serialize(cleaned), by_alias=True, by_name=True)
        except Exception as error:
            errors = getattr(error, "errors", None)
            places: set[Path] = set()
            for each in errors(include_input=False, include_url=False, include_context=False) if errors else ():
                place = _place(each["loc"], cleaned, is_missing=each["type"] == "missing")
                if place not in places and not (place and (record.field_for(place[0]) or place[0]) in searched):
                    places.add(place)
                    self._add((*path, *place), MISSING if each["type"] == "missing" else each["msg"])


def _reason(error: Exception) -> str:
    if isinstance(error, Refusal):
        return f"`{error.path.removeprefix('.')}` {error.reason}" if error.path else error.reason
    return explain(error)


def _has_fields(kind: Any) -> bool:
    return has_fields(get_origin(kind) or kind) and not getattr(kind, "__pydantic_root_model__", False)


def _has_tag(shape: Shape, value: dict[str, Any]) -> bool:
    with suppress(Refusal):
        return isinstance(shape, Record) and shape.match_score(value)[0]
    return False


def _items(kind: Any, value: Any) -> Iterator[tuple[str | int, Any, Any]]:
    """The place, type and value of each item of a collection."""
    origin, arguments = get_origin(kind), get_args(kind)
    if getattr(kind, "__pydantic_root_model__", False):
        yield from _items(split(field_types(kind)["root"]).only, value)
    elif arguments and isinstance(value, dict) and is_subclass(origin, Mapping):
        yield from ((key if len(key) <= 60 else excerpt(key), arguments[-1], item) for key, item in value.items())
    elif arguments and isinstance(value, list) and not is_subclass(origin, Mapping) and not has_fields(origin):
        is_fixed = origin is tuple and Ellipsis not in arguments
        for place, item in enumerate(value[: len(arguments)] if is_fixed else value):
            yield place, arguments[place if is_fixed else 0], item


def _place(location: Path, value: Any, *, is_missing: bool) -> Path:
    """Pydantic's location without the steps that are not in the JSON, such as the name of a union's member."""
    place = []
    for step in location[:-1] if is_missing else location:
        with suppress(LookupError, TypeError):
            if isinstance(value, dict | list):
                value = value[step]  # type: ignore[index]
                place.append(step)
    return (*place, *location[-1:]) if is_missing else tuple(place)
