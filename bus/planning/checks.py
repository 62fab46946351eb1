"""Looking over what discovery found, for the mistakes that would otherwise go unnoticed until production."""

import inspect
from contextlib import suppress
from types import ModuleType

from bus import errors
from bus.codec.annotations import location, name_of, names_in
from bus.codec.records import encoding_problem
from bus.errors import ConfigurationException
from bus.model.declarations import names_of, noted
from bus.planning.application import Application
from bus.planning.builder import plain_records
from bus.planning.conventions import (
    AHEAD,
    PHASES,
    Home,
    functions_of,
    is_handle_name,
    is_handler_home,
    is_marked,
    phase_of,
    signature_in,
    steps_of,
)
from bus.planning.plan import Plan
from bus.planning.signatures import takes_record
from bus.text.spelling import nearest

_STEP_NAMES = (*PHASES, "handle")


def check_names(homes: list[Home], application: Application, mistakes: list[str]) -> None:
    """A misspelt `validate` would simply never run."""
    for home in homes:
        for name, function in functions_of(home):
            if name.startswith("_") or is_marked(function) or noted(function, "endpoints"):
                continue
            with suppress(ConfigurationException):
                if not is_handler_home(home):
                    if is_handle_name(name) and takes_record(signature_in(home, name)):
                        application.warnings.append(
                            f"{location(function)} is not a handler. End the class's name with Handler, "
                            "or mark it @handler; @ignore silences this."
                        )
                elif phase := phase_of(name, home):
                    if phase not in AHEAD:
                        _check_late_result(home, name, application)
                elif not is_handle_name(name) and not _is_called(home, name):
                    _check_name(home, name, application, mistakes)
    for middleware in application.options._middleware:
        if not steps_of(middleware.cls):
            mistakes.append(f"{location(middleware.cls)} is middleware with no steps. Add one of {PHASES}.")


def _is_called(home: Home, name: str) -> bool:
    """`upload` is no misspelt `load` if the code beside it calls it."""
    beside = [inspect.unwrap(function) for other, function in functions_of(home) if other != name]
    return any(name in names_in(function.__code__) for function in beside)


def _check_late_result(home: Home, name: str, application: Application) -> None:
    signature = signature_in(home, name)
    if dropped := plain_records(signature.returned_types()):
        application.warnings.append(
            signature.mistake(f"returns a {dropped[0].__name__}, which is dropped. Put it in OutgoingMessages.")
        )


def _check_name(home: Home, name: str, application: Application, mistakes: list[str]) -> None:
    signature = signature_in(home, name)
    known = application.context.messages | application.catalog.aggregates.keys()
    takes_known = any(kind in known for parameter in signature.parameters for kind in parameter.parts.types)
    in_module = isinstance(home, ModuleType)
    if in_module and name.startswith(tuple(f"{phase.rstrip('_')}_" for phase in PHASES)):
        if takes_known and any(is_handle_name(other) for other, _ in functions_of(home)):
            application.warnings.append(
                signature.mistake("is not a step: in a module a step has no suffix. Rename it, or mark it @ignore.")
            )
        return
    meant = nearest(name.lower(), _STEP_NAMES, 0.8)
    if meant is None and not in_module:
        meant = nearest(name.lower().partition("_")[0], _STEP_NAMES, 0.8)
    if meant and (takes_known or (meant == "handle" and takes_record(signature)) or not in_module):
        mistakes.append(
            signature.mistake(f"would never run. Did you mean `{meant}`? If it is no step, mark it @ignore.")
        )


def check_inheritance(handled: list[tuple[Home, type | None]], application: Application) -> None:
    """A subclass does not replace its parent, so one command would take effect twice."""
    known = set(handled)
    for home, message in dict.fromkeys(handled):
        for parent in getattr(home, "__mro__", ())[1:]:
            if (parent, message) in known:
                application.warnings.append(
                    f"{location(home)} and its parent {parent.__name__} will each handle every {name_of(message)}. "
                    "If only the subclass should, mark the parent @ignore."
                )


def check_verdicts(plan: Plan, warnings: list[str]) -> None:
    """Warn of a step that returns False or a list of complaints: that looks like a refusal, but stops nothing."""
    taken = [key for step in plan.steps for key in step.keys]
    for step in plan.ahead:
        verdicts = (bool, str, list[str]) if step.phase == "validate" else (bool,)
        for output in step.outputs:
            if output not in taken and output.kind[0] in verdicts:
                text = (
                    f"{location(step.function)} returns a {name_of(output.kind[0])}, which stops nothing. "
                    "To refuse the message, return ProblemDetails or HandlerContinuation.STOP."
                )
                warnings += [text] if text not in warnings else []


def check_plans(application: Application, mistakes: list[str]) -> None:
    catalog, warnings = application.catalog, application.warnings
    for plan in application.plans:
        check_verdicts(plan, warnings)
        for cls in plain_records(plan.returned_types):
            is_event = any(cls in aggregate.event_classes for aggregate in catalog.aggregates.values())
            if problem := encoding_problem(cls):
                mistakes.append(f"{location(cls)} cannot be sent: {problem}")
            elif is_event and not plan.plain_values_are_events and not application.router.has_destination(cls):
                warnings.append(
                    f"{plan.location} returns the event {cls.__name__}, but takes no one write aggregate to "
                    "append it to, so it would be published. Take one, or return StartStream."
                )
        if plan.wraps_event and plan.message_type and not application.router.forwards(plan.message_type):
            warnings.append(
                f"{plan.location} takes Event[{plan.message_type.__name__}], but that event is not forwarded "
                "by this service. Call options.forward_events() in `configure`."
            )
    names = [*catalog.names, *(name for cls in application.context.messages for name in names_of(cls))]
    for route in application.config.route:
        if application.class_named(route.message) is None and (meant := nearest(route.message, names, 0.85)):
            warnings.append(f"[[route]] names {route.message!r}, which no class here has. Did you mean {meant!r}?")
    own = [name for name in vars(errors) if name.endswith("Exception")]
    for rule in application.config.on_error:
        name = rule.exception.rpartition(".")[2]
        if name not in (loaded := _exception_names(BaseException)):
            meant = nearest(name, own, 0.8) or nearest(name, loaded, 0.85)
            text = f"[[on_error]] names {rule.exception!r}, which is no exception that is loaded."
            # With no near spelling it may be a real one, from a library that is imported later.
            (mistakes if meant else warnings).append(f"{text} Did you mean {meant!r}?" if meant else text)


def _exception_names(parent: type) -> set[str]:
    return {parent.__name__}.union(*map(_exception_names, type.__subclasses__(parent)))
