"""The supplier of one plan's data: the state that its markers ask for, and what its earlier steps return."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args, get_origin

from bus.codec.annotations import Parts, is_subclass, split
from bus.errors import ConfigurationException
from bus.model.catalog import Catalog
from bus.model.markers import AggregateMarker, Entity, LoadMarker, ReadAggregate
from bus.model.streams import EventBoundary, EventStream
from bus.planning.binder import SKIP, Offer, StepDraft
from bus.planning.plan import Load, Output
from bus.planning.signatures import BadParameter, Parameter, Signature
from bus.planning.stream_ids import Source, document_lane, key_lane, stream_lane
from bus.planning.suppliers import PlanContext, StateSupplier, kind_of


def marker_of(parameter: Parameter) -> LoadMarker | None:
    for marker in parameter.parts.markers:
        if is_subclass(marker, LoadMarker):
            marker = marker()  # Written without its parentheses.
        if isinstance(marker, LoadMarker):
            return marker
    return None


def state_of(parameter: Parameter) -> tuple[Parts, bool]:
    """The aggregate that a parameter would take, and whether it takes it bare rather than in a handle."""
    kind = parameter.parts.only
    if get_origin(kind) in (EventStream, EventBoundary):
        return split(get_args(kind)[0]), False
    return parameter.parts, True


def _stream_load(load: Load, source: Source, earlier: Sequence[Load], _outputs: Sequence[Output]) -> Load:
    load = source.identify(load, first_write=not any(other.write for other in earlier))
    assert load.read_id is not None
    lanes = ((key_lane if load.by_key else stream_lane)(load.aggregate, load.read_id),)
    if load.write is None:
        return replace(load, lanes=lanes)
    strength = "exclusive " if load.write.exclusive else "consistent " * load.write.always_enforce_consistency
    return replace(load, lanes=lanes, mode=f"{strength}write")


def document_load(load: Load, source: Source, _earlier: Sequence[Load], _outputs: Sequence[Output]) -> Load:
    load = source.identify(load, first_write=False)
    assert load.read_id is not None and load.document is not None
    return replace(load, lanes=(document_lane(load.document, load.read_id),))


AGGREGATES = StateSupplier(AggregateMarker, EventStream, _stream_load)
ENTITIES = StateSupplier(Entity, None, document_load, Catalog.document)


class PlanData:
    def __init__(self, source: Source, context: PlanContext, outputs: Sequence[Output]) -> None:
        self.loads: list[Load] = []
        self._source = source
        self._context = context
        self._outputs = outputs
        self._declared: dict[tuple[Any, str], Load] = {}
        self._broken: set[Any] = set()
        """Parameters and aggregates whose mistake is already reported."""

    def declare(self, signature: Signature, mistakes: list[str], implied: Mapping[str, LoadMarker]) -> None:
        """Note what a function's parameters ask to have loaded. `implied` has markers for those without one."""
        for parameter in signature.parameters:
            if (marker := marker_of(parameter) or implied.get(parameter.name)) is None:
                continue
            try:
                self._declared[signature.function, parameter.name] = self._load(parameter, marker)
                continue
            except BadParameter as error:
                mistakes.append(signature.mistake(f"takes `{parameter.name}`, which {error}"))
            except ConfigurationException as error:
                mistakes += error.mistakes
            self._broken |= {(signature.function, parameter.name), state_of(parameter)[0].only}

    def _load(self, parameter: Parameter, marker: LoadMarker) -> Load:
        supplier = next(each for each in self._context.state_suppliers if isinstance(marker, each.marker))
        state, bare = state_of(parameter)
        if not isinstance(state.only, type) or state.only in (EventStream, EventBoundary):
            raise BadParameter("has no aggregate class. Annotate it as Order or EventStream[Order].")
        if not bare and (kind_of(parameter) is not supplier.handle or isinstance(marker, ReadAggregate)):
            raise BadParameter(
                "has the wrong marker. EventStream goes with WriteAggregate(), EventBoundary with BoundaryModel()."
            )
        optional = state.optional or parameter.parts.optional
        required = not optional if marker.required is None else marker.required
        load = Load(supplier.read(self._context.catalog, state.only), marker, parameter.name, required, optional, bare)
        load = supplier.complete(load, self._source, self.loads, self._outputs)
        for other in self.loads:
            # The same thing declared again in another step.
            if (other.kind, other.member, other.marker) == (load.kind, load.member, marker):
                return other
        self.loads.append(load)
        return load

    def key_for(self, parameter: Parameter, step: StepDraft) -> Any:
        state, bare = state_of(parameter)
        place = (step.signature.function, parameter.name)
        if place in self._broken:
            return SKIP
        if step.phase == "__init__":
            return None
        found: list[Any] = [self._declared[place]] if place in self._declared else []
        if not found and state.only is not self._source.message_type:
            found = [x for x in self.loads if x.kind.cls is state.only and (bare or x.mode != "read")]
            found = [load for load in found if load.name == parameter.name] or found
            found = found or self._outputs_for(parameter, step.signature.name)
        if not found:
            return SKIP if state.only is not None and state.only in self._broken else None
        if len(found) > 1:
            raise BadParameter(_ambiguous(found))
        [origin] = found
        # `required=False` speaks only for the parameter that it is written on.
        marker = self._declared[place].marker if place in self._declared else None
        allows_none = state.optional or parameter.parts.optional or parameter.defaults_to_none
        if isinstance(origin, Output):
            (step.tolerates if allows_none else step.requires).append(origin)
            return origin
        if origin.fetch and step.phase != "finally_":
            step.fetches.append(origin)
        if allows_none:
            step.tolerates.append(origin)
        elif origin.may_give_blank and step.phase != "finally_":  # That may run before the boundary is loaded.
            return origin.or_blank(bare=bare)
        elif marker is None or marker.required is not False:
            step.requires.append(origin)
        return origin if bare else origin.handle

    def offers(self, step: StepDraft) -> list[Offer]:
        if step.phase == "__init__":
            return []
        outputs = [o for o in self._outputs if o.step != step.signature.name and len(o.kind) == 1]
        states = [
            Offer(x.kind.cls, f"the {'document' if x.document else 'aggregate'} {x.kind.cls.__name__}", x.name)
            for x in self.loads
        ]
        return states + [Offer(o.kind[0], f"the result of {o.step}") for o in outputs]

    def _outputs_for(self, parameter: Parameter, step: str) -> list[Output]:
        wanted = parameter.parts.types
        others = [output for output in self._outputs if output.step != step]
        return [o for o in others if wanted and set(o.kind) <= set(wanted)] or [
            o for o in others if len(o.kind) == 1 and object not in wanted and is_subclass(o.kind[0], wanted)
        ]


def _ambiguous(found: list[Any]) -> str:
    if isinstance(found[0], Load):
        return f"which could be any of {[load.name for load in found]}. Give it the name of the one it means."
    return (
        f"which each of {[output.step for output in found]} returns. "
        "Values are passed by type, so give each its own class or NewType."
    )
