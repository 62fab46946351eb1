"""Tags on events, and the queries over them that make a dynamic consistency boundary."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from types import UnionType
from typing import Any, NamedTuple, get_origin

from msgspec import UNSET

from bus.codec.annotations import name_of, split
from bus.codec.generics import has_fields
from bus.errors import ConfigurationException
from bus.model.identity import id_text
from bus.model.markers import Tag
from bus.model.tag_places import Place, Step, places_of


def tag_text(name: str, value: object) -> str:
    return f"{name}:{id_text(value)}"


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


class TaggedField(NamedTuple):
    """One tag at one place in an event's type."""

    tag: Tag
    root: Place
    place: Place
    leading: dict[Place, list[tuple[Step, Place]]]
    """From each place, the steps that can lead to this one."""

    def values(self, record: object) -> list[object]:
        """The outermost first."""
        found: list[object] = []
        reached = [(self.root, record)]
        for place, value in reached:
            if value is None or value is UNSET:
                continue
            if place is self.place:
                found += _each(value)
            for step, inner in self.leading[place]:
                for each in place.follow(step, inner, value):
                    reached.append((inner, each))
        return found


def _each(value: object) -> list[object]:
    """A place whose type is Any, or a bare list, may hold several values."""
    if isinstance(value, list | tuple | set | frozenset):
        return [found for item in value for found in _each(item)]
    return [] if value is None else [value]


def tagged_fields(cls: type) -> Iterator[TaggedField]:
    """The tags of a class, wherever its type holds them, in the order of its fields."""
    root = places_of(cls)
    places = [place for _, place, circles in root.routes() if not circles]
    for target in (place for place in places if place.tags):
        leads = {place for place in places if any(end is target for _, end, _ in place.routes())}
        leading = {place: [(step, inner) for step, inner in place.inside if inner in leads] for place in leads}
        yield from (TaggedField(tag, root, target, leading) for tag in target.tags)
