"""The user's service, cut off from its own servers and with some of its services replaced."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from msgspec.structs import replace

from bus.codec.annotations import name_of
from bus.codec.lenient import decode_body
from bus.config.loading import load_config
from bus.config.settings import Config, Listen, Route
from bus.errors import ConfigurationException, NoRouteException
from bus.model.declarations import names_of
from bus.model.envelope import Envelope
from bus.model.topics import matches
from bus.model.unit import REROUTE, UnitOfWork
from bus.planning.application import Application
from bus.runtime.client import Bus
from bus.senders.payload import payload_of

B = TypeVar("B", bound=Bus)


def isolated_buses(
    cls: type[B], paths: Sequence[str | PathLike[str]], services: Mapping[Any, object], url: str | None, schema: str
) -> list[B]:
    """Neither URL of the file or of the environment survives, so no test can reach a real server."""
    configs = [load_config(Path(path)) for path in paths]
    names = [config.service.name for config in configs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ConfigurationException(f"Two of the services are called {twice[0]!r}. Give each its own service.name.")
    listens = [listen for config in configs for listen in config.listen]
    buses = [cls(_isolated(config, listens, url, schema)) for config in configs]
    for kind, value in services.items():
        if not (providers := [found for bus in buses if (found := bus._application.context.providers.get(kind))]):
            raise ConfigurationException(
                f"There is no service {name_of(kind)} to replace. Use the type that options.provide() was given."
            )
        for provider in providers:
            # Wrapped, so that a stand-in which is a context manager, as every MagicMock is, is not entered.
            provider._factory, provider.arguments = partial(nullcontext, value), {}
    return buses


def checked_caller(application: Application, caller: object) -> object:
    """A stand-in that the service could never be given would make a test pass for nothing."""
    classes = application.context.callers
    if caller is not None and not isinstance(caller, classes):
        wanted = f"Give it {' or '.join(map(name_of, classes))}" if classes else "Call options.authenticate first"
        raise ConfigurationException(f"This service's caller cannot be {name_of(type(caller))}. {wanted}.")
    return caller


def _isolated(config: Config, listens: list[Listen], url: str | None, schema: str) -> Config:
    routes = [
        replace(route, queue=queue, exchange=None) for route in config.route for queue in _reached(route, listens)
    ]
    return replace(
        config,
        postgres=replace(config.postgres, url=url, schema=schema, migrate=True, pgbouncer=None),
        rabbitmq=replace(config.rabbitmq, url=None),
        route=tuple(routes),
    )


def _reached(route: Route, listens: list[Listen]) -> list[str]:
    """The queues that RabbitMQ would put a route's messages in. An exchange of unknown type counts as a topic."""
    if route.queue:
        return [route.queue]

    def lets_through(key: str) -> bool:
        if route.exchange_type == "direct":
            return key == route.routing_key
        return route.exchange_type in ("fanout", "headers") or matches(key, route.routing_key)

    bound = [each for each in listens if each.exchange == route.exchange and any(map(lets_through, each.routing_keys))]
    # With no broker, a message for an exchange would wait in the outbox. A queue that nobody reads takes it.
    return [listen.queue for listen in bound] or [f"(exchange {route.exchange})"]


def sent_in(unit: UnitOfWork) -> list[tuple[Envelope, bool]]:
    """Each message once, however many routes it has, and whether it is scheduled. Retries and replies are left out."""
    own = [m for m in unit.messages if (m.subscriber is None or m.owner) and m.destination.kind != "reply"]
    return list({message.envelope.message_id: (message.envelope, message.scheduled) for message in own}.values())


def unrouted_in(unit: UnitOfWork) -> list[Exception]:
    return [NoRouteException(letter.error) for letter in unit.dead_letters if letter.subscriber == REROUTE]


def decoded(applications: Sequence[Application], envelope: Envelope) -> Any:
    """From its bytes, so that a test sees what the receiver would."""
    name = envelope.message_type
    # The router has met every class that was sent, also one that no scanned module names.
    met = [cls for each in applications for cls, targets in each.router._targets.items() if targets]
    handled = [each.message_named(name) for each in applications]
    cls: Any = next(filter(None, [*handled, *(cls for cls in met if names_of(cls)[0] == name)]), Any)
    limits = applications[0].config.limits
    return decode_body(cls, payload_of(envelope, limits.body_size).body, max_depth=limits.nesting)
