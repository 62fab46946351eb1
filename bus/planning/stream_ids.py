"""What a plan is run on, and which of its members identify streams."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any, cast, get_origin

from bus.codec.annotations import hints_of, is_subclass, name_of, split
from bus.codec.records import fields_of
from bus.model.aggregates import AggregateType
from bus.model.documents import DocumentType
from bus.model.events import Event, event_types
from bus.model.identity import id_parser, id_text, is_strong
from bus.model.markers import AggregateMarker, Entity, Identity, NaturalKey
from bus.planning.binder import Offer, StepDraft, Supplier
from bus.planning.plan import MESSAGE, Load, Reader, Step
from bus.planning.signatures import BadParameter, Parameter, Signature, signature_of
from bus.text.spelling import did_you_mean

_EVENT_STREAM = "Event.stream_id"


class Source:
    """A message. An HTTP request extends this with its route and query."""

    lacks_caller: str | None = (
        "it also runs for messages from a queue or `invoke`, which have none. Keep it to endpoints "
        "(a function named `handle` is a message handler too, and middleware takes `messages=`)"
    )
    """Why it may come with no authenticated caller, and what to do about a step that needs one."""

    def __init__(self, message_type: type | None, wraps_event: bool = False) -> None:
        self.message_type = message_type
        self.wraps_event = wraps_event
        self.name = message_type.__name__ if message_type else "the request"
        self.members: dict[str, Any] = _members_of(message_type) if message_type else {}
        """The annotation of each field and property."""
        self.parameter: str | None = None
        """What the handler calls the message."""
        self.instances: dict[type, Step] = {}
        """For classes whose instance is not to be constructed, the step that stands for it."""

    def admits(self, phase: str, step: Signature) -> bool:
        """Whether a step that is found beside the handler may be part of its plan."""
        return True

    def for_compensation(self, function: Callable[..., Any]) -> tuple[Signature, "Source"]:
        """The signature of the function that an error policy ends in, and the source of its plan."""
        return signature_of(function), Source(self.message_type, self.wraps_event)

    def reader(self, member: str) -> Reader:
        if member == _EVENT_STREAM:
            return attrgetter("message.stream_id")
        return attrgetter(f"message.data.{member}" if self.wraps_event else f"message.{member}")

    def takes_message(self, parameter: Parameter) -> bool:
        return self.message_type is not None and any(
            is_subclass(self.message_type, kind) and (self.wraps_event or not wrapped)
            for kind, wrapped in event_types(parameter.annotation)
        )

    def suppliers(self, others: list[Supplier]) -> list[Supplier]:
        """The suppliers of a plan, with its own among them, in the order that they are asked."""
        return [*others, Supplier(self._message_key, offers=self._offers)]

    def _offers(self, _step: StepDraft) -> list[Offer]:
        return [Offer(self.message_type, f"the message {self.name}", self.parameter)] if self.message_type else []

    def _message_key(self, parameter: Parameter, _step: StepDraft) -> Any:
        if not self.takes_message(parameter):
            return None
        wants_event = (get_origin(parameter.parts.only) or parameter.parts.only) is Event
        return MESSAGE if wants_event or not self.wraps_event else self.message_type

    def supplies(self, parameter: Parameter) -> bool:
        return self.takes_message(parameter)

    def identify(self, load: Load, *, first_write: bool) -> Load:
        """Add the members that hold the stream's id and its expected version."""
        aggregate, marker = load.kind, cast("AggregateMarker | Entity", load.marker)
        member = self._checked(marker.identity, "identity") or self._identity_member(aggregate)
        parts = split(self.members.get(member, str))
        load = replace(load, member=member, read_id=self.reader(member), by_key=self._is_key(member, aggregate))
        if id_parser(self.members.get(member, str)) is None:
            raise BadParameter(
                f"takes its id from `{member}`, a {name_of(self.members[member])}. "
                "Make that a UUID, str or int, a NewType of one, or a frozen one-field wrapper."
            )
        expected = aggregate.key_type if load.by_key else aggregate.id_type
        if is_strong(parts.only) and is_strong(expected) and parts.only is not expected:
            raise BadParameter(
                f"takes its id from `{member}`, a {name_of(parts.only)}, but {aggregate.cls.__name__} is "
                f'identified by {name_of(expected)}. Name the right member, as in {_marker_for(aggregate)}("member").'
            )
        if load.write is None:
            return load
        version = self._checked(load.write.version_source, "version_source")
        if version is None:
            # An event's `version` is its place in its own stream, not what it expects of this one.
            version = "version" if first_write and not self.wraps_event and self._is_version("version") else None
        elif not self._is_version(version):
            raise BadParameter(f"takes its version from `{version}`. Make that an int.")
        return replace(load, version_member=version, read_version=self.reader(version) if version else None)

    def lanes(self, aggregates: Iterable[AggregateType]) -> dict[str, Reader]:
        """Lanes for a handler that declares no stream but may start one: the members that look like ids."""
        lanes = {name: stream_lane(None, self.reader(name)) for name in {"id", *self._marked} & self.members.keys()}
        for aggregate in aggregates:
            for name, annotation in self.members.items():
                kind = split(annotation).only
                if self._is_key(name, aggregate):
                    lanes[name] = key_lane(aggregate, self.reader(name))
                elif name == aggregate.id_member or (is_strong(kind) and kind is aggregate.id_type):
                    lanes[name] = stream_lane(aggregate, self.reader(name))
        return lanes

    def document_lanes(self, documents: Iterable[DocumentType]) -> list[tuple[str, Reader]]:
        """Likewise for a handler that may write documents which it does not declare."""
        return [
            (name, document_lane(kind, self.reader(name)))
            for kind in documents
            for name, annotation in self.members.items()
            if name in ("id", *self._marked)
            or name.replace("_", "").lower() == kind.id_member.replace("_", "")
            or (is_strong(kind.id_type) and split(annotation).only is kind.id_type)
        ]

    @cached_property
    def _marked(self) -> list[str]:
        return [n for n, t in self.members.items() if any(isinstance(m, Identity) for m in split(t).markers)]

    def _identity_member(self, aggregate: AggregateType | DocumentType) -> str:
        def of_type(names: Iterable[str], kind: Any) -> list[str]:
            return [n for n in names if is_strong(kind) and split(self.members[n]).only is kind]

        folded = aggregate.id_member.replace("_", "")
        for candidates in (
            of_type(self._marked, aggregate.id_type) or self._marked,
            [name for name in self.members if name.replace("_", "").lower() == folded],
            [name for name in self.members if name == "id"],
            of_type(self.members, aggregate.id_type),
            [name for name in self.members if self._is_key(name, aggregate)],
            [_EVENT_STREAM] if self.wraps_event else [],
        ):
            if len(candidates) == 1:
                return candidates[0]
            if candidates:
                raise BadParameter(
                    f"could take its id from any of {candidates}. "
                    f'Name one, as in {_marker_for(aggregate)}("{candidates[0]}").'
                )
        raise BadParameter(
            f"has no id: {self.name} has no member `{aggregate.id_member}` or `id`. Add one, "
            f'mark a field Annotated[..., Identity()], or name it, as in {_marker_for(aggregate)}("member").'
        )

    def _is_key(self, member: str, aggregate: AggregateType | DocumentType) -> bool:
        if aggregate.key_field is None or member not in self.members:
            return False
        parts = split(self.members[member])
        if is_strong(aggregate.key_type) and aggregate.key_type is not aggregate.id_type:
            return parts.only is aggregate.key_type or member == aggregate.key_field
        return member == aggregate.key_field or any(isinstance(m, NaturalKey) for m in parts.markers)

    def _is_version(self, member: str) -> bool:
        kind = split(self.members.get(member)).only
        return getattr(kind, "__supertype__", kind) in (int, Any)

    def _checked(self, member: str | None, option: str) -> str | None:
        if member is not None and member not in self.members:
            raise BadParameter(
                f"has the {option} {member!r}, but {self.name} has no such member."
                f"{did_you_mean(member, self.members) or ' Name one of its fields or properties.'}"
            )
        return member


def _marker_for(kind: AggregateType | DocumentType) -> str:
    return "Entity" if isinstance(kind, DocumentType) else "WriteAggregate"


def _members_of(cls: type) -> dict[str, Any]:
    members = dict(fields_of(cls))
    for name in dir(cls):
        attribute = inspect.getattr_static(cls, name, None)
        getter = attribute.func if isinstance(attribute, cached_property) else getattr(attribute, "fget", None)
        if getter is not None and not name.startswith(("_", "model_")):
            try:
                members[name] = hints_of(getter, cls).get("return", Any)
            except NameError:
                members[name] = Any
    return members


def stream_lane(aggregate: AggregateType | None, read: Reader) -> Reader:
    text = aggregate.stream_id if aggregate else id_text
    return lambda call: text(read(call))


def key_lane(aggregate: AggregateType, read: Reader) -> Reader:
    return lambda call: (aggregate.name, id_text(read(call)))


def document_lane(kind: DocumentType, read: Reader) -> Reader:
    return lambda call: kind.lane(read(call))
