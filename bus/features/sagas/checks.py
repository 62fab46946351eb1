"""The mistakes that a saga can have, found at start-up."""

from contextlib import suppress
from typing import Any, Self

from bus.codec.annotations import is_subclass, location
from bus.errors import ConfigurationException
from bus.features.sagas.declare import ROLES, Completed, Timeout
from bus.features.sagas.definition import Saga
from bus.model.declarations import noted
from bus.model.events import event_types
from bus.planning.application import Application
from bus.planning.conventions import AHEAD, functions_of, is_marked, phase_of, signature_in, steps_of
from bus.planning.signatures import Signature, takes_record
from bus.text.spelling import nearest


def check_methods(saga: Saga, mistakes: list[str]) -> None:
    cls = saga.kind.cls
    if not any(name.partition("_")[0] == "start" for name, _ in functions_of(cls)):
        mistakes.append(f"{location(cls)} is a saga that nothing starts. Give it a @classmethod `start`.")
    for name, function in functions_of(cls):
        word = name.partition("_")[0]
        if is_marked(function) or noted(function, "endpoints"):
            mistakes.append(
                f"{location(function)} is a saga's method, so it cannot be a handler or an endpoint of its own. "
                "Remove the decorator. An endpoint elsewhere can invoke the message."
            )
        elif word and word not in ROLES and not phase_of(name, cls) and (meant := nearest(word.lower(), ROLES, 0.75)):
            with suppress(ConfigurationException):
                if takes_record(signature := signature_in(cls, name)) and not _is_called(cls, name):
                    mistakes.append(signature.mistake(f"would never run. Did you mean `{meant}`? If not, use @ignore."))
    only_start = [message for message, entrance in saga.entrances.items() if [*entrance.methods] == ["start"]]
    for phase, name in steps_of(cls):
        with suppress(ConfigurationException):
            step = signature_in(cls, name)
            taken = [kind for parameter in step.parameters for kind, _ in event_types(parameter.annotation)]
            if phase in AHEAD and step.needs_instance and (missed := [m for m in only_start if m in taken]):
                text = f"would not run for {missed[0].__name__}, since `start` has made no instance by then."
                mistakes.append(step.mistake(f"{text} Make it a @classmethod or a @staticmethod."))


def _is_called(cls: type, name: str) -> bool:
    functions = (getattr(function, "__func__", function) for _, function in functions_of(cls))
    return any(name in function.__code__.co_names for function in functions)


def check_saga(saga: Saga, application: Application, mistakes: list[str]) -> None:
    for entrance in saga.entrances.values():
        for role, plan in entrance.plans.items():
            method = plan.handle.signature
            if role == "start" and not any(_may_be_state(kind, saga) for kind in method.returned_types()):
                mistakes.append(method.mistake(f"returns no {saga.name}, so it starts nothing. Return the instance."))
            for each in plan.with_compensations if role == "late" else ():
                if Timeout in each.returned_types:
                    text = "returns a Timeout, which a completed saga cannot have. Use Outgoing."
                    mistakes.append(each.handle.signature.mistake(text))
            if role == "start" and entrance.member is None and saga.kind.id_field is None:
                application.warnings.append(_nameless(method, entrance.message_name, saga))


def _may_be_state(kind: Any, saga: Saga) -> bool:
    return kind is Self or not isinstance(kind, type) or kind is Any or is_subclass(saga.kind.cls, kind)


def _nameless(method: Signature, message: str, saga: Saga) -> str:
    return method.mistake(
        f"has only a header for the new instance's id: neither {message} nor {saga.name} has `{saga.by}`. "
        "Add that member, or correct `by`."
    )


def check_outsiders(application: Application, mistakes: list[str]) -> None:
    """Call it before the sagas' own plans are added."""
    for plan in (each for own in application.plans for each in own.with_compensations):
        for kind in {Timeout, Completed}.intersection(plan.returned_types):
            mistakes.append(f"{plan.location} {only_for_sagas(kind)}")


def only_for_sagas(kind: type) -> str:
    fix = "To send a message later, return Outgoing(message, delay=...)." if kind is Timeout else "Remove it."
    return f"returns {kind.__name__}, which only a saga may. {fix}"
