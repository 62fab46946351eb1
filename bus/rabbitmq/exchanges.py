"""Declaring exchanges, and binding queues to them."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any, Literal

from bus.config.settings import Listen, RabbitMQ, Route
from bus.errors import BusException, ConfigurationException, UnavailableException
from bus.model.envelope import Destination
from bus.rabbitmq.connection import ACCESS_REFUSED, NOT_FOUND, PRECONDITION_FAILED, BrokerConnection
from bus.rabbitmq.frames.tap import TappedChannel
from bus.rabbitmq.hosts import has_several_hosts
from bus.rabbitmq.queues import Found, ensure_queue

REBIND = 5.0
"""Seconds between a worker's renewals of its bindings. AMQP tells nobody that an exchange or a binding was deleted."""


class Exchanges:
    """What a service's configuration says about the exchanges that it publishes to."""

    def __init__(self, settings: RabbitMQ, routes: Sequence[Route] = ()) -> None:
        self._broadcast = settings.exchange
        self._routes = {(route.exchange, route.routing_key): route for route in routes if route.exchange}
        self.types: dict[str, str] = {r.exchange: r.exchange_type for r in routes if r.exchange and r.exchange_type}
        """Of those that routes ask to have declared."""

    def is_broadcast(self, to: Destination) -> bool:
        return to.kind == "exchange" and to.name == self._broadcast and (to.name, to.routing_key) not in self._routes

    def type_to_declare(self, to: Destination) -> str | None:
        return "topic" if self.is_broadcast(to) else self.types.get(to.name) if to.kind == "exchange" else None

    def is_mandatory(self, to: Destination) -> bool:
        route = self._routes.get((to.name, to.routing_key)) if to.kind == "exchange" else None
        return route.mandatory if route else not self.is_broadcast(to)


def has_one_consumer(listen: Listen, settings: RabbitMQ) -> bool:
    """Whether to declare the queue with a single active consumer.

    When a lost node of a cluster returns, its dead consumers are otherwise dealt messages, which then come late.
    """
    return listen.single_active_consumer or (listen.order != "none" and has_several_hosts(settings))


async def ensure_listen(connection: BrokerConnection, listen: Listen, settings: RabbitMQ) -> Found:
    """Declares and binds all that a Listen needs. Returns what it found of the queue before that."""
    if listen.exchange == settings.exchange:
        await ensure_exchange(connection, settings.exchange, "topic")
    found = await ensure_queue(connection, listen.queue, single_active_consumer=has_one_consumer(listen, settings))
    if listen.exchange:
        await bind(connection, listen.queue, listen.exchange, listen.routing_keys)
    return found


async def renew_listen(connection: BrokerConnection, listen: Listen, settings: RabbitMQ) -> None:
    """It declares only if binding fails, since the broker logs each declaration that it refuses."""
    try:
        await bind(connection, listen.queue, listen.exchange or "", listen.routing_keys)
    except (ConfigurationException, UnavailableException):
        raise
    except BusException:
        await ensure_listen(connection, listen, settings)


async def ensure_exchange(connection: BrokerConnection, name: str, kind: str) -> None:
    """One that exists may have arguments of its own, but not another type, which would route differently."""

    async def declare(channel: Any) -> None:
        await channel.exchange_declare(name, exchange_type=kind, durable=True)

    refusal = await _ask(connection, f"declare exchange {name!r}", declare)
    if refusal is None:
        return
    if refusal.code == PRECONDITION_FAILED and "arg 'type'" in refusal.reason:
        raise ConfigurationException(
            f"The exchange {name!r} exists, but is not a {kind} exchange: {refusal.reason}. "
            "Delete it, or correct the configuration."
        )
    if await look_at_exchange(connection, name) == "missing":
        raise ConfigurationException(
            f"RabbitMQ refused to declare the exchange {name!r}: {refusal.reason}. "
            f"Grant the user configure permission on it, or declare it yourself as a durable {kind} exchange."
        )


async def look_at_exchange(connection: BrokerConnection, name: str) -> Literal["found", "missing", "hidden"]:
    async def look(channel: Any) -> None:
        await channel.exchange_declare(name, passive=True)

    refusal = await _ask(connection, f"look at exchange {name!r}", look)
    return "found" if refusal is None else "missing" if refusal.code == NOT_FOUND else "hidden"


async def bind(connection: BrokerConnection, queue: str, exchange: str, keys: Iterable[str]) -> None:
    async def bind_each(channel: Any) -> None:
        for key in keys:
            await channel.queue_bind(queue, exchange, key)

    if refusal := await _ask(connection, f"bind queue {queue!r}", bind_each):
        problem = f"RabbitMQ refused to bind the queue {queue!r} to the exchange {exchange!r}: {refusal.reason}."
        if refusal.code == NOT_FOUND:  # Its owner may be about to declare it, so this is worth trying again.
            raise BusException(f"{problem} Declare it, start the service that does, or correct [[listen]].")
        raise ConfigurationException(f"{problem} Grant the user write on the queue, and read on the exchange.")


async def unbind(connection: BrokerConnection, queue: str, exchange: str, keys: Iterable[str]) -> None:
    async def unbind_each(channel: Any) -> None:
        for key in keys:
            await channel.queue_unbind(queue, exchange, key)

    if (refusal := await _ask(connection, f"unbind queue {queue!r}", unbind_each)) and refusal.code != NOT_FOUND:
        raise ConfigurationException(
            f"RabbitMQ refused to unbind the queue {queue!r} from the exchange {exchange!r}: {refusal.reason}. "
            "Grant the user write on the queue, and read on the exchange."
        )


async def _ask(
    connection: BrokerConnection, purpose: str, request: Callable[[Any], Awaitable[None]]
) -> TappedChannel | None:
    """Returns the channel, with its code and reason, if the broker refused. An outage raises."""
    channel = TappedChannel()
    try:
        async with connection.set_up(channel, purpose) as opened:

            async def ask() -> None:
                await request(await opened.get_underlay_channel())

            await connection.call(ask())
    except BusException:
        if channel.code in (NOT_FOUND, ACCESS_REFUSED, PRECONDITION_FAILED):
            return channel
        raise
    connection.discard(channel)
    return None
