"""The query over tags and event types that makes a boundary."""

from dataclasses import dataclass, replace
from types import UnionType
from typing import Any, get_origin

from bus.codec.annotations import name_of, split
from bus.codec.generics import has_fields
from bus.errors import ConfigurationException
from bus.model.tags import tag_text


@dataclass(frozen=True)
class QueryItem:
    tags: tuple[str, ...]
    types: tuple[type, ...] = ()


@dataclass(frozen=True)
class EventTagQuery:
    """Matches an event if any item does. An item needs all its tags and, if it has types, one of them."""

    _items: tuple[QueryItem, ...]

    @classmethod
    def for_tag(cls, name: str, value: object) -> "EventTagQuery":
        return cls(()).or_tag(name, value)

    def or_tag(self, name: str, value: object) -> "EventTagQuery":
        """Start another item."""
        return EventTagQuery((*self._items, QueryItem((tag_text(name, value),))))

    def and_tag(self, name: str, value: object) -> "EventTagQuery":
        """Narrow the last item to events that have this tag too."""
        *earlier, last = self._items
        return EventTagQuery((*earlier, replace(last, tags=(*last.tags, tag_text(name, value)))))

    def of_types(self, *types: type | UnionType) -> "EventTagQuery":
        """Narrow the last item to events of these classes, or of unions of them."""
        *earlier, last = self._items
        classes = (cls for each in types for cls in _event_classes(each))
        return EventTagQuery((*earlier, replace(last, types=(*last.types, *classes))))


def _event_classes(annotation: Any) -> tuple[type, ...]:
    parts = split(annotation)
    if parts.optional or not all(isinstance(cls, type) and has_fields(cls) for cls in parts.types):
        given = name_of(annotation) if isinstance(annotation, type) or get_origin(annotation) else None
        raise ConfigurationException(
            f"of_types got {given or f'a {type(annotation).__name__} value'}, which is no event class. "
            "Give it the classes themselves, as in of_types(A, B) or of_types(A | B)."
        )
    return parts.types
