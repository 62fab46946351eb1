"""An aggregate class, read once: how it starts, how each event changes it, and what identifies it."""

import inspect
from typing import Any

from msgspec import Struct
from msgspec.structs import force_setattr

from bus.codec.annotations import location, name_of, split
from bus.codec.records import encoding_problem, fields_of, is_record
from bus.errors import BusException, ConfigurationException, InvalidMessageException
from bus.model.declarations import Lifecycle, names_of, noted
from bus.model.events import Archived, Event
from bus.model.identity import id_member_of, id_parser, id_text, is_strong
from bus.model.markers import NaturalKey
from bus.model.methods import Method, Methods, applies_records, can_start, read_constructor, read_methods


class AggregateType:
    def __init__(self, cls: type, *, across_streams: bool = False) -> None:
        """A state that is built `across_streams` has no version, so a field of that name is its own."""
        self.cls = cls
        self.names = names_of(cls)
        self.name = self.names[0]
        self.id_member = id_member_of(cls)
        self.lifecycle: Lifecycle
        self.lifecycle, self.revision = noted(cls, "snapshot", (Lifecycle.LIVE, 0))
        self._mistakes: list[str] = []
        self.creators = read_methods(cls, "create", self._mistakes)
        self.appliers = read_methods(cls, "apply", self._mistakes)
        self._is_plain = not is_record(cls)
        self._set = force_setattr if issubclass(cls, Struct) else object.__setattr__
        self._read_fields(across_streams)
        self.has_handlers = False
        self.has_streams = self.kept_in_commit or self._has_version or self._parse_id is not None
        """Whether it is known to be the state of a stream, rather than only of a boundary."""
        required = [n for n, p in _constructor(cls).items() if p.default is p.empty]
        self._blank_arguments = required if set(required) <= {"id", "version"} else None
        starts_otherwise = bool(self.creators) or self._blank_arguments is not None
        for event, method in read_constructor(cls, self._mistakes, starts_otherwise=starts_otherwise).items():
            if not (starts_otherwise and (self.appliers.find(event) or self.creators.find(event))):
                self.creators[event] = method
        offered = read_constructor(cls, [], starts_otherwise=False) if self.can_be_blank else {}
        self.possible_creators = Methods(
            {event: method for event, method in offered.items() if event not in self.creators}
        )
        """For an optional argument that may be a part of the state. Only a stream that begins with one can tell."""
        self._check()

    def _read_fields(self, across_streams: bool) -> None:
        try:
            fields = fields_of(self.cls)
        except NameError as error:
            self._mistakes.append(f"{location(self.cls)}: {error}. Import it at run time, at module level.")
            fields = {}
        self.id_type = split(fields["id"]).only if "id" in fields else None
        self._parse_id = id_parser(fields["id"]) if "id" in fields else None
        self._has_version = "version" in fields and not across_streams
        keys = _key_fields(fields)
        self.key_field = keys[0] if keys else None
        self.key_type = split(fields[keys[0]]).only if keys else None
        self._parse_key = id_parser(fields[keys[0]]) if keys else None
        if len(keys) > 1:
            self._mistakes.append(f"{location(self.cls)} marks {keys} as NaturalKey. Keep one.")
        for name in {"id", *keys} & fields.keys():
            if id_parser(fields[name]) is None:
                self._mistakes.append(
                    f"{location(self.cls)}.{name} is a {name_of(fields[name])}. "
                    "Make it a UUID, str or int, a NewType of one, or a frozen one-field wrapper."
                )

    def _check(self) -> None:
        if not self._mistakes and not self.creators:
            if not self.appliers:
                self._mistakes.append(
                    f"{location(self.cls)} is used as an aggregate but takes no events. "
                    "Add a method such as `def apply(self, event: SomethingHappened) -> None`."
                )
            elif self._blank_arguments is None:
                self._mistakes.append(
                    f"{location(self.cls)} cannot be started. "
                    "Add a `create` classmethod or an `__init__` that takes its first event, "
                    "or give every field a default."
                )
        if self.lifecycle is not Lifecycle.LIVE and (problem := encoding_problem(self.cls)):
            self._mistakes.append(f"{location(self.cls)} cannot have snapshots: {problem}")
        if self._mistakes:
            raise ConfigurationException(self._mistakes)

    @property
    def event_classes(self) -> list[type]:
        return [cls for cls in {**self.creators, **self.appliers} if is_record(cls)]

    @property
    def kept_in_commit(self) -> bool:
        """Whether an append must know the state after it, for a snapshot or a natural key."""
        return self.lifecycle is Lifecycle.INLINE or self.key_field is not None

    @property
    def can_be_blank(self) -> bool:
        return self._blank_arguments is not None

    def takes(self, cls: type) -> bool:
        return bool(self.appliers.find(cls) or self.creators.find(cls) or self.possible_creators.find(cls))

    def evolve(self, state: Any, event: Event[Any], *, stream_id: str | None) -> Any:
        """The state after one event; `state` may be changed. A boundary's state has no `stream_id`."""
        kind = type(event.data)
        if state is None and (method := self.creators.find(kind)):
            state = self._own(method.call(method.argument(event)), method)
        elif method := self.appliers.find(kind):
            if state is None and (state := self.blank(stream_id, event.version - 1)) is None:
                raise BusException(
                    f"{self.cls.__name__} cannot start from {kind.__name__} (stream {event.stream_id!r}). "
                    "Append an event that its `create` or constructor takes first, or add a `create` for this one."
                )
            if (returned := method.call(state, method.argument(event))) is not None:
                state = self._own(returned, method)
            elif self._has_version and stream_id is not None:
                self._set(state, "version", event.version)
                return state
        elif state is None and (method := self.possible_creators.find(kind)):
            state = method.call(method.argument(event))
        elif kind is not Archived and (self.appliers.fallback or self.creators.fallback):
            state = self._fall_back(state, event, stream_id)
        return self._identified(state, stream_id, event.version)

    def _fall_back(self, state: Any, event: Event[Any], stream_id: str | None) -> Any:
        """Give an event that no method takes to the base function of a singledispatchmethod, as Python would."""
        if state is None and (method := self.creators.fallback):
            returned = method.call(event.data)
            return None if returned is None else self._own(returned, method)
        if state is None and not self.creators:
            state = self.blank(stream_id, event.version - 1)
        if state is None or (method := self.appliers.fallback) is None:
            return state
        returned = method.call(state, event.data)
        return state if returned is None or returned is NotImplemented else self._own(returned, method)

    def blank(self, stream_id: str | None, version: int) -> Any:
        """The state before any event, or None if the class cannot be built without one."""
        if self._blank_arguments is None:
            return None
        known = {"id": stream_id and self.typed_id(stream_id), "version": version}
        return self._identified(self.cls(**{n: known[n] for n in self._blank_arguments}), stream_id, version)

    def key_of(self, state: Any) -> str | None:
        value = getattr(state, self.key_field, None) if self.key_field else None
        return None if value is None else id_text(value) or None

    def stream_id(self, id: object) -> str:
        """An id as stored. Text goes through the id's type, so that a UUID in upper case is the same stream."""
        if self._parse_id in (None, str) or type(id) is self.id_type:
            return id_text(id)
        return id_text(self.typed_id(id)) if type(id) is str else self.spelling_of(id_text(id))

    def spelling_of(self, text: str, *, as_key: bool = False) -> str:
        """Text as this aggregate's ids, or its natural keys, are stored. Unchanged if it cannot be one."""
        try:
            return id_text(((self._parse_key if as_key else self._parse_id) or str)(text))
        except (ValueError, TypeError):
            return text

    def is_key(self, value: object) -> bool:
        """Whether a value is a natural key by its class alone."""
        return type(value) is self.key_type and is_strong(self.key_type) and type(value) is not self.id_type

    def can_start_from(self, event: type) -> bool:
        return bool(self.creators.find(event)) or (self.can_be_blank and self.takes(event))

    def typed_id(self, stream_id: str) -> Any:
        try:
            return (self._parse_id or str)(stream_id)
        except ValueError:
            raise InvalidMessageException(
                f"{stream_id[:40]!r} is not a {name_of(self.id_type)}, which {self.cls.__name__}.id is. "
                "Use that type for its stream ids."
            ) from None

    def _identified(self, state: Any, stream_id: str | None, version: int) -> Any:
        if state is not None and stream_id is not None:
            if self._parse_id is not None:
                self._set(state, "id", self.typed_id(stream_id))
            if self._has_version:
                self._set(state, "version", version)
            if self._is_plain:
                # It may declare them only in __init__. The id's type is then unknown, so one that it set is kept.
                attributes = getattr(state, "__dict__", {})
                if "id" in attributes and attributes["id"] in (None, ""):
                    attributes["id"] = stream_id
                if "version" in attributes:
                    attributes["version"] = version
        return state

    def _own(self, returned: Any, method: Method) -> Any:
        if not isinstance(returned, self.cls):
            raise BusException(
                f"{location(method.call)} returned a {type(returned).__name__}. Return a {self.cls.__name__}."
            )
        return returned


def _key_fields(fields: dict[str, Any]) -> list[str]:
    return [n for n, t in fields.items() if any(isinstance(m, NaturalKey) for m in split(t).markers)]


def _constructor(cls: type) -> dict[str, inspect.Parameter]:
    try:
        parameters = inspect.signature(cls).parameters
    except (NameError, ValueError):
        return {}
    return {n: p for n, p in parameters.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def looks_like_aggregate(cls: type) -> bool:
    """Whether a class that no handler names was still written as an aggregate."""
    if noted(cls, "snapshot"):
        return True
    if is_record(cls) and can_start(cls) and _key_fields(fields_of(cls)):
        return True
    return applies_records(cls)
