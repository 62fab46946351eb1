"""Tags that are written on an event's class but on none of its fields, and so are never stored."""

import inspect
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from types import SimpleNamespace
from typing import Any, get_origin, get_type_hints

from bus.codec.annotations import location
from bus.codec.generics import field_types, has_fields, types_in
from bus.model.markers import Tag


def lost_tags(events: Iterable[type]) -> Iterator[str]:
    """A warning for each, in the events and in the records that they hold."""
    held: list[Any] = []
    for event in events:
        with suppress(NameError):
            held += types_in(event, through_fields=True)
    for record in dict.fromkeys(each for each in held if has_fields(get_origin(each) or each)):
        with suppress(NameError):
            yield from _lost_in(get_origin(record) or record, field_types(record))


def _lost_in(cls: type, fields: dict[str, Any]) -> Iterator[str]:
    for parent in cls.__mro__:
        for name, hint, is_property in _declared_by(parent):
            # A property that gives a record usually picks it from a field, where its tags are found.
            for tag in sorted(_tags_in(hint, through_fields=not is_property) - _tags_in(fields.get(name))):
                why = (
                    f"it is declared again without the tag that {parent.__name__} gives it. Repeat the tag"
                    if name in fields
                    else "only declared fields are tagged. Make it one, or take the tag off"
                )
                yield f"{location(cls)}.{name} never stores the tag {tag!r}, so no query will find it: {why}."


def _declared_by(cls: type) -> Iterator[tuple[str, Any, bool]]:
    """The annotations of its own attributes and properties, as far as they resolve."""
    if cls.__module__.partition(".")[0] in ("builtins", "msgspec", "pydantic"):
        return
    written = [(name, hint, False) for name, hint in inspect.get_annotations(cls).items()]
    for name, member in vars(cls).items():
        if isinstance(member, property | cached_property):
            getter = member.fget if isinstance(member, property) else member.func
            written.append((name, getattr(getter, "__annotations__", {}).get("return"), True))
    scope = getattr(sys.modules.get(cls.__module__), "__dict__", {})
    for name, hint, is_property in written:
        with suppress(Exception):  # Evaluating an annotation can fail in any way.
            alone = SimpleNamespace(__annotations__={name: hint})
            yield name, get_type_hints(alone, scope, {cls.__name__: cls}, include_extras=True)[name], is_property


def _tags_in(annotation: Any, *, through_fields: bool = True) -> set[str]:
    parts = types_in(annotation, through_fields=through_fields)
    return {marker.name for part in parts for marker in getattr(part, "__metadata__", ()) if isinstance(marker, Tag)}
