"""Building a handler's plan from its signature and those of the steps around it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

from bus.codec.annotations import is_subclass, location
from bus.codec.records import is_record
from bus.errors import ConfigurationException, ProblemDetails, collecting
from bus.model.catalog import Catalog
from bus.model.declarations import noted
from bus.model.envelope import Envelope
from bus.model.execute import Execute
from bus.model.markers import LoadMarker, WriteAggregate
from bus.model.options import Middleware
from bus.model.policies import ErrorPolicy
from bus.model.results import CreationResponse, DocumentResult, Events, Outgoing, SideEffect, StartStream
from bus.planning.applicable import Found, applicable
from bus.planning.binder import Binder, StepDraft, Supplier
from bus.planning.caller import caller_supplier, resembles_caller
from bus.planning.conventions import AHEAD, Home, signature_in, steps_of
from bus.planning.loads import PlanData
from bus.planning.orm import ORM
from bus.planning.outputs import outputs_of, with_untaken
from bus.planning.plan import ERROR, Plan, Step, takes
from bus.planning.protocols import fits
from bus.planning.signatures import Parameter, Signature, method_signature
from bus.planning.stream_ids import Source
from bus.planning.suppliers import PER_MESSAGE, PlanContext, own_objects, services
from bus.postgres.statements import Connection
from bus.store.session import Session


def build_plan(
    name: str, handle: Signature, home: Home, source: Source, middleware: Sequence[Middleware], context: PlanContext
) -> Plan:
    plan = _build(name, handle, home, source, middleware, context)
    compensations: dict[object, Plan] = {}
    for policy in plan.policies:
        if callable(policy.then) and plan.message_type is not None:
            signature, own_source = source.for_compensation(policy.then)
            _check_error_parameters(signature, policy)
            # It has the handler's name, and so its inbox mark, but none of its steps: one of those may be what failed.
            built = _build(name, signature, _Compensation, own_source, middleware, context)
            compensations[policy.then] = replace(built, pure=False, shares_lock=False)
    return replace(plan, compensations=compensations)


class _Compensation:
    """The home of a function that an error policy ends in."""


def _check_error_parameters(signature: Signature, policy: ErrorPolicy) -> None:
    for parameter in signature.parameters:
        if _takes_error(parameter) and not is_subclass(policy.exception, parameter.parts.types):
            raise signature.error(
                f"takes `{parameter.name}`, but its policy is for any {policy.name}. Annotate it with that class."
            )


def _takes_error(parameter: Parameter) -> bool:
    return bool(parameter.parts.types) and all(is_subclass(kind, BaseException) for kind in parameter.parts.types)


def _build(
    name: str, handle: Signature, home: Home, source: Source, middleware: Sequence[Middleware], context: PlanContext
) -> Plan:
    mistakes: list[str] = []
    source.parameter = next((p.name for p in handle.parameters if source.takes_message(p)), None)
    around = [m.cls for m in middleware if m.messages is None or any(fits(source.message_type, t) for t in m.messages)]
    layers = [_signatures(layer, mistakes) for layer in (*around, home)]
    # Middleware wraps the handler: first on the way in, last on the way out.
    found = [step for layer in layers for step in layer if step[0] in AHEAD]
    found += [step for layer in reversed(layers) for step in layer if step[0] not in AHEAD]
    implied = _implied_aggregate(handle, home, source, context, mistakes)
    found = applicable([step for step in found if source.admits(*step)], handle, implied, around, source, context)

    outputs = [outputs_of(signature, context) if phase in AHEAD else [] for phase, signature in found]
    data = PlanData(source, context, [output for own in outputs for output in own])
    data.declare(handle, mistakes, implied)
    for _, signature in found:
        data.declare(signature, mistakes, {})
    binder = partial(_binder, source, data, context, home is _Compensation)
    bind, loads = binder(mistakes).bind, tuple(data.loads)
    steps = [bind(signature, phase, outputs=own) for (phase, signature), own in zip(found, outputs, strict=True)]
    main = bind(handle, "handle")
    taken = {*(key for step in (main, *steps) for key in step.keys), *(load.query for load in loads)}
    steps = [
        with_untaken(step, taken, None if signature.owner in around else home, context)
        for step, (_, signature) in zip(steps, found, strict=True)
    ]
    # What `after` needs is checked before `handle` does any work.
    later = [each for step in steps if step.phase in ("after", "post_process") for each in step.requires]
    requires = tuple(dict.fromkeys((*main.requires, *(load for load in loads if load.required), *later)))
    main = replace(main, requires=requires, fetches=tuple(load for load in loads if load.fetch))
    returned = tuple(handle.returned_types())

    def in_phases(*phases: str) -> tuple[Step, ...]:
        return tuple(step for step in steps if step.phase in phases)

    may_save = any(load.document for load in loads) and _may_save([main, *steps])
    written = [load for load in loads if load.mode != "read" or (load.document and may_save)]
    impure_results = tuple(kind for kind, is_pure in context.result_types.items() if not is_pure)
    is_plain = (
        len(loads) == 1
        and bool(loads[0].write and not loads[0].by_key)
        and all(step.pure and step.phase not in ("after_commit", "finally_") for step in (main, *steps))
        and not any(is_subclass(kind, impure_results) for kind in returned)
    )
    is_exclusive = any(load.write and load.write.exclusive for load in loads)
    plan = Plan(
        name=name,
        subscriber=f"{context.service}/{name}",
        location=location(handle.function),
        message_type=source.message_type,
        wraps_event=source.wraps_event,
        loads=loads,
        ahead=_in_data_order(in_phases(*AHEAD), handle, mistakes),
        handle=main,
        after=in_phases("after", "post_process"),
        after_commit=in_phases("after_commit"),
        finally_=in_phases("finally_"),
        policies=(*noted(handle.function, "on_error", ()), *_inherited(home, "on_error", ())),
        throttle=noted(handle.function, "throttle") or _inherited(home, "throttle", None),
        needs_transaction=takes([main, *steps], Connection),
        returned_types=returned,
        side_effect=cache(lambda cls: _side_effect(cls, binder([]))),
        pure=is_plain and not is_exclusive,
        shares_lock=is_plain and is_exclusive and not _may_return([main, *steps], (Execute, *impure_results)),
        write_lanes=tuple(lane for load in written for lane in load.lanes),
        read_lanes=tuple(lane for load in loads if load not in written for lane in load.lanes),
        id_members=tuple(load.member for load in loads if load.read_id),
    )
    _check_results(plan, handle, mistakes)
    if mistakes:
        raise ConfigurationException(mistakes)
    return plan


def with_guessed_lanes(plan: Plan, source: Source, catalog: Catalog) -> Plan:
    """For a handler that may write to streams or documents which it does not declare. All must be known by now."""
    return _with_document_lanes(_with_stream_lanes(plan, source, catalog), source, catalog)


def _may_save(steps: Sequence[Step]) -> bool:
    """Whether the steps could write a document, as far as their signatures tell."""
    return takes(steps, Session) or _may_return(steps, (DocumentResult, SideEffect))


def _may_return(steps: Sequence[Step], classes: tuple[type, ...]) -> bool:
    returned = [kind for step in steps for kind in step.signature.returned_types()]
    return any(kind in (Any, object) or is_subclass(kind, classes) for kind in returned)


def _with_document_lanes(plan: Plan, source: Source, catalog: Catalog) -> Plan:
    declared = {load.document for load in plan.documents}
    others = [kind for kind in catalog.documents.values() if kind not in declared and not kind.keeper]
    if not others or plan.pure or not _may_save(plan.steps):
        return plan
    found = source.document_lanes(others)
    # Ahead of the others, since a job's last lane counts as its stream.
    lanes, members = (*(lane for _, lane in found), *plan.write_lanes), (*plan.id_members, *dict(found))
    return replace(plan, write_lanes=lanes, id_members=members)


def _with_stream_lanes(plan: Plan, source: Source, catalog: Catalog) -> Plan:
    if plan.writes or not (takes(plan.steps, Session) or {StartStream, Any} & set(plan.returned_types)):
        return plan
    lanes = source.lanes(catalog.aggregates.values())
    return replace(plan, write_lanes=(*plan.write_lanes, *lanes.values()), id_members=(*plan.id_members, *lanes))


def _binder(source: Source, data: PlanData, context: PlanContext, compensates: bool, mistakes: list[str]) -> Binder:
    def error(parameter: Parameter, step: StepDraft) -> str | None:
        has_error = step.phase == "finally_" or (compensates and step.phase == "handle")
        return ERROR if has_error and _takes_error(parameter) else None

    own = own_objects({Envelope}, pure=True), own_objects(PER_MESSAGE | context.per_process)
    advice = (
        f"supplies for {source.name}. If it is an aggregate, write Annotated[..., WriteAggregate()] or "
        "ReadAggregate(); if a document, Entity(); if a service, call options.provide in `configure`; "
        "or return it, annotated, from a `load` step."
    )
    suppliers = [Supplier(error), Supplier(data.key_for, offers=data.offers), *own, services(context.providers), ORM]
    caller = caller_supplier(context, source.lacks_caller, data.key_for)
    binder = Binder([caller, *source.suppliers(suppliers)], advice, mistakes)
    binder.constructors |= source.instances
    return binder


def _inherited(home: Home, key: str, default: Any) -> Any:
    return getattr(home, f"__bus_{key}__", default) if isinstance(home, type) else default


def _signatures(home: Home, mistakes: list[str]) -> list[Found]:
    found = []
    for phase, name in steps_of(home):
        with collecting(mistakes):
            found.append((phase, signature_in(home, name)))
    return found


def _implied_aggregate(
    handle: Signature, home: Home, source: Source, context: PlanContext, mistakes: list[str]
) -> dict[str, LoadMarker]:
    by_name = WriteAggregate() if isinstance(home, type) and home.__name__.endswith("AggregateHandler") else None
    marker = noted(handle.function, "aggregate") or _inherited(home, "aggregate", by_name)
    if marker is None:
        return {}
    rest = [p for p in handle.parameters if not source.supplies(p) and not resembles_caller(p, context)]
    if not rest:
        mistakes.append(handle.mistake("is an aggregate handler. Give it the aggregate as its second parameter."))
    return {parameter.name: marker for parameter in rest[:1]}


def _in_data_order(steps: Sequence[Step], handle: Signature, mistakes: list[str]) -> tuple[Step, ...]:
    def needs(step: Step) -> set[Any]:
        return {*step.keys, *(load.query for load in step.fetches)}

    def must_give_way(step: Step) -> bool:
        """Whether it requires what another step takes as optional. That one goes first, to word its own refusal."""
        return any(required in other.tolerates for required in step.requires for other in waiting if other is not step)

    ordered: list[Step] = []
    waiting = list(steps)
    while waiting:
        unmade = {output for step in waiting for output in step.outputs}
        ready = [step for step in waiting if not needs(step) & unmade]
        if not ready:
            names = " and ".join(step.name for step in waiting)
            text = f"has steps that each need what another returns: {names}. Break the circle."
            mistakes.append(handle.mistake(text))
            break
        ordered.append(next((step for step in ready if not must_give_way(step)), ready[0]))
        waiting.remove(ordered[-1])
    return tuple(ordered)


def _side_effect(cls: type, binder: Binder) -> Step:
    if not callable(getattr(cls, "execute", None)):
        raise ConfigurationException(f"{location(cls)} is a SideEffect. Give it an `execute` method.")
    signature = method_signature(cls, "execute")
    # The instance is the returned object, so there is no constructor to inject.
    first = SideEffect if signature.needs_instance else None
    step = binder.bind(replace(signature, needs_instance=False), "side effect", first=first)
    if binder.mistakes:
        raise ConfigurationException(binder.mistakes)
    return step


def _check_results(plan: Plan, handle: Signature, mistakes: list[str]) -> None:
    for kind in plan.returned_types:
        if is_subclass(kind, SideEffect) and kind is not SideEffect and hasattr(kind, "execute"):
            with collecting(mistakes):
                plan.side_effect(kind)
    if Events in plan.returned_types and plan.events_target is None and not mistakes:
        mistakes.append(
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
    acted_on = (SideEffect, Outgoing, ProblemDetails, CreationResponse)
    return [t for t in returned_types if is_record(t) and not is_ours(t) and not is_subclass(t, acted_on)]


def is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "bus"
