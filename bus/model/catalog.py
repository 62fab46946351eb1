"""The event, aggregate and document classes that this process knows, by their stored names."""

import inspect
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

from bus.codec.annotations import hints_of, location
from bus.codec.comparing import Field
from bus.codec.lenient import decode_body
from bus.codec.records import encoding_problem, is_record
from bus.codec.round_trip import round_trip
from bus.codec.strict import decode, explain
from bus.errors import ConfigurationException, InvalidMessageException, UnknownEventException
from bus.model.aggregates import AggregateType
from bus.model.declarations import names_of, noted
from bus.model.documents import DocumentType, is_document
from bus.model.drift import Findings, Watch, find_drift
from bus.model.events import Archived, Event, StoredEvent
from bus.model.fingerprint import fingerprint
from bus.model.tags import TaggedField, tagged_fields


class Upcaster(NamedTuple):
    function: Callable[[Any], Any]
    takes: Any
    gives: type


class Catalog:
    def __init__(self) -> None:
        self.aggregates: dict[type, AggregateType] = {}
        self.documents: dict[type, DocumentType] = {}
        self.events: dict[type, list[TaggedField]] = {}
        self._declared: dict[str, type] = {}
        self._nearby: dict[str, list[type]] = {}
        self._upcasters: dict[str, Upcaster] = {}
        self._by_name: dict[str, AggregateType] = {}
        self._fingerprints: dict[AggregateType, str] = {}
        self._stored_names: dict[tuple[type, ...], list[str]] = {}
        self.warn: Callable[[str], object] | None = None
        """Told, once each, of a field that `read` misreads and of an aggregate whose code has no digest."""
        self.doubts: dict[type, str] = {}
        """For classes that look like messages, what to say when one is first written as an event."""
        self._watches: dict[str, Watch | None] = {}
        self._drifted: set[Field] = set()
        self.add_event(Archived)

    def aggregate(self, cls: type) -> AggregateType:
        """Read an aggregate class, the first time that it is used, and learn its events."""
        if (known := self.aggregates.get(cls)) is None:
            known = AggregateType(cls)
            other = self._by_name.get(known.name)
            if other is not None and (other.kept_in_commit or known.kept_in_commit):
                raise _same_name("aggregates", known.name, other.cls, cls)
            mistakes: list[str] = []
            for event in known.event_classes:
                try:
                    self.add_event(event)
                except ConfigurationException as error:
                    mistakes += error.mistakes
            if mistakes:
                raise ConfigurationException(mistakes)
            self.aggregates[cls] = known
            self._by_name = dict.fromkeys(known.names, known) | self._by_name
        return known

    def document(self, cls: type) -> DocumentType:
        """Read a document class, the first time that it is used."""
        if (known := self.documents.get(cls)) is None:
            known = DocumentType(cls)
            if (other := self.document_named(known.name)) is not None:
                raise _same_name("documents", known.name, other.cls, cls)
            self.documents[cls] = known
        return known

    def document_named(self, name: str) -> DocumentType | None:
        return next((each for each in self.documents.values() if each.name == name), None)

    def add_event(self, cls: type) -> None:
        if cls in self.events:
            return
        if problem := encoding_problem(cls):
            raise ConfigurationException(f"{location(cls)} cannot be stored: {problem}")
        fields = list(tagged_fields(cls))
        for field in fields:
            if not field.tag.name or ":" in field.tag.name:
                raise ConfigurationException(
                    f"{location(cls)} has the tag {field.tag.name!r}. Give it a name without a colon."
                )
        for name in names_of(cls):
            if (other := self._declared.setdefault(name, cls)) is not cls:
                raise _same_name("events", name, other, cls)
        self._stored_names.clear()
        self.events[cls] = fields

    def add_nearby(self, cls: type) -> None:
        """Learn a class from a scanned module, which may be an event that nothing applies."""
        self._stored_names.clear()
        for name in names_of(cls):
            self._nearby.setdefault(name, []).append(cls)

    def add_upcaster(
        self, function: Callable[[Any], Any], is_message: Callable[[type], bool] = lambda _: False
    ) -> None:
        """Its result becomes an event, unless it `is_message`: then only an `apply` or an append makes it one."""
        hints = hints_of(function)
        parameters = list(inspect.signature(function).parameters)
        takes: Any = hints.get(parameters[0]) if len(parameters) == 1 else None
        stored_name = noted(function, "upcaster")
        if takes is None or not is_record(hints.get("return")) or not (stored_name or is_record(takes)):
            raise ConfigurationException(
                f"{location(function)} cannot upcast. Write `@upcaster def f(old: OldEvent) -> NewEvent`, "
                'or `@upcaster("OldName")` for one that takes a dict.'
            )
        for name in [stored_name] if stored_name else names_of(takes):
            other = self._upcasters.setdefault(name, Upcaster(function, takes, hints["return"]))
            if other.function is not function:
                raise _same_name("upcasters", name, other.function, function)
            if self.class_for(name) is None:
                raise ConfigurationException(f"{location(function)} closes a circle of upcasters. Break it.")
        self._stored_names.clear()
        if not is_message(hints["return"]):
            self.add_event(hints["return"])

    def class_for(self, name: str) -> type | None:
        """The class that a stored name is read as, after upcasting."""
        if name not in self._upcasters:
            nearby = self._nearby.get(name, ())
            return self._declared.get(name) or (nearby[0] if len(nearby) == 1 else None)
        for _ in self._upcasters:
            gives = self._upcasters[name].gives
            if self._next_upcaster(name, gives) is None:
                return gives
            name = names_of(gives)[0]
        return None

    def _next_upcaster(self, name: str, gives: type) -> Upcaster | None:
        following = names_of(gives)[0]
        return None if following == name else self._upcasters.get(following)

    def stored_name(self, cls: type) -> str:
        """The name to append an event under, if a fresh process could read it back."""
        name = names_of(cls)[0]
        if cls in self.events:
            return name
        if name not in self._declared and self._nearby.get(name) == [cls]:
            self.add_event(cls)
            return name
        if cls in self.aggregates:
            raise InvalidMessageException(
                f"{cls.__name__} is an aggregate, so it cannot be an event. Return what happened; "
                "to answer with the new state, add UpdatedAggregate()."
            )
        if is_document(cls):
            raise InvalidMessageException(
                f"{cls.__name__} is a document, so it cannot be an event. To store it, return Save(...); "
                "to answer with it, Reply(...)."
            )
        if not is_record(cls):
            raise InvalidMessageException(
                f"A {cls.__name__} cannot be an event. Use a Struct or a dataclass; "
                "to answer the caller, return Reply(value)."
            )
        if others := [c for c in (self._declared.get(name), *self._nearby.get(name, ())) if c and c is not cls]:
            raise _same_name("events", name, others[0], cls)
        raise UnknownEventException(
            f"{location(cls)} was appended, but another process could not read it back. Give an aggregate "
            "an `apply` for it, or define or import it in a module under service.handlers."
        )

    @property
    def names(self) -> set[str]:
        return {*self._declared, *self._nearby, *self._upcasters}

    def stored_names(self, classes: Iterable[type]) -> list[str]:
        """Every name under which events of these classes may be stored."""
        wanted = tuple(classes)
        if (found := self._stored_names.get(wanted)) is None:
            # By inheritance, as methods are found. `issubclass` refuses most Protocols.
            found = sorted(n for n in self.names if (cls := self.class_for(n)) and set(wanted) & set(cls.__mro__))
            if len(self._stored_names) < 10_000:
                self._stored_names[wanted] = found
        return found

    def write(self, event: object, warn: Callable[[str], object]) -> tuple[str, bytes, Any]:
        """An event's stored name, its JSON, and a copy of its own class as read from that. See `round_trip`."""
        name, read = self.stored_name(type(event)), None
        if type(event) in self.doubts:
            warn(self.doubts.pop(type(event)))
        if name in self._upcasters and self.class_for(name) is type(event):
            read = partial(self._decode, name)  # An upcaster that keeps the name gets today's events too.
        data, copy = round_trip(event, warn, read)
        return name, data, copy

    def read(self, row: StoredEvent) -> Event[Any]:
        stream_id, version, name, text, timestamp, causation_id, correlation_id = row
        upcaster = self._upcasters.get(name)
        cls = upcaster.takes if upcaster else self._declared.get(name) or self.class_for(name)
        if cls is None:
            where = f"Stream {stream_id!r} has an event {name!r} at version {version}"
            unknown = UnknownEventException(
                f"{where}, and no one class here has that name. Import its class in a module under "
                f"service.handlers, or, if it was renamed, add @named(..., aliases=[{name!r}]) or an upcaster."
            )
            unknown._found = name, where
            raise unknown
        try:
            data = decode(cls, text)
        except InvalidMessageException as error:
            raise InvalidMessageException(
                f"The event {name} at version {version} of stream {stream_id!r} does not fit its class: "
                f"{error}. Correct the value if it is new; if the class has changed, add an upcaster."
            ) from None
        if upcaster is not None:
            data = self._upcast(name, data)
        if self.warn is not None:
            watch = self._watches.get(name, True)
            if watch is True or (watch and watch.picks(text)):
                self._report_drift(name, text, cls, self.warn)
        return Event(data, stream_id, version, timestamp, causation_id, correlation_id)

    def _upcast(self, name: str, data: Any) -> Any:
        upcaster = self._upcasters.get(name)
        while upcaster is not None:
            data = upcaster.function(data)
            name, upcaster = names_of(upcaster.gives)[0], self._next_upcaster(name, upcaster.gives)
        return data

    def _decode(self, name: str, text: str | bytes) -> Any:
        cls: Any = self._upcasters[name].takes if name in self._upcasters else self.class_for(name)
        return self._upcast(name, decode(cls, text))

    def upcasts(self, name: str) -> type | None:
        """The class that upcasters turn a name into. None if none takes that name."""
        return self.class_for(name) if name in self._upcasters else None

    def upcast_message(self, name: str, body: bytes, **reading: Any) -> Any:
        """A message that was stored under an old name, as today's class. None if no upcaster takes that name.

        The body is read as leniently as any message's; `reading` are the options of `decode_body`.
        """
        if (upcaster := self._upcasters.get(name)) is None:
            return None
        return self._upcast(name, decode_body(upcaster.takes, body, **reading))

    def drift(self, name: str, text: str) -> list[str]:
        """Warnings about the fields of a stored event that today's class misreads. Each names the fix.

        Like `read`, it raises for an event that cannot be read at all.
        """
        if self.class_for(name) is None:
            raise UnknownEventException(
                f"No one class here has the name of the stored event {name!r}. Import its class in a module under "
                f"service.handlers, or, if it was renamed, add @named(..., aliases=[{name!r}]) or an upcaster."
            )
        return list(self._find_drift(name, text).values())

    def _find_drift(self, name: str, text: str) -> Findings:
        stored_as = self._upcasters[name].takes if name in self._upcasters else self.class_for(name)
        return find_drift(name, text, partial(self._decode, name, text), stored_as)

    def _report_drift(self, name: str, text: str, cls: Any, warn: Callable[[str], object]) -> None:
        found: Findings = {}
        # This runs the user's default factories and hooks again, and advice must not fail a read that succeeded.
        with suppress(Exception):
            if name not in self._watches:
                self._watches[name] = None
                if (watch := Watch(cls)).is_needed:
                    self._watches[name] = watch
            found = self._find_drift(name, text)
        for field, warning in found.items():
            if field not in self._drifted:
                self._drifted.add(field)
                warn(warning)

    def aggregate_named(self, name: str | None) -> AggregateType | None:
        return self._by_name.get(name) if name else None

    def takers(self, event: type) -> list[AggregateType]:
        """The aggregates in whose streams an event may belong. A tagged one may be applied only by boundaries."""
        is_tagged = bool(self.events.get(event))
        return [a for a in self.aggregates.values() if (a.has_streams or not is_tagged) and a.takes(event)]

    def starters(self, first_event: type) -> list[AggregateType]:
        """The aggregates that have the best claim to a stream which begins with this event."""
        able = [a for a in self.takers(first_event) if a.can_start_from(first_event)]
        best = [a for a in able if a.creators.find(first_event)] or [a for a in able if not a.creators] or able
        return [a for a in best if a.kept_in_commit] or best

    def started_by(self, first_event: type) -> AggregateType | None:
        """The aggregate that a stream belongs to when nobody said: the one that its first event starts."""
        return starters[0] if len(starters := self.starters(first_event)) == 1 else None

    def owner(self, recorded: str | None, first_event: type) -> AggregateType | None:
        """Whose snapshot and natural key a stream keeps: the aggregate it was started as, if that is known."""
        return self.aggregate_named(recorded) or self.started_by(first_event)

    def fingerprint(self, aggregate: AggregateType) -> str:
        if (known := self._fingerprints.get(aggregate)) is None:
            # By name, so that it has the subclasses too, and the events of an `apply` that takes any object.
            takes_all = aggregate.creators.fallback or aggregate.appliers.fallback
            names = self.stored_names([object] if takes_all else {**aggregate.creators, **aggregate.appliers})
            readers = [(name, self.class_for(name), self._upcasters.get(name)) for name in names]
            roots = [aggregate.cls, aggregate.revision, *aggregate.event_classes, readers]
            try:
                known = fingerprint(roots)
            except Exception as error:
                # The walk imports the user's modules and reads their objects. Without it, trust no other's snapshot.
                known = uuid4().hex
                if self.warn is not None:
                    self.warn(
                        f"{aggregate.name}'s snapshots serve only this process, since its code could not be read "
                        f"({explain(error)}). Mend that, or move the code that it does not need out of the class."
                    )
            self._fingerprints[aggregate] = known
        return known


def _same_name(kind: str, name: str, one: object, other: object) -> ConfigurationException:
    return ConfigurationException(
        f"Two {kind} have the name {name!r}: {location(one)} and {location(other)}. "
        'Rename one, or give it @named("...").'
    )
