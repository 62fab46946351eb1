"""Finding a service's handlers, endpoints, aggregates and events, and reporting all mistakes together."""

import dataclasses
import inspect
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from types import ModuleType
from typing import Any, NamedTuple

from bus.codec.annotations import location, name_of
from bus.codec.records import encoding_problem, is_record
from bus.codec.shapes import fold_name
from bus.config.settings import Config
from bus.errors import ConfigurationException, collecting
from bus.model.aggregates import looks_like_aggregate
from bus.model.catalog import Catalog
from bus.model.declarations import names_of, noted
from bus.model.documents import is_document
from bus.model.events import event_types
from bus.model.options import Options
from bus.model.results import Events
from bus.model.tags import tagged_fields
from bus.planning.application import Application
from bus.planning.builder import build_plan, is_ours, plain_records, with_guessed_lanes
from bus.planning.caller import caller_classes, plan_caller
from bus.planning.checks.names import check_names, check_steps_are_used
from bus.planning.checks.results import check_plans
from bus.planning.checks.service import check_inheritance, check_service
from bus.planning.conventions import (
    DeclaredEndpoint,
    Home,
    asked_in,
    functions_of,
    is_handle_name,
    is_handler_home,
    is_marked,
    signature_in,
)
from bus.planning.loads import marker_of
from bus.planning.plan import Plan
from bus.planning.protocols import is_protocol
from bus.planning.scan import scan
from bus.planning.signatures import Signature, takes_record
from bus.planning.stream_ids import Source
from bus.planning.suppliers import PlanContext, StateSupplier, link_providers
from bus.text.tracebacks import describe


class Candidate(NamedTuple):
    home: Home
    signature: Signature
    source: Source
    name: str | None = None
    register: Callable[[Application, Plan], None] = Application.add_plan


HandlerFinder = Callable[[Sequence[type], Catalog, list[str]], Iterable[Candidate]]
"""Finds handlers in the classes that the modules define and a feature has marked. It adds to the list of mistakes."""

Finder = Callable[[Application, list[Any], list[str]], None]
"""A feature's part in discovery. It gets the classes and functions of the modules, and the list of mistakes."""


def discover(
    config: Config,
    per_process: set[type],
    result_types: Mapping[type, bool],
    suppliers: Sequence[StateSupplier],
    finders: Sequence[Finder],
    handler_finders: Sequence[HandlerFinder],
) -> Application:
    mistakes: list[str] = []
    modules = scan(config, mistakes)
    options = _configure(modules, mistakes)
    providers = link_providers(options._provided, per_process, mistakes)
    catalog, classes = Catalog(), [cls for module in modules for cls in _classes_defined_in(module)]
    homes: list[Home] = [*modules, *(cls for cls in classes if not noted(cls, "feature"))]
    found = [each for home in homes for each in _entry_points(home, mistakes)]
    claimed = [cls for cls in classes if noted(cls, "feature")]
    found += [each for find in handler_finders for each in find(claimed, catalog, mistakes)]
    candidates = [each for each in found if isinstance(each, Candidate)]
    messages = {c.source.message_type for c in candidates if c.source.message_type}
    members = _members(modules)
    records = [member for member in members if is_record(member) and not is_ours(member)]
    serving = dict.fromkeys([*(each.home for each in found), *(each.cls for each in options._middleware)])
    asked = [kind for home in serving for kind in asked_in(home)]
    context = PlanContext(
        config.service.name, catalog, providers, per_process, messages, result_types, suppliers, records, asked
    )
    context = dataclasses.replace(context, callers=caller_classes(options._authentication, mistakes))
    application = Application(config, options, context)
    application.caller = plan_caller(options._authentication, context, mistakes)
    application.declared += [each for each in found if isinstance(each, DeclaredEndpoint)]

    planned = {}
    for name, each in zip(_names(candidates), candidates, strict=True):
        with collecting(mistakes):
            planned[build_plan(name, each.signature, each.home, each.source, options._middleware, context)] = each
    with_compensations = [each for plan in planned for each in plan.with_compensations]
    _learn_events(application, members, with_compensations, mistakes)
    for plan, each in planned.items():
        with collecting(mistakes):
            plan = plan if each.name else _with_namesakes(plan, planned, catalog)
            each.register(application, with_guessed_lanes(plan, each.source, catalog))
    for find in finders:
        find(application, members, mistakes)
    check_names(homes, serving, application, mistakes)
    check_inheritance([(c.home, c.source.message_type) for c in candidates], application)
    check_service(application, mistakes)
    if not mistakes:
        check_plans([each for plan in application.plans for each in plan.with_compensations], application)
        check_steps_are_used([c.home for c in candidates], application)
    if mistakes:
        raise ConfigurationException(mistakes)
    return application


def _configure(modules: list[ModuleType], mistakes: list[str]) -> Options:
    options = Options()
    for module in modules:
        if (configure := dict(functions_of(module)).get("configure")) is None:
            continue
        try:
            parameters = signature_in(module, "configure").parameters
            if len(parameters) != 1 or parameters[0].annotation not in (Options, None):
                continue
            if inspect.iscoroutinefunction(configure):
                mistakes.append(f"{location(configure)} is async. Make it a plain def; its factories may be async.")
            else:
                configure(options)
        except Exception as error:
            mistakes.append(f"{location(configure)} failed: {describe(error)}")
    return options


def _classes_defined_in(module: ModuleType) -> list[type]:
    classes = dict.fromkeys(c for c in vars(module).values() if inspect.isclass(c))
    own = [cls for cls in classes if cls.__module__ == module.__name__]
    return [cls for cls in own if not noted(cls, "ignore")]


def _entry_points(home: Home, mistakes: list[str]) -> Iterator[Candidate | DeclaredEndpoint]:
    if inspect.isabstract(home) or getattr(home, "_is_protocol", False):
        return
    for function, name in {function: name for name, function in functions_of(home)}.items():
        yield from (DeclaredEndpoint(home, name, *route) for route in noted(function, "endpoints", ()))
    seen = set()
    for name, function in functions_of(home):
        marked = is_marked(function)
        if function in seen or not (marked or (is_handle_name(name) and is_handler_home(home))):
            continue
        seen.add(function)
        with collecting(mistakes):
            signature = signature_in(home, name)
            takes_message = takes_record(signature) and not marker_of(signature.parameters[0])
            if noted(function, "endpoints") and not marked and not takes_message:
                continue  # An HTTP endpoint with no body is no message handler.
            for message, wrapped in message_types(signature):
                yield Candidate(home, signature, Source(message, wrapped))


def message_types(signature: Signature) -> list[tuple[type, bool]]:
    if not signature.parameters or signature.parameters[0].annotation is None:
        raise signature.error(
            "does not say which message it handles. Annotate its first parameter with the message's "
            "class, or mark it @ignore if it is no handler."
        )
    accepted = event_types(signature.parameters[0].annotation)
    for message, _ in accepted:
        if is_protocol(message):
            raise signature.error(
                f"takes the Protocol {name_of(message)} first, which names no message. Take a union of the "
                "messages, or make it a step of middleware, which serves every message that fits."
            )
        if not is_record(message):
            raise signature.error(
                f"takes a {name_of(message)} first. Make the message a msgspec.Struct or a dataclass, "
                "or mark the function @ignore if it is no handler."
            )
        if problem := encoding_problem(message):
            raise ConfigurationException(f"{location(message)} cannot be a message: {problem}")
    return accepted


def _names(candidates: list[Candidate]) -> list[str]:
    """Names that survive moving a handler to another package, unless two for one message would be the same."""

    def name(candidate: Candidate, *, qualified: bool) -> str:
        home, function = candidate.home, candidate.signature.function
        if given := candidate.name or noted(function, "handler"):
            return str(given)
        if isinstance(home, ModuleType):
            return f"{home.__name__ if qualified else home.__name__.rpartition('.')[2]}.{function.__name__}"
        owner = noted(home, "handler") or (f"{home.__module__}." if qualified else "") + home.__name__
        return owner if function.__name__ == "handle" else f"{owner}.{function.__name__}"

    short = [(name(c, qualified=False), c.source.message_type) for c in candidates]
    uses = Counter(short)
    return [name(c, qualified=uses[key] > 1) for c, key in zip(candidates, short, strict=True)]


def _with_namesakes(plan: Plan, plans: Iterable[Plan], catalog: Catalog) -> Plan:
    """orders/create.py and invoices/create.py both have a `create.handle`."""
    others = [p.message_type for p in plans if p.name == plan.name and p.handle.function != plan.handle.function]
    names = {fold_name(name) for other in others if other for name in names_of(other)}
    if names:
        names |= {fold_name(old) for old in catalog.names if (newer := catalog.upcasts(old)) and newer in others}
    return dataclasses.replace(plan, namesakes=frozenset(names)) if names else plan


def _learn_events(application: Application, members: list[Any], plans: Iterable[Plan], mistakes: list[str]) -> None:
    catalog, messages, router = application.catalog, application.context.messages, application.router

    def is_message(cls: type) -> bool:
        is_tagged_event = router.forwards(cls) and any(tagged_fields(cls))
        return (cls in messages or router.has_destination(cls)) and not is_tagged_event

    classes = [m for m in members if inspect.isclass(m) and not is_ours(m)]
    for cls in filter(is_document, classes):
        with collecting(mistakes):
            catalog.document(cls)
    # A projection's `apply` methods, and those that it inherits, would make it look like an aggregate.
    claimed = {parent for cls in classes if noted(cls, "feature") for parent in cls.__mro__}
    classes = [cls for cls in classes if cls not in claimed and not is_document(cls)]
    for cls in classes:
        with suppress(NameError), collecting(mistakes if is_record(cls) or noted(cls, "snapshot") else []):
            if not noted(cls, "ignore") and not is_handler_home(cls) and looks_like_aggregate(cls):
                catalog.aggregate(cls)
    for member in members:
        if noted(member, "upcaster") is not None:
            with collecting(mistakes):
                catalog.add_upcaster(member, is_message)
    for plan in plans:
        are_events = plan.plain_values_are_events and Events not in plan.returned_types
        appended = [c for c in plain_records(plan.returned_types) if are_events and c not in catalog.aggregates]
        appended = [cls for cls in appended if not is_document(cls)]
        for cls in [*appended, *([plan.message_type] if plan.wraps_event and plan.message_type else [])]:
            with collecting(mistakes):
                catalog.add_event(cls)

    records = [cls for cls in classes if is_record(cls) and cls not in catalog.aggregates]
    others = Counter(name for cls in records if cls not in messages for name in names_of(cls))
    for cls in records:
        # A message and an event may share a name, and then the stored name means the event.
        if cls not in messages or not others[names_of(cls)[0]]:
            catalog.add_nearby(cls)
    for cls in records:
        # Tags must be known before the first query, even those of an event that nothing applies.
        with suppress(NameError), collecting(mistakes):
            if cls not in messages and catalog.class_for(names_of(cls)[0]) is cls and any(tagged_fields(cls)):
                catalog.add_event(cls)


def _members(modules: list[ModuleType]) -> list[Any]:
    """The classes and functions that the modules define or import, also by way of `import events`."""
    imported = [m for module in modules for m in vars(module).values() if isinstance(m, ModuleType) and _is_users(m)]
    members = [m for module in (*modules, *imported) for m in vars(module).values()]
    return list(dict.fromkeys(m for m in members if inspect.isclass(m) or inspect.isfunction(m)))


def _is_users(module: ModuleType) -> bool:
    package = module.__name__.partition(".")[0]
    return package not in (*sys.stdlib_module_names, "bus", "msgspec", "pydantic", "asyncpg")
