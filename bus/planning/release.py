"""Describing a service for the other releases and services that share its schema."""

from bus.codec.strict import attributes_by_key
from bus.model.catalog import Catalog
from bus.model.declarations import names_of
from bus.model.events import Archived
from bus.model.release import KnownAggregate, KnownEvent, KnownMessage, Release
from bus.planning.application import Application
from bus.planning.plan import Plan
from bus.rabbitmq.hosts import broker_of


def release_of(application: Application) -> Release:
    catalog, config = application.catalog, application.config
    messages = [
        KnownMessage(
            [*names_of(cls), *sorted(name for name in catalog.names if catalog.upcasts(name) is cls)],
            sorted(plan.name for plan in plans),
            sorted({member for plan in plans for member in plan.id_members}),
            all(plan.by_id and all(load.required for load in plan.by_id) for plan in plans),
        )
        for cls, plans in application.handlers.items()
    ]
    return Release(
        service=application.config.service.name,
        messages=sorted(messages, key=lambda message: message.names),
        events=sorted(name for name in catalog.names if catalog.class_for(name)),
        shapes=_shapes(application),
        aggregates=_aggregates(application),
        documents={
            kind.name: KnownEvent(cls.__module__, sorted(attributes_by_key(cls)), True)
            for cls, kind in catalog.documents.items()
        },
        projections=dict(sorted(application.shared_readers.items())),
        sagas=sorted({plan.name for plan in application.plans if plan.around}),
        broker=broker_of(config.rabbitmq),
        queues=sorted(listen.queue for listen in config.listen),
        routes=sorted({str(t.destination) for route in config.route for t in application.router.routes(route.message)}),
        broadcasts=sorted([*names_of(cls)] for cls in application.broadcasts),
        subscribed=sorted(application.subscribed),
        exchange=config.rabbitmq.exchange if application.broadcasts else "",
    )


def _shapes(application: Application) -> dict[str, KnownEvent]:
    catalog = application.catalog
    written = {cls for each in catalog.aggregates.values() if each.has_streams for cls in each.event_classes}
    return {
        name: KnownEvent(cls.__module__, sorted(attributes_by_key(cls)), not written.isdisjoint(cls.__mro__))
        for name in sorted(catalog.names)
        if (cls := catalog.class_for(name)) and cls in catalog.events and cls is not Archived
        if not catalog.upcasts(name)
    }


def _of_documents(plan: Plan, catalog: Catalog) -> set[str]:
    members = {load.member for load in plan.documents} | {kind.id_member for kind in catalog.documents.values()}
    return members - {load.member for load in plan.streams}


def _aggregates(application: Application) -> dict[str, KnownAggregate]:
    catalog = application.catalog
    found = {each.name: each for each in catalog.aggregates.values() if each.has_streams}
    members: dict[str, set[str]] = {name: set() for name in found}
    for plan in application.plans:
        # A member that is only called `id` says nothing of what it names.
        if len(names := {load.aggregate.name for load in plan.streams}) == 1:
            members.setdefault(names.pop(), set()).update({*plan.id_members} - {"id"} - _of_documents(plan, catalog))
    return {
        name: KnownAggregate(catalog.stored_names(found[name].event_classes), sorted(members[name]))
        for name in sorted(found)
    }
