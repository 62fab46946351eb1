"""Tags on events, and the queries over them that make a dynamic consistency boundary."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

from bus.codec.annotations import split
from bus.codec.records import fields_of, is_record
from bus.model.identity import id_text
from bus.model.markers import Tag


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

    def of_types(self, *types: type) -> "EventTagQuery":
        """Narrow the last item to events of these classes."""
        *earlier, last = self._items
        return EventTagQuery((*earlier, replace(last, types=(*last.types, *types))))


class TaggedField(NamedTuple):
    path: tuple[str, ...]
    tag: Tag

    def values(self, record: object) -> list[object]:
        found = [record]
        for name in self.path:
            found = [value for holder in found for value in _each(getattr(holder, name, None))]
        return found


def _each(value: object) -> Iterator[object]:
    if isinstance(value, list | tuple | set | frozenset):
        for item in value:
            yield from _each(item)
    elif value is not None:
        yield value


def tagged_fields(annotation: Any, within: tuple[type, ...] = ()) -> Iterator[TaggedField]:
    """The tagged fields of a class: direct, optional, in a collection or in a nested record."""
    parts = split(annotation)
    yield from (TaggedField((), marker) for marker in parts.markers if isinstance(marker, Tag))
    for member in parts.types:
        if hasattr(member, "__supertype__"):
            yield from tagged_fields(member.__supertype__, within)
        elif not is_record(member):
            for argument in get_args(member):
                yield from tagged_fields(argument, within)
        elif member not in within:
            for name, field in fields_of(member).items():
                for path, tag in tagged_fields(field, (*within, member)):
                    yield TaggedField((name, *path), tag)
