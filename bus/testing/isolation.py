"""The user's service, cut off from its own servers and with some of its services replaced."""

from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from msgspec.structs import replace

from bus.codec.annotations import name_of
from bus.codec.lenient import decode_body
from bus.config.loading import load_config
from bus.errors import ConfigurationException, NoRouteException
from bus.model.declarations import names_of
from bus.model.envelope import Envelope
from bus.model.unit import REROUTE, UnitOfWork
from bus.planning.application import Application
from bus.runtime.client import Bus

B = TypeVar("B", bound=Bus)


def isolated_bus(
    cls: type[B], path: str | PathLike[str], services: Mapping[Any, object], url: str | None, schema: str
) -> B:
    """Neither URL of the file or of the environment survives, so no test can reach a real server."""
    config = load_config(Path(path))
    # With no broker, a message for an exchange would wait in the outbox. A queue that nobody reads takes it.
    routes = [replace(r, queue=r.queue or f"(exchange {r.exchange})", exchange=None) for r in config.route]
    bus = cls(
        replace(
            config,
            postgres=replace(config.postgres, url=url, schema=schema, migrate=True, pgbouncer=None),
            rabbitmq=replace(config.rabbitmq, url=None),
            route=tuple(routes),
        )
    )
    providers = bus._application.context.providers
    for kind, value in services.items():
        if kind not in providers:
            raise ConfigurationException(
                f"There is no service {name_of(kind)} to replace. Use the type that options.provide() was given."
            )
        # Wrapped, so that a stand-in which is a context manager, as every MagicMock is, is not entered.
        providers[kind]._factory, providers[kind].arguments = partial(nullcontext, value), {}
    return bus


def sent_in(unit: UnitOfWork) -> list[tuple[Envelope, bool]]:
    """Each message once, however many routes it has, and whether it is scheduled. Retries and replies are left out."""
    own = [m for m in unit.messages if m.subscriber is None and m.destination.kind != "reply"]
    return list({message.envelope.message_id: (message.envelope, message.scheduled) for message in own}.values())


def unrouted_in(unit: UnitOfWork) -> list[Exception]:
    return [NoRouteException(letter.error) for letter in unit.dead_letters if letter.subscriber == REROUTE]


def decoded(application: Application, envelope: Envelope) -> Any:
    """From its bytes, so that a test sees what the receiver would."""
    name = envelope.message_type
    # The router has met every class that was sent, also one that no scanned module names.
    met = [cls for cls, targets in application.router._targets.items() if targets and names_of(cls)[0] == name]
    cls: Any = application.message_named(name) or next(iter(met), Any)
    return decode_body(cls, envelope.body, max_depth=application.config.limits.nesting)
