"""Tags on events."""

from collections.abc import Iterator
from typing import NamedTuple

from msgspec import UNSET

from bus.model.identity import id_text
from bus.model.markers import Tag
from bus.model.tag_places import Hop, Place, places_of


def tag_text(name: str, value: object) -> str:
    return f"{name}:{id_text(value)}"


class TaggedField(NamedTuple):
    """One tag at one place in an event's type."""

    tag: Tag
    root: Place
    place: Place
    leading: dict[Place, list[tuple[Hop, Place]]]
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
