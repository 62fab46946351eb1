"""From a query to the stored tags and names that it matches."""

from contextlib import suppress
from functools import lru_cache
from itertools import product
from uuid import UUID

from bus.codec.annotations import location
from bus.model.catalog import Catalog
from bus.model.tag_query import QueryItem
from bus.model.tags import TaggedField, tag_text
from bus.postgres.loader import TagRequest
from bus.telemetry.logs import warn

Shape = tuple[tuple[str, ...], tuple[type, ...]]
"""An item without its values: the names of its tags, and its types."""


def requests_for(catalog: Catalog, items: tuple[QueryItem, ...]) -> list[TagRequest]:
    """Each item as it was given, and again for the classes that store its values in another spelling."""
    requests, shapes = [], set()
    for item in items:
        shapes.add(shape := (tuple(tag.partition(":")[0] for tag in item.tags), item.types))
        requests.append(TagRequest(list(item.tags), catalog.stored_names(item.types) if item.types else None))
        for kinds, classes in _holders(catalog, len(catalog.events), shape).items():
            if (tags := tuple(map(_spelt_as, kinds, item.tags))) != item.tags:
                requests.append(TagRequest(list(tags), catalog.stored_names(classes)))
    _warn_of_unmatched(catalog, len(catalog.events), frozenset(shapes))
    return requests


def _spelt_as(kind: type, tag: str) -> str:
    if kind is not str:
        name, _, text = tag.partition(":")
        with suppress(ValueError):
            return tag_text(name, kind(text))
    return tag


@lru_cache(maxsize=1024)
def _holders(catalog: Catalog, _known_events: int, shape: Shape) -> dict[tuple[type, ...], list[type]]:
    """The classes that an item can match, by the kind of value that they hold in each of its tags."""
    names, types = shape
    holders: dict[tuple[type, ...], list[type]] = {}
    for cls, fields in catalog.events.items():
        if not types or issubclass(cls, types):
            kinds_by_name = {name: _kinds(fields, name) for name in names}
            for kinds in product(*(kinds_by_name[name] for name in names)):
                holders.setdefault(kinds, []).append(cls)
    return holders


def _kinds(fields: list[TaggedField], name: str) -> set[type]:
    held = (cls for field in fields if field.tag.name == name for cls in field.place.classes)
    return {UUID if issubclass(cls, UUID) else int if issubclass(cls, int) else str for cls in held}


@lru_cache(maxsize=1024)
def _warn_of_unmatched(catalog: Catalog, known_events: int, shapes: frozenset[Shape]) -> None:
    """Cached, so that it is said once. Items may share one list of types, so a class need fit only one of them."""
    matched = {cls for shape in shapes for each in _holders(catalog, known_events, shape).values() for cls in each}
    for cls, names in {cls: names for names, types in shapes for cls in types}.items():
        if not any(issubclass(each, cls) for each in matched):
            warn(
                f"{location(cls)} is in a query's of_types, but can never match: it needs a tag for "
                f"{' and '.join(map(repr, dict.fromkeys(names)))}. Mark its field with Tag, or leave the class out."
            )
