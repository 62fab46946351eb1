"""What a step ahead of `handle` hands to later steps, and which of that nothing takes."""

from collections.abc import Container
from dataclasses import replace
from typing import Any, get_args, get_origin

from bus.codec.annotations import is_subclass, split
from bus.planning.conventions import Home, asked_in, is_builtin
from bus.planning.plan import Output, Step
from bus.planning.protocols import fits, is_protocol
from bus.planning.signatures import Signature, flatten
from bus.planning.suppliers import PlanContext


def outputs_of(signature: Signature, context: PlanContext) -> list[Output]:
    def is_data(kind: Any) -> bool:
        if get_origin(kind) is tuple and Ellipsis not in get_args(kind):
            return any(is_data(member) for item in get_args(kind) for member in split(item).types)
        return kind is not Any and not is_subclass(kind, context.directives)

    def output(annotation: Any, position: int | None, optional: bool) -> list[Output]:
        parts = split(annotation)
        data = tuple(t for t in parts.types if is_data(t))
        return [Output(data, signature.name, position, optional or parts.optional)] if data else []

    whole = split(signature.returns)
    for member in whole.types:
        items = get_args(member) if get_origin(member) is tuple and Ellipsis not in get_args(member) else ()
        if found := [o for place, item in enumerate(items) for o in output(item, place, whole.optional)]:
            return found
    return output(signature.returns, None, False)


def with_untaken(step: Step, taken: Container[Any], home: Home | None, context: PlanContext) -> Step:
    """A step may serve several handlers, of which only some want its data. Middleware has no `home`."""

    def is_asked_elsewhere(kind: Any) -> bool:
        asked = asked_in(home) if home and is_builtin(kind) else context.asked
        if is_subclass(kind, BaseException):
            return False  # The `error` of a `finally_` is not that.
        return kind in asked or (not is_builtin(kind) and any(is_protocol(t) and fits(kind, t) for t in asked))

    untaken = tuple(o for o in step.outputs if o not in taken and not any(map(is_asked_elsewhere, o.kind)))
    return replace(step, untaken=untaken, verdicts=tuple(filter(_may_be_complaint, untaken)))


def _may_be_complaint(output: Output) -> bool:
    """A class of the user's that is returned every time says nothing by being there, so it is data."""
    return any(
        list(flatten(kind)) != [kind] or is_builtin(kind) or is_subclass(kind, BaseException) or output.optional
        for kind in output.kind
    )
