"""Deciding, for each parameter of each step, where its value comes from."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, get_args, get_origin

from bus.codec.annotations import Parts, is_subclass, name_of, split
from bus.errors import ConfigurationException
from bus.model.catalog import Catalog
from bus.model.declarations import noted
from bus.model.envelope import Envelope
from bus.model.events import Event, event_types
from bus.model.markers import AggregateMarker, BoundaryModel, WriteAggregate
from bus.model.streams import EventBoundary, EventStream
from bus.planning.plan import ERROR, MESSAGE, Loaded, Output, Step
from bus.planning.services import Provider
from bus.planning.signatures import BadParameter, Parameter, Signature, signature_of
from bus.planning.stream_ids import Source
from bus.postgres.database import Connection
from bus.store.session import Session

PER_MESSAGE: set[type] = {Envelope, Session, Connection}
_AFTER_COMMIT = ("after_commit", "finally_")


@dataclass
class Surroundings:
    """What is the same for every plan of a service."""

    service: str
    catalog: Catalog
    providers: Mapping[Any, Provider]
    per_process: set[type]
    messages: set[type]


def state_of(parameter: Parameter) -> tuple[Parts, bool]:
    """The aggregate that a parameter would take, and whether it takes it bare rather than in a handle."""
    kind = parameter.parts.only
    if get_origin(kind) in (EventStream, EventBoundary):
        return split(get_args(kind)[0]), False
    return parameter.parts, True


def marker_of(parameter: Parameter) -> AggregateMarker | BoundaryModel | None:
    for marker in parameter.parts.markers:
        if is_subclass(marker, AggregateMarker | BoundaryModel):
            marker = marker()  # Written without its parentheses.
        if isinstance(marker, AggregateMarker | BoundaryModel):
            return marker
    return None


def step_for(signature: Signature, phase: str, instance: Step | None, mistakes: list[str]) -> Step:
    """A step whose arguments have yet to be bound."""
    function = signature.function
    step = Step(signature.name, phase, function, instance)
    step.blocking = bool(noted(function, "blocking"))
    step.is_async = any(
        inspect.iscoroutinefunction(f) or inspect.isasyncgenfunction(f) for f in (function, inspect.unwrap(function))
    )
    if step.blocking and step.is_async:
        mistakes.append(signature.mistake("is async, so it cannot be @blocking. Make it a plain def."))
    return step


class Binder:
    """Binds the steps of one plan, and collects every mistake that it meets."""

    def __init__(self, source: Source, surroundings: Surroundings) -> None:
        self.source = source
        self.surroundings = surroundings
        self.loads: list[Loaded] = []
        self.outputs: list[Output] = []
        self.mistakes: list[str] = []
        self.tolerates: dict[Step, list[Loaded | Output]] = {}
        """For each step, what it takes as `X | None`."""
        self._declared: dict[tuple[Any, str], Loaded] = {}
        self._broken: set[Any] = set()
        self._constructors: dict[type, Step] = {}

    def declare(self, signature: Signature, implied: tuple[str, WriteAggregate] | None = None) -> None:
        """Note the aggregates that a function's parameters ask to have loaded."""
        for parameter in signature.parameters:
            marker = marker_of(parameter) or (implied[1] if implied and implied[0] == parameter.name else None)
            if marker is None:
                continue
            try:
                self._declared[signature.function, parameter.name] = self._load(parameter, marker)
                continue
            except BadParameter as error:
                self.mistakes.append(signature.mistake(f"takes `{parameter.name}`, which {error}"))
            except ConfigurationException as error:
                self.mistakes += error.mistakes
            self._broken |= {(signature.function, parameter.name), state_of(parameter)[0].only}

    def _load(self, parameter: Parameter, marker: AggregateMarker | BoundaryModel) -> Loaded:
        state, bare = state_of(parameter)
        if not isinstance(state.only, type) or state.only in (EventStream, EventBoundary):
            raise BadParameter("has no aggregate class. Annotate it as Order or EventStream[Order].")
        wanted = EventBoundary if isinstance(marker, BoundaryModel) else EventStream
        if not bare and (get_origin(parameter.parts.only) is not wanted or not _can_append(marker)):
            raise BadParameter(
                "has the wrong marker. EventStream goes with WriteAggregate(), EventBoundary with BoundaryModel()."
            )
        optional = state.optional or parameter.parts.optional
        required = not optional if marker.required is None else marker.required
        aggregate = self.surroundings.catalog.aggregate(state.only)
        load = Loaded(aggregate, marker, parameter.name, required, optional, bare)
        if isinstance(marker, AggregateMarker):
            self.source.identify(load, marker, first_write=not any(other.write for other in self.loads))
        for other in self.loads:
            # The same thing declared again in another step.
            if (other.aggregate, other.member, other.marker) == (aggregate, load.member, marker):
                return other
        self.loads.append(load)
        return load

    def bind(self, signature: Signature, phase: str) -> Step:
        step = step_for(signature, phase, self._constructor(signature), self.mistakes)
        by_keyword = False
        for parameter in signature.parameters:
            try:
                key = self._key(signature, parameter, step)
            except BadParameter as error:
                self.mistakes.append(signature.mistake(f"takes `{parameter.name}`, {error}"))
                continue
            by_keyword = by_keyword or parameter.keyword_only or key is None
            if key is not None and by_keyword:
                step.keywords[parameter.name] = key
            elif key is not None:
                step.positional.append(key)
        return step

    def _constructor(self, signature: Signature) -> Step | None:
        if signature.owner is None or not signature.needs_instance:
            return None
        if signature.owner not in self._constructors:
            self._constructors[signature.owner] = self.bind(signature_of(signature.owner), "__init__")
        return self._constructors[signature.owner]

    def _key(self, signature: Signature, parameter: Parameter, step: Step) -> Any:
        """The key of a parameter's value, or None to leave it to its default."""
        kind = get_origin(parameter.parts.only) or parameter.parts.only
        if self.source.in_route(parameter) and (key := self.source.argument(parameter)) is not None:
            return key
        if step.phase != "__init__" and (key := self._data(signature, parameter, step)) is not None:
            return key
        if kind in PER_MESSAGE or kind in self.surroundings.per_process:
            if step.phase in _AFTER_COMMIT and kind in (Session, Connection):
                raise BadParameter(
                    "but the unit of work has ended by then. Move that work to `after`, or take the Bus."
                )
            return kind
        if provider := self.surroundings.providers.get(parameter.parts.only):
            step.providers.append(provider)
            return provider
        if step.phase == "finally_" and is_subclass(kind, BaseException):
            return ERROR
        if self.takes_message(parameter):
            wants_event = kind is Event
            return MESSAGE if wants_event or not self.source.wraps_event else self.source.message_type
        if (key := self.source.argument(parameter)) is not None:
            return key
        if parameter.has_default or {(signature.function, parameter.name), state_of(parameter)[0].only} & self._broken:
            return None
        if parameter.annotation is None:
            raise BadParameter("which has no annotation. Arguments are chosen by type, so add one.")
        raise BadParameter(
            f"of type {name_of(parameter.annotation)}, which nothing supplies for {self.source.name}. If it is an "
            "aggregate, write Annotated[..., WriteAggregate()] or ReadAggregate(); if a service, call "
            "options.provide in `configure`; or return it, annotated, from a `load` step."
        )

    def takes_message(self, parameter: Parameter) -> bool:
        message = self.source.message_type
        return message is not None and any(
            is_subclass(message, kind) and (self.source.wraps_event or not wrapped)
            for kind, wrapped in event_types(parameter.annotation)
        )

    def _data(self, signature: Signature, parameter: Parameter, step: Step) -> Any:
        """The key of an aggregate or of an earlier step's output, if the parameter takes one."""
        state, bare = state_of(parameter)
        if (signature.function, parameter.name) in self._broken:
            return None
        found: list[Any] = [load] if (load := self._declared.get((signature.function, parameter.name))) else []
        if not found and state.only is not self.source.message_type:
            found = [x for x in self.loads if x.aggregate.cls is state.only and (bare or _can_append(x.marker))]
            found = [load for load in found if load.name == parameter.name] or found
            found = found or self._outputs_for(parameter, step)
        if not found:
            return None
        if len(found) > 1:
            raise BadParameter(_ambiguous(found))
        [source] = found
        if isinstance(source, Loaded) and source.is_boundary and step.phase != "finally_":
            step.boundary = source
        if state.optional or parameter.parts.optional or step.phase == "finally_":
            self.tolerates.setdefault(step, []).append(source)
        elif source.required if isinstance(source, Loaded) else source.optional:
            step.requires.append(source)
        return source if bare else source.handle

    def _outputs_for(self, parameter: Parameter, step: Step) -> list[Output]:
        wanted = parameter.parts.types
        others = [output for output in self.outputs if output.step != step.name]
        return [o for o in others if wanted and set(o.kind) <= set(wanted)] or [
            o for o in others if len(o.kind) == 1 and object not in wanted and is_subclass(o.kind[0], wanted)
        ]


def _can_append(marker: object) -> bool:
    return isinstance(marker, WriteAggregate | BoundaryModel)


def _ambiguous(found: list[Any]) -> str:
    if isinstance(found[0], Loaded):
        return f"which could be any of {[load.name for load in found]}. Give it the name of the one it means."
    return (
        f"which each of {[output.step for output in found]} returns. "
        "Values are passed by type, so give each its own class or NewType."
    )
