"""What is derived from events inside the commit, and so is complete only if every writer kept it."""

from typing import Literal, NamedTuple

from bus.model.aggregates import AggregateType
from bus.model.catalog import Catalog
from bus.model.declarations import names_of
from bus.model.tag_names import tag_listing


class Index(NamedTuple):
    """The tags of one event class, one natural key, or one inline projection."""

    name: str
    kind: Literal["tags", "key", "projection"]
    source: type
    event_types: tuple[str, ...]


def key_index_name(aggregate: AggregateType) -> str:
    return f"natural key {aggregate.name}.{aggregate.key_field}"


def tag_index_name(catalog: Catalog, event: type) -> str:
    return f"tags of {names_of(event)[0]} ({tag_listing(event)})"


def indexes_of(catalog: Catalog) -> list[Index]:
    keys = [
        Index(key_index_name(a), "key", cls, tuple(catalog.stored_names([*a.event_classes, *a.possible_creators])))
        for cls, a in catalog.aggregates.items()
        if a.key_field
    ]
    tags = [
        Index(tag_index_name(catalog, cls), "tags", cls, tuple(catalog.stored_names([cls])))
        for cls, fields in catalog.events.items()
        if fields
    ]
    return keys + tags
