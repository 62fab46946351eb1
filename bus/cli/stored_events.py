"""For `bus check`: reading the stored events with today's classes."""

from collections.abc import Hashable
from datetime import UTC, datetime
from time import monotonic
from typing import Any, Literal, get_origin

from bus.codec.generics import field_types, has_fields, types_in
from bus.codec.strict import attributes_by_key, decode
from bus.errors import BusException
from bus.features.projections.declare import Projection
from bus.model.events import StoredEvent
from bus.planning.application import Application
from bus.postgres.statements import Statements
from bus.postgres.tables.event_sample import EventSample, SampledEvent
from bus.text.display import counted
from bus.text.tracebacks import describe, error_text

_MOST_SHAPES = 100_000
_MOST_WARNINGS = 200
_NAMES_SHOWN = 5
_ANY_TIME = datetime.fromtimestamp(0, UTC)


class StoredEventsReview:
    """Every event is decoded, since one value can be unreadable. One of each shape is compared field by field."""

    def __init__(self, application: Application) -> None:
        self.warnings: dict[Hashable, str] = {}
        self._catalog = application.catalog
        self._catalog.warn = None  # It would log what is reported here.
        self._projected = {
            name for each in application.each(Projection) for name in self._catalog.stored_names(each.event_classes)
        }
        self._read = self._foreign = 0
        self._foreign_names: set[str] = set()
        self._shapes: set[int] = set()
        self._tags: dict[str, set[str]] = {}

    async def run(self, db: Statements, seconds: float) -> str:
        """Fills `warnings`, and says what was read."""
        sample, deadline, unread = EventSample(db), monotonic() + seconds, ""
        async for event in sample.events():
            if monotonic() > deadline or len(self.warnings) >= _MOST_WARNINGS:
                cure = "Mend these first" if len(self.warnings) >= _MOST_WARNINGS else "Raise --scan-time to read more"
                unread = f" That is not all: about {int(sample.share * 100)}% of the store, of all ages. {cure}."
                break
            if self._is_own(event):
                self._review(event)
            else:
                self._foreign += 1
                if len(self._foreign_names) < _NAMES_SHOWN:
                    self._foreign_names.add(event.aggregate or event.type)
        names = ", ".join(sorted(self._foreign_names))
        foreign = f" Left out {self._foreign:,} that seem to be another service's, such as {names}." * bool(names)
        return f"Read {counted(self._read, 'stored event')}.{unread}{foreign}"

    def _is_own(self, event: SampledEvent) -> bool:
        """Nothing records the service that stored an event, so its stream must tell."""
        if event.type in self._projected:
            return True
        if event.aggregate is not None:
            return self._catalog.aggregate_named(event.aggregate) is not None
        return any(self._catalog.class_for(name) for name in (event.type, event.first_type or ""))

    def _review(self, event: SampledEvent) -> None:
        self._read += 1
        try:
            row = StoredEvent(event.stream_id, event.version, event.type, event.text, _ANY_TIME, None, None)
            cls = type(self._catalog.read(row).data)
            if event.type not in self._tags:
                self._tags[event.type] = _tag_keys(cls)
            shape = hash((event.type, _shape(decode(object, event.text), self._tags[event.type])))
            if shape not in self._shapes:
                if len(self._shapes) < _MOST_SHAPES:
                    self._shapes.add(shape)
                for warning in self._catalog.drift(event.type, event.text):
                    self.warnings.setdefault(warning.partition(" ")[0], warning)  # One for each Class.field.
        except Exception as error:  # An upcaster may raise anything.
            if (key := ("unreadable", event.type)) not in self.warnings:
                where = f"The event {event.type} at version {event.version} of stream {event.stream_id!r}"
                is_explained = isinstance(error, BusException)
                self.warnings[key] = error_text(error) if is_explained else f"{where} cannot be read: {describe(error)}"


def _tag_keys(cls: Any) -> set[str]:
    """The keys whose values choose among the classes of a union, which may otherwise look alike."""
    keys: set[str] = set()
    for each in types_in(cls, through_fields=True):
        if has_fields(record := get_origin(each) or each):
            keys.add(getattr(getattr(record, "__struct_config__", None), "tag_field", None) or "")
            types = field_types(record)
            keys |= {key for key, name in attributes_by_key(record).items() if get_origin(types.get(name)) is Literal}
    return keys


def _shape(tree: Any, tags: set[str]) -> Hashable:
    """JSON without its values."""
    if type(tree) is dict:
        return tuple((key, str(value) if key in tags else _shape(value, tags)) for key, value in tree.items())
    if type(tree) is list:
        # The length matters for a record that is stored as an array.
        return min(len(tree), 32), frozenset(_shape(item, tags) for item in tree)
    return type(tree).__name__
