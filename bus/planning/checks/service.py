"""Checks of the service as a whole: its classes, its routes and its error policies."""

from collections.abc import Iterator
from contextlib import suppress

from bus import errors
from bus.codec.annotations import location, name_of, split
from bus.codec.records import encoding_problem, fields_of
from bus.config.checks import amqp_name
from bus.config.settings import Service
from bus.model.declarations import is_broadcast, names_of, noted
from bus.model.markers import Identity, NaturalKey, Tag
from bus.model.policies import repeat_mistake
from bus.planning.application import Application
from bus.planning.builder import plain_records
from bus.planning.checks.applied import appliers, is_only_message, never_sent
from bus.planning.conventions import Home
from bus.planning.protocols import fits, is_protocol
from bus.text.spelling import nearest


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


def _missed_subclasses(application: Application) -> Iterator[str]:
    """A message is handled by its own name, so a handler for its parent never sees it."""
    for cls in dict.fromkeys(application.context.records):
        for parent in () if noted(cls, "ignore") or application.handlers.get(cls) else cls.__mro__[1:]:
            for plan in application.handlers.get(parent, ()):
                yield (
                    f"{plan.location} takes {parent.__name__}, and never gets its subclass {cls.__name__}. Take "
                    f"{parent.__name__} | {cls.__name__}; if that is as meant, mark {cls.__name__} @ignore."
                )


def _missed_events(application: Application) -> Iterator[str]:
    for owner, events in appliers(application):
        for protocol in filter(is_protocol, events):
            fitting = [cls for cls in application.context.records if cls is not owner and fits(cls, protocol)]
            if missed := [cls for cls in fitting if not any(parent in events for parent in cls.__mro__)]:
                yield (
                    f"{location(owner)} applies the Protocol {name_of(protocol)}, but events are matched by class, "
                    f"so it never gets {missed[0].__name__}. Take a union of the event classes."
                )


def _uncalled_markers(application: Application) -> Iterator[str]:
    for cls in dict.fromkeys([*application.context.records, *application.catalog.aggregates]):
        with suppress(NameError):
            for name, annotation in fields_of(cls).items():
                for marker in (Identity, NaturalKey, Tag):
                    if any(each is marker for each in split(annotation).markers):
                        called = 'Tag("name")' if marker is Tag else f"{marker.__name__}()"
                        yield f"{location(cls)}.{name} has {marker.__name__}, which marks nothing. Write {called}."


def _check_broadcasts(application: Application, mistakes: list[str]) -> None:
    config, queue = application.config, application.broadcast_queue
    for cls in application.broadcasts:
        if problem := encoding_problem(cls):
            mistakes.append(f"{location(cls)} cannot be broadcast: {problem}")
    if not application.subscribed:
        return
    if config.rabbitmq.url and (mistake := amqp_name(queue)):
        mistakes.append(f"The queue for broadcasts {mistake}. It is named after service.name, so change that.")
    if any(listen.queue == queue for listen in config.listen):
        mistakes.append(f"[[listen]] names {queue!r}, which is this service's queue for broadcasts. Remove the entry.")
    if config.service.name == Service().name:
        application.warnings.append(
            "This service handles broadcasts but has no name. Two such services would share one queue, and each "
            "get only some of the messages. Set service.name."
        )


def check_service(application: Application, mistakes: list[str]) -> None:
    catalog, warnings = application.catalog, application.warnings
    warnings += [*_missed_subclasses(application), *_missed_events(application), *_uncalled_markers(application)]
    _check_broadcasts(application, mistakes)
    # For the appends that cannot be read from the source.
    storable = filter(None, map(catalog.class_for, catalog.names))
    catalog.doubts = {cls: never_sent(cls) for cls in storable if is_only_message(cls, application)}
    for plan in (each for own in application.plans for each in own.with_compensations):
        for cls in plain_records(plan.returned_types):
            if problem := encoding_problem(cls):
                mistakes.append(f"{location(cls)} cannot be sent: {problem}")
        event = plan.message_type if plan.wraps_event else None
        if event and not application.router.forwards(event) and not is_broadcast(event):
            warnings.append(
                f"{plan.location} takes Event[{event.__name__}], but that event is not forwarded "
                "by this service. Call options.forward_events() in `configure`."
            )
    names = [*catalog.names, *(name for cls in application.context.messages for name in names_of(cls))]
    for route in application.config.route:
        if application.class_named(route.message) is None and (meant := nearest(route.message, names, 0.85)):
            warnings.append(f"[[route]] names {route.message!r}, which no class here has. Did you mean {meant!r}?")
    own = [name for name in vars(errors) if name.endswith("Exception")]
    for rule in application.config.on_error:
        if mistake := repeat_mistake(rule.then, rule.schedule):
            mistakes.append(f"[[on_error]] for {rule.exception!r} {mistake}")
        name = rule.exception.rpartition(".")[2]
        if name not in (loaded := _exception_names(BaseException)):
            meant = nearest(name, own, 0.8) or nearest(name, loaded, 0.85)
            text = f"[[on_error]] names {rule.exception!r}, which is no exception that is loaded."
            # With no near spelling it may be a real one, from a library that is imported later.
            (mistakes if meant else warnings).append(f"{text} Did you mean {meant!r}?" if meant else text)


def _exception_names(parent: type) -> set[str]:
    return {parent.__name__}.union(*map(_exception_names, type.__subclasses__(parent)))
