"""Describing a service for the other releases and services that share its schema."""

from bus.model.declarations import names_of
from bus.model.release import KnownMessage, Release
from bus.planning.application import Application


def release_of(application: Application) -> Release:
    catalog = application.catalog
    messages = [
        KnownMessage(
            [*names_of(cls), *sorted(name for name in catalog.names if catalog.upcasts(name) is cls)],
            sorted(plan.name for plan in plans),
            sorted({member for plan in plans for member in plan.id_members}),
        )
        for cls, plans in application.handlers.items()
    ]
    return Release(
        service=application.config.service.name,
        messages=sorted(messages, key=lambda message: message.names),
        events=sorted(name for name in catalog.names if catalog.class_for(name)),
    )
