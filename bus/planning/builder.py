"""Building a handler's plan from its signature and those of the steps around it."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, get_args, get_origin

from bus.codec.annotations import is_subclass, location, split
from bus.codec.records import is_record
from bus.errors import ConfigurationException
from bus.handling.apply_results import DIRECTIVES
from bus.model.declarations import noted
from bus.model.events import event_types
from bus.model.markers import WriteAggregate
from bus.model.options import Middleware
from bus.model.results import CreationResponse, Events, SideEffect, StartStream
from bus.model.tags import EventTagQuery
from bus.planning.binder import Binder, Surroundings, marker_of
from bus.planning.conventions import AHEAD, Home, signature_in, steps_of
from bus.planning.plan import Handle, Loaded, Output, Plan, Step, takes
from bus.planning.signatures import Signature, method_signature
from bus.planning.stream_ids import Source, key_lane, stream_lane
from bus.postgres.database import Connection
from bus.store.session import Session

Found = tuple[str, Signature]


def build_plan(
    name: str,
    handle: Signature,
    home: Home,
    source: Source,
    middleware: Sequence[Middleware],
    surroundings: Surroundings,
) -> Plan:
    binder = Binder(source, surroundings)
    around = [m.cls for m in middleware if m.messages is None or is_subclass(source.message_type, m.messages)]
    layers = [_signatures(layer, binder) for layer in (*around, home)]
    # Middleware wraps the handler: first on the way in, last on the way out.
    found = [step for layer in layers for step in layer if step[0] in AHEAD]
    found += [step for layer in reversed(layers) for step in layer if step[0] not in AHEAD]
    found = _serving(found, binder)

    binder.declare(handle, _implied_aggregate(handle, home, source, binder))
    outputs = [_outputs(signature) if phase in AHEAD else [] for phase, signature in found]
    binder.outputs = [output for own in outputs for output in own]
    for _, signature in found:
        binder.declare(signature)
    steps = [binder.bind(signature, phase) for phase, signature in found]
    for step, own in zip(steps, outputs, strict=True):
        step.outputs = own
    main = binder.bind(handle, "handle")
    main.requires += [load for load in binder.loads if load.required and load not in main.requires]
    main.boundary = _link_boundary(handle, binder)

    def in_phases(*phases: str) -> list[Step]:
        return [step for step in steps if step.phase in phases]

    plan = Plan(
        name=name,
        subscriber=f"{surroundings.service}/{name}",
        location=location(handle.function),
        message_type=source.message_type,
        wraps_event=source.wraps_event,
        loads=binder.loads,
        ahead=_in_data_order(in_phases(*AHEAD), binder, handle),
        handle=main,
        after=in_phases("after", "post_process"),
        after_commit=in_phases("after_commit"),
        finally_=in_phases("finally_"),
        policies=(*noted(handle.function, "on_error", ()), *_inherited(home, "on_error", ())),
        needs_transaction=takes([main, *steps], Connection),
        returned_types=list(handle.returned_types()),
        side_effect=cache(lambda cls: _side_effect(cls, binder)),
    )
    _check_results(plan, handle, binder)
    if binder.mistakes:
        raise ConfigurationException(binder.mistakes)
    return plan


def assign_lanes(plan: Plan, source: Source, surroundings: Surroundings) -> None:
    """Done once every plan is built, since only then are all the aggregates known."""
    for load in plan.streams:
        assert load.read_id is not None
        lane = (key_lane if load.by_key else stream_lane)(load.aggregate, load.read_id)
        (plan.write_lanes if load.write else plan.read_lanes).append(lane)
    if any(load.is_boundary for load in plan.loads):
        plan.write_lanes += source.tag_lanes()
    elif not plan.writes and (takes(plan.steps, Session) or {StartStream, Any} & set(plan.returned_types)):
        plan.write_lanes += source.lanes(surroundings.catalog.aggregates.values())

    everything = [each for step in plan.steps for each in (step, step.instance) if each]
    impure = (Session, Connection, *surroundings.per_process)
    plan.chainable = (
        len(plan.loads) == len(plan.streams) == len(plan.writes) == 1
        and not (plan.exclusive or plan.streams[0].by_key or plan.after_commit or plan.finally_)
        and not any(step.is_async or step.blocking or step.providers for step in everything)
        and not any(takes(everything, kind) for kind in impure)
        and not any(is_subclass(kind, SideEffect | StartStream) for kind in plan.returned_types)
    )


def _inherited(home: Home, key: str, default: Any) -> Any:
    return getattr(home, f"__bus_{key}__", default) if isinstance(home, type) else default


def _signatures(home: Home, binder: Binder) -> list[Found]:
    found = []
    for phase, name in steps_of(home):
        try:
            if not noted(getattr(home, name), "endpoints"):  # An endpoint may well be called load_truck.
                found.append((phase, signature_in(home, name)))
        except ConfigurationException as error:
            binder.mistakes += error.mistakes
    return found


def _serving(found: list[Found], binder: Binder) -> list[Found]:
    """Leave out the steps that name another message, and those that need only what such steps return."""
    messages = binder.surroundings.messages

    def names_another(signature: Signature) -> bool:
        return any(
            not binder.takes_message(p)
            and marker_of(p) is None
            and p.parts.only not in binder.surroundings.providers
            and any(is_subclass(m, kind) for kind, _ in event_types(p.annotation) for m in messages)
            for p in signature.parameters
        )

    def returned_by(steps: Iterable[Found]) -> set[Any]:
        return {kind for phase, s in steps if phase in AHEAD for output in _outputs(s) for kind in output.kind}

    kept = [step for step in found if not names_another(step[1])]
    while True:
        gone = returned_by(step for step in found if step not in kept) - returned_by(kept)
        still = [step for step in kept if not any(p.parts.only in gone for p in step[1].parameters)]
        if len(still) == len(kept):
            return kept
        kept = still


def _implied_aggregate(
    handle: Signature, home: Home, source: Source, binder: Binder
) -> tuple[str, WriteAggregate] | None:
    by_name = WriteAggregate() if isinstance(home, type) and home.__name__.endswith("AggregateHandler") else None
    marker = noted(handle.function, "aggregate") or _inherited(home, "aggregate", by_name)
    if marker is None:
        return None
    rest = [p for p in handle.parameters if not binder.takes_message(p) and source.argument(p) is None]
    if not rest:
        binder.mistakes.append(
            handle.mistake("is an aggregate handler. Give it the aggregate as its second parameter.")
        )
        return None
    return rest[0].name, marker


def _outputs(signature: Signature) -> list[Output]:
    def output(annotation: Any, position: int | None, optional: bool) -> list[Output]:
        parts = split(annotation)
        data = tuple(t for t in parts.types if _is_data(t))
        may_lack = optional or parts.optional or len(data) < len(parts.types)
        return [Output(data, signature.name, position, may_lack)] if data else []

    whole = split(signature.returns)
    for member in whole.types:
        if get_origin(member) is tuple and Ellipsis not in get_args(member):
            may_lack = whole.optional or len(whole.types) > 1
            if found := [o for place, item in enumerate(get_args(member)) for o in output(item, place, may_lack)]:
                return found
    return output(signature.returns, None, False)


def _is_data(kind: Any) -> bool:
    if get_origin(kind) is tuple and Ellipsis not in get_args(kind):
        return any(_is_data(member) for item in get_args(kind) for member in split(item).types)
    return kind is not Any and not is_subclass(kind, DIRECTIVES)


def _link_boundary(handle: Signature, binder: Binder) -> Loaded | None:
    boundaries = [load for load in binder.loads if load.is_boundary]
    queries = [output for output in binder.outputs if output.kind == (EventTagQuery,)]
    if boundaries and (len(boundaries), len(queries)) != (1, 1):
        binder.mistakes.append(
            handle.mistake(
                f"has {len(boundaries)} BoundaryModel parameters and {len(queries)} steps that return a query. "
                "It needs one of each: add `def load(self, command) -> EventTagQuery`."
            )
        )
    elif boundaries:
        boundaries[0].query = queries[0]
        return boundaries[0]
    return None


def _in_data_order(steps: list[Step], binder: Binder, handle: Signature) -> list[Step]:
    def needs(step: Step) -> set[Any]:
        keys = {key.of if isinstance(key, Handle) else key for key in step.keys}
        return keys | {key.query for key in keys if isinstance(key, Loaded)}

    def spoils(step: Step) -> bool:
        """Whether its missing check would stop the message before a step that words its own answer."""
        others = [binder.tolerates.get(other, []) for other in waiting if other is not step]
        return any(required in tolerated for required in step.requires for tolerated in others)

    ordered: list[Step] = []
    waiting = list(steps)
    while waiting:
        unmade = {output for step in waiting for output in step.outputs}
        ready = [step for step in waiting if not needs(step) & unmade]
        if not ready:
            names = " and ".join(step.name for step in waiting)
            binder.mistakes.append(
                handle.mistake(f"has steps that each need what another returns: {names}. Break the circle.")
            )
            break
        ordered.append(next((step for step in ready if not spoils(step)), ready[0]))
        waiting.remove(ordered[-1])
    return ordered


def _side_effect(cls: type, binder: Binder) -> Step:
    if not callable(getattr(cls, "execute", None)):
        raise ConfigurationException(f"{location(cls)} is a SideEffect. Give it an `execute` method.")
    signature = method_signature(cls, "execute")
    # The instance is the returned object, so there is no constructor to inject.
    step = binder.bind(Signature(signature.function, None, False, signature.parameters, Any), "side effect")
    step.name = signature.name
    step.positional[:0] = [SideEffect] if signature.needs_instance else []
    mistakes, binder.mistakes = binder.mistakes, []
    if mistakes:
        raise ConfigurationException(mistakes)
    return step


def _check_results(plan: Plan, handle: Signature, binder: Binder) -> None:
    for kind in plan.returned_types:
        if is_subclass(kind, SideEffect) and kind is not SideEffect and hasattr(kind, "execute"):
            try:
                plan.side_effect(kind)
            except ConfigurationException as error:
                binder.mistakes += error.mistakes
    if Events in plan.returned_types and plan.events_target is None and not binder.mistakes:
        binder.mistakes.append(
            handle.mistake(
                "returns Events, but writes to several streams or boundaries. "
                "Take each as an EventStream or EventBoundary, and append to it."
                if plan.writes
                else "returns Events, but has no aggregate to append them to. Take one as "
                "Annotated[Order, WriteAggregate()], or return StartStream(Order, id, *events)."
            )
        )


def plain_records(returned_types: Iterable[Any]) -> list[type]:
    """The classes of the plain values that a step's annotation says it returns."""
    return [
        t
        for t in returned_types
        if is_record(t) and not t.__module__.startswith("bus.") and not is_subclass(t, (*DIRECTIVES, CreationResponse))
    ]
