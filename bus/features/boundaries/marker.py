"""The parameter that asks for a boundary, and what a plan makes of it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from bus.codec.annotations import location, split
from bus.features.boundaries.load import LoadedBoundary, aggregate_of, load_boundary
from bus.features.boundaries.lost_tags import lost_tags
from bus.model.identity import id_text
from bus.model.markers import LoadMarker, OnMissing, Tag
from bus.model.tag_query import EventTagQuery
from bus.model.tags import tag_text
from bus.planning.application import Application
from bus.planning.plan import Incoming, Load, Output, Reader
from bus.planning.signatures import BadParameter
from bus.planning.stream_ids import Source
from bus.text.spelling import did_you_mean


@dataclass(frozen=True, kw_only=True)
class BoundaryModel(LoadMarker):
    """Build the state from the events that match the EventTagQuery which an earlier step returned."""

    required: bool = False
    on_missing: OnMissing = OnMissing.SIMPLE_404
    missing_message: str | None = None


def boundary_load(load: Load, source: Source, earlier: Sequence[Load], outputs: Sequence[Output]) -> Load:
    queries = [output for output in outputs if output.kind == (EventTagQuery,)]
    boundaries = {(each.kind, each.marker) for each in (*earlier, load) if isinstance(each.marker, BoundaryModel)}
    if (len(boundaries), len(queries)) != (1, 1):
        raise BadParameter(
            f"makes {len(boundaries)} BoundaryModel parameters and {len(queries)} steps that return a query. "
            "The handler needs one of each: add `def load(self, command) -> EventTagQuery`."
        )
    lanes = tuple(
        partial(_lane, marker, source.reader(name))
        for name, annotation in source.members.items()
        for marker in split(annotation).markers
        if isinstance(marker, Tag)
    )
    fetch = partial(load_boundary, load.aggregate, blank_if_empty=not load.optional and not load.required)
    return replace(
        load, mode="boundary", lanes=lanes, query=queries[0], fetch=fetch, state_after=LoadedBoundary.state_after
    )


def _lane(tag: Tag, read: Reader, call: Incoming) -> Hashable:
    # A tag that is bound to an aggregate is that stream's id.
    return id_text(read(call)) if tag.aggregate else (tag_text(tag.name, read(call)),)


def check_tags(application: Application, _members: list[Any], mistakes: list[str]) -> None:
    catalog = application.catalog
    storable = filter(None, map(catalog.class_for, sorted(catalog.names)))
    events = [cls for cls in storable if cls in catalog.events or cls not in application.context.messages]
    application.warnings += dict.fromkeys(lost_tags(events))
    for cls, fields in catalog.events.items():
        for tag in (field.tag for field in fields):
            if isinstance(tag.aggregate, str) and aggregate_of(tag, catalog) is None:
                known = [aggregate.name for aggregate in catalog.aggregates.values()]
                mistakes.append(
                    f"{location(cls)} has a tag bound to {tag.aggregate!r}, which is no known aggregate."
                    f"{did_you_mean(tag.aggregate, known) or ' Define or import it in a scanned module.'}"
                )
