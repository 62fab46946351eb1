"""Which of the steps around a handler serve its message."""

from collections.abc import Container, Iterable
from typing import Any

from bus.codec.annotations import is_subclass
from bus.model.events import event_types
from bus.planning.caller import resembles_caller
from bus.planning.conventions import AHEAD
from bus.planning.loads import marker_of, state_of
from bus.planning.outputs import outputs_of
from bus.planning.protocols import fits, is_protocol
from bus.planning.signatures import Parameter, Signature
from bus.planning.stream_ids import Source
from bus.planning.suppliers import PlanContext

Found = tuple[str, Signature]


def applicable(
    found: list[Found],
    handle: Signature,
    implied: Container[str],
    middleware: Container[type | None],
    source: Source,
    context: PlanContext,
) -> list[Found]:
    """Leave out the steps that name another message, and those that need only what such steps return."""
    declaring = [p for _, signature in found for p in signature.parameters if marker_of(p)]
    declaring += [p for p in handle.parameters if marker_of(p) or p.name in implied]
    states = {p.name: state_of(p)[0].only for p in declaring}

    def returned_by(steps: Iterable[Found]) -> set[Any]:
        outputs = (output for phase, step in steps if phase in AHEAD for output in outputs_of(step, context))
        return {kind for output in outputs for kind in output.kind}

    def is_for_another(parameter: Parameter, signature: Signature, returned: set[Any]) -> bool:
        if source.takes_message(parameter) or marker_of(parameter) or parameter.parts.only in context.providers:
            return False
        if resembles_caller(parameter, context):
            return False
        kinds = [kind for kind, _ in event_types(parameter.annotation)]
        if any(is_subclass(message, kind) for kind in kinds if not is_protocol(kind) for message in context.messages):
            return True

        def any_fits(classes: Iterable[Any]) -> bool:
            return any(fits(cls, kind) for cls in classes for kind in kinds if is_protocol(kind))

        # The caller is among them, so that a check of it is never left out in silence.
        if (
            any_fits([source.message_type, states.get(parameter.name), *context.callers])
            or parameter.parts.only in returned
        ):
            return False
        is_message = signature.owner in middleware and parameter is signature.parameters[0]
        if is_message and any_fits(context.messages):
            return True
        if parameter.has_default or any_fits([*states.values(), *returned, *context.providers]):
            return False
        # If nothing at all fits, the step stays, so that binding it reports the mistake.
        return any_fits([*context.messages, *context.records, *returned_by(found)])

    kept = found
    while True:
        returned = returned_by(kept)
        gone = returned_by(found) - returned
        still = [
            (phase, signature)
            for phase, signature in kept
            if not any(p.parts.only in gone or is_for_another(p, signature, returned) for p in signature.parameters)
        ]
        if len(still) == len(kept):
            return kept
        kept = still
