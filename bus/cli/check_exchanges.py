"""The part of `bus check` that looks at exchanges, bindings and subscriptions."""

from collections.abc import AsyncIterator, Iterator
from typing import Literal

from bus.errors import ConfigurationException
from bus.planning.application import Application
from bus.rabbitmq.exchanges import Exchanges, ensure_exchange, look_at_exchange
from bus.rabbitmq.hosts import connected
from bus.rabbitmq.queues import look_at

Finding = tuple[Literal["ok", "warning", "error"], str]


async def exchange_findings(application: Application) -> AsyncIterator[Finding]:
    config, settings = application.config, application.config.rabbitmq
    bound = [listen for listen in application.listens if listen.exchange]
    types = Exchanges(settings, config.route).types
    if application.broadcasts or any(listen.exchange == settings.exchange for listen in bound):
        types[settings.exchange] = "topic"
    listened = [listen.exchange for listen in bound if listen.exchange]
    names = dict.fromkeys([*types, *listened, *(route.exchange for route in config.route if route.exchange)])
    if not names:
        return
    async with connected(settings, "check") as connection:
        for name in names:
            found = await look_at_exchange(connection, name)
            if found == "hidden":
                yield "ok", f"The user may not look at the exchange {name}, so it is taken to exist."
            elif found == "found" and name in types:
                try:
                    # AMQP cannot ask for a type. Declaring what exists changes nothing, and fails on another type.
                    await ensure_exchange(connection, name, types[name])
                except ConfigurationException as error:
                    yield "error", str(error)
            elif found == "missing" and name in types:
                yield "ok", f"The exchange {name} is missing, and the bus declares it."
            elif found == "missing" and name in listened:
                yield "error", f"The exchange {name} is missing, so no queue can be bound to it. Declare it."
            elif found == "missing":
                yield "warning", f"The exchange {name} is missing, so its messages wait in the outbox."
        for listen in bound:
            binding = f"to the exchange {listen.exchange} with {', '.join(map(repr, listen.routing_keys))}"
            if await look_at(connection, listen.queue) == "missing":
                yield "ok", f"The queue {listen.queue} gets nothing until a worker or `bus migrate` binds it {binding}."
            else:
                yield "ok", f"Workers keep the queue {listen.queue} bound {binding}."


def subscription_findings(application: Application, stored: dict[str, bool]) -> Iterator[Finding]:
    own = {name for name, is_current in stored.items() if is_current}
    if new := sorted(application.subscribed.keys() - own):
        yield "ok", f"A worker or `bus migrate` will subscribe to {', '.join(new)}."
    if others := sorted(own - application.subscribed.keys()):
        yield "ok", f"Only another release handles {', '.join(others)}. Once none does, workers unsubscribe."
