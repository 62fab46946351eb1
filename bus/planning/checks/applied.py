"""Which classes something applies as events, and which only look like messages."""

from collections.abc import Sequence
from typing import NamedTuple

from bus.planning.application import Application


class Applied(NamedTuple):
    """The event classes that an aggregate, a projection or a subscription takes."""

    by: type
    events: Sequence[type]


def appliers(application: Application) -> list[Applied]:
    aggregates = application.catalog.aggregates.values()
    return [*(Applied(a.cls, [*a.creators, *a.appliers]) for a in aggregates), *application.each(Applied)]


def is_applied(cls: type, application: Application) -> bool:
    """An `apply` that takes any object says nothing about this class."""
    return any(parent in each.events for each in appliers(application) for parent in cls.__mro__[:-1])


def is_only_message(cls: type, application: Application) -> bool:
    """Whether appending it would store what nobody reads, and send nothing to those who wait for it."""
    router = application.router
    return router.has_destination(cls) and not router.forwards(cls) and not is_applied(cls, application)


def never_sent(cls: type) -> str:
    return (
        f"{cls.__name__} is stored as an event and never sent, though it has a route or a handler and nothing "
        "applies it. Return it in OutgoingMessages; if it is an event, give it an `apply`, or pass it to "
        "options.forward_events."
    )
