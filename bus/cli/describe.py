"""`bus describe`: what the service does, read from its code and its configuration."""

from pathlib import Path

import click
from msgspec import Struct

from bus.cli.asyncapi import document
from bus.cli.connecting import discovered
from bus.cli.mermaid import flowchart
from bus.cli.options import common_options, configured
from bus.cli.printing import destination_text, plain, print_json, say, show, show_section, table
from bus.features.projections.declare import Projection
from bus.features.recurring.declare import Recurring
from bus.features.sagas.description import SagaDescription, describe_sagas
from bus.http.endpoints import plan_endpoints
from bus.model.declarations import names_of
from bus.planning.application import Application
from bus.planning.description import (
    BindingDescription,
    HandlerDescription,
    PolicyDescription,
    RouteDescription,
    describe_bindings,
    describe_handler,
    describe_policies,
    describe_routes,
)


class ProjectionDescription(Struct):
    name: str
    kind: str
    lifecycle: str
    events: list[str]


class DocumentDescription(Struct):
    name: str
    indexes: list[str]


class RecurringDescription(Struct):
    message: str
    schedule: str
    zone: str
    missed: str


class Description(Struct):
    service: str
    listens: list[str]
    handlers: list[HandlerDescription]
    endpoints: list[HandlerDescription]
    routes: list[RouteDescription]
    policies: list[PolicyDescription]
    projections: list[ProjectionDescription]
    warnings: list[str]
    bindings: list[BindingDescription]
    documents: list[DocumentDescription]
    sagas: list[SagaDescription]
    recurring: list[RecurringDescription]


@click.command()
@click.option("--mermaid", is_flag=True, help="Print the flow of messages as a Mermaid flowchart.")
@click.option("--asyncapi", is_flag=True, help="Print the contracts as an AsyncAPI 3.0 document.")
@common_options
def describe(mermaid: bool, asyncapi: bool, path: Path, as_json: bool) -> None:
    """Show the handlers' steps, the routes and the policies.

    It needs no server.
    """
    if mermaid and (asyncapi or as_json):
        raise click.UsageError("Give one of --mermaid, --asyncapi and --json.")
    application = discovered(configured(path))._application
    description = _description(application)
    if mermaid:
        say(flowchart(application, description.handlers, description.endpoints))
    elif asyncapi:
        print_json(document(application))
    elif as_json:
        print_json(description)
    else:
        _show(description)


def _description(application: Application) -> Description:
    endpoints = plan_endpoints(application)
    return Description(
        application.config.service.name,
        [listen.queue for listen in application.listens],
        [describe_handler(application, plan) for plan in application.plans],
        [describe_handler(application, endpoint.plan) for endpoint in endpoints],
        describe_routes(application),
        describe_policies(application),
        [
            ProjectionDescription(p.name, p.kind, p.lifecycle.name.lower(), [names_of(e)[0] for e in p.event_classes])
            for p in application.each(Projection)
        ],
        application.warnings,
        describe_bindings(application),
        [DocumentDescription(d.name, list(map(str, d.indexes))) for d in application.catalog.documents.values()],
        describe_sagas(application),
        [
            RecurringDescription(r.name, r.timetable.text, r.timetable.zone.key, r.missed)
            for r in application.each(Recurring)
        ],
    )


def _show(description: Description) -> None:
    listens = f", listening to {', '.join(description.listens)}" if description.listens else ""
    show(plain(description.service, "bold") + plain(listens))
    for handler in description.handlers:
        _show_handler(str(handler.message), handler.name, handler)
    for endpoint in description.endpoints:
        _show_handler(endpoint.name, endpoint.message or "no body", endpoint)
    sagas = [
        (s.name, s.by, *(", ".join(n) or None for n in (s.started_by, s.handles, s.late))) for s in description.sagas
    ]
    show_section(["Saga", "By", "Started by", "Handles", "When late"], sagas)
    routes = [
        (r.message, destination_text(r.destination) + ", in camelCase" * r.camel_case) for r in description.routes
    ]
    show_section(["Message", "Routed to"], routes)
    bindings = [(b.queue, b.exchange, ", ".join(key or '""' for key in b.routing_keys)) for b in description.bindings]
    show_section(["Queue", "Bound to", "Routing keys"], bindings)
    recurring = [(r.message, r.schedule, r.zone, r.missed) for r in description.recurring]
    show_section(["Recurring", "Schedule", "Zone", "Missed"], recurring)
    projections = [(f"{p.kind} {p.name}", p.lifecycle, ", ".join(p.events)) for p in description.projections]
    show_section(["Read side", "Lifecycle", "Events"], projections)
    show_section(["Document", "Indexes"], [(d.name, ", ".join(d.indexes) or None) for d in description.documents])
    policies = [(p.exception, str(p) + " (default)" * p.default) for p in description.policies]
    show_section(["On error", "Policy"], policies)
    show_section(["Warnings"], [[plain(warning, "yellow")] for warning in description.warnings])


def _show_handler(title: str, subtitle: str, handler: HandlerDescription) -> None:
    rows = [("loads", str(load)) for load in handler.loads]
    for number, step in enumerate(handler.steps, 1):
        gives = f" -> {', '.join(step.gives)}" if step.gives else ""
        rows.append((f"{number}. {step.phase}", step.name + gives + " (in a thread)" * step.blocking))
    if handler.holds_transaction:
        rows.append(("holds", "a transaction, from the load to the commit"))
    if handler.sends:
        rows.append(("sends", ", ".join(handler.sends)))
    rows += [("throttle", handler.throttle)] if handler.throttle else []
    rows += [("on error", f"{policy.exception}: {policy}") for policy in handler.policies]
    heading = plain(title, "bold") + plain(f"  {subtitle}") + plain(f"  {handler.location}", "dim")
    show("", heading, table(["", ""], [(plain(f"  {label:<12}", "cyan"), text) for label, text in rows]))
