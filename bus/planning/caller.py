"""The caller that `options.authenticate` finds: which class it is, and which parameters mean it.

A parameter that might mean the caller is never left to another supplier, since a request could then fill it in.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, is_typeddict

from bus.codec.annotations import is_subclass, location, name_of, split
from bus.codec.records import is_record
from bus.errors import ConfigurationException, ProblemDetails, collecting
from bus.model.options import Authentication
from bus.planning.binder import Binder, Offer, StepDraft, Supplier
from bus.planning.loads import marker_of
from bus.planning.plan import CALLER, REQUEST, Step
from bus.planning.protocols import fits, is_protocol
from bus.planning.services import Provider
from bus.planning.signatures import BadParameter, Parameter, Signature, signature_of
from bus.planning.suppliers import PlanContext, own_objects, services
from bus.planning.web_refusals import web_refusals

_EXAMPLE = "as in `def authenticate(request: Request) -> User | None`"


class _HasId(Protocol):
    id: Any


@dataclass(frozen=True)
class CallerPlan:
    declared: Authentication
    step: Step
    classes: tuple[type, ...]


def caller_classes(declared: Authentication | None, mistakes: list[str]) -> tuple[type, ...]:
    """What its function is annotated to return, apart from refusals."""
    if declared is not None:
        with collecting(mistakes):
            return _classes(_signature(declared.function))
    return ()


def plan_caller(declared: Authentication | None, context: PlanContext, mistakes: list[str]) -> CallerPlan | None:
    if declared is None or not context.callers:
        return None
    for cls in context.callers:
        if cls in context.messages or cls in context.providers:
            mistakes.append(
                f"{location(cls)} is the caller, so it cannot also be a service or a handler's message. "
                "Put the message first among a handler's parameters, or give the caller a class of its own."
            )
    for provider in context.providers.values():
        if any(resembles_caller(parameter, context) for parameter in provider.signature.parameters):
            mistakes.append(provider.signature.mistake("takes the caller, which only steps can. Pass it from a step."))
    lasting: Mapping[Any, Provider] = {kind: p for kind, p in context.providers.items() if not p.per_message}
    advice = "supplies before a request is admitted. It may take the Bus, and services that are not per_message."
    binder = Binder([own_objects(context.per_process), services(lasting)], advice, mistakes)
    signature = _signature(declared.function)
    step = binder.bind(replace(signature, parameters=signature.parameters[1:]), "authenticate", first=REQUEST)
    return CallerPlan(declared, step, context.callers)


def resembles_caller(parameter: Parameter, context: PlanContext) -> bool:
    """Whether it names the caller's class, a subclass or a parent, and does not ask to have one loaded."""

    def is_related(kind: Any, cls: type) -> bool:
        return is_subclass(kind, cls) or (kind in cls.__mro__ and _is_users(kind))

    kinds = parameter.parts.types
    return any(is_related(kind, cls) for kind in kinds for cls in context.callers) and marker_of(parameter) is None


def caller_supplier(
    context: PlanContext, absence: str | None, rival: Callable[[Parameter, StepDraft], Any]
) -> Supplier:
    """`absence` says why this plan may run with no caller, and `rival` is what else could supply the class."""
    classes = context.callers
    name = " | ".join(map(name_of, classes))

    def key_for(parameter: Parameter, step: StepDraft) -> str | None:
        if not resembles_caller(parameter, context):
            return None
        if set(parameter.parts.types) != set(classes):
            raise BadParameter(
                f"of type {name_of(parameter.annotation)}, which is akin to the caller. Take exactly {name} for the "
                "caller, and check its kind in a step. For anything else, use a class that is unrelated to it."
            )
        if rival(parameter, step) is not None:
            raise BadParameter(
                f"which could be the caller, or the {name} that is loaded or returned by a step. "
                "Give the caller a class of its own."
            )
        if absence and not (parameter.parts.optional or parameter.defaults_to_none):
            raise BadParameter(f"the caller, but {absence}, or take {name} | None.")
        return CALLER

    offers = [Offer(cls, f"the caller {name_of(cls)}", "caller") for cls in classes]
    return Supplier(key_for, all(map(is_record, classes)), lambda _: offers) if classes else Supplier(lambda *_: None)


def _signature(function: Any) -> Signature:
    is_instance = not (inspect.isroutine(function) or isinstance(function, type))
    return signature_of(function.__call__ if is_instance else function)


def _classes(signature: Signature) -> tuple[type, ...]:
    first = signature.parameters[0] if signature.parameters else None
    takes_request = first and (first.annotation in (None, Any, object) or _is_starlettes(first.parts.types))
    if first is None or first.keyword_only or not takes_request:
        raise signature.error(f"authenticates, so it must take Starlette's Request first, {_EXAMPLE}.")
    refusals = (ProblemDetails, *web_refusals())
    kinds = [kind for kind in split(signature.returns).types if not is_subclass(kind, refusals)]
    if not kinds or not all(map(_is_users, kinds)):
        raise signature.error(
            f"authenticates, so its result must be annotated with a class of your own that has an `id`, {_EXAMPLE}."
        )
    if lacking := [cls for cls in kinds if not fits(cls, _HasId)]:
        raise ConfigurationException(
            [f"{location(cls)} is the caller, but declares no `id`. Add a field or a property." for cls in lacking]
        )
    return tuple(kinds)


def _is_starlettes(kinds: Iterable[Any]) -> bool:
    return any(getattr(kind, "__module__", "") == "starlette.requests" for kind in kinds)


def _is_users(kind: Any) -> bool:
    """Whether it is a class that `isinstance` can test for, and that says more than `dict` or `Struct` does."""
    if not isinstance(kind, type) or is_protocol(kind) or is_typeddict(kind):
        return False
    return kind.__module__.partition(".")[0] not in ("builtins", "typing", "abc", "msgspec", "pydantic")
