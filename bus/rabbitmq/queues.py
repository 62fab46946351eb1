"""Declaring queues and looking at them. Each request has its own channel, because a refusal closes it."""

from collections.abc import Iterable

from pamqp.commands import Queue
from pamqp.common import FieldTable

from bus.config.settings import RabbitMQ
from bus.errors import ConfigurationException, UnavailableException
from bus.rabbitmq.connection import ACCESS_REFUSED, LOCKED, NOT_FOUND, PRECONDITION_FAILED, ChannelRefused, Connection
from bus.rabbitmq.frames.tap import Channel

# From 4.0 the broker discards a message after 20 deliveries, and every restart of a worker uses one up.
# -1 means no limit there, but makes 3.10 discard on the first requeue.
DELIVERY_LIMIT = 2**31 - 1


async def queue_depths(settings: RabbitMQ, names: Iterable[str]) -> dict[str, tuple[int, int] | None]:
    """Each queue's ready messages and consumers, or None if it is missing."""
    connection = await Connection.open(settings, "status")
    try:
        return {name: await _depth(connection, name) for name in names}
    finally:
        await connection.close()


async def ensure_queue(connection: Connection, name: str, *, single_active_consumer: bool = False) -> None:
    """Declares a missing queue. One that exists is left as it is, whatever its type and arguments."""
    if await _depth(connection, name) is not None:
        return
    arguments: FieldTable = {"x-queue-type": "quorum", "x-delivery-limit": DELIVERY_LIMIT}
    if single_active_consumer:
        arguments["x-single-active-consumer"] = True
    try:
        await _declare(connection, Queue.Declare(queue=name, durable=True, arguments=arguments))
    except ChannelRefused as refusal:
        # Somebody else may have declared it meanwhile, with other arguments.
        if refusal.code != PRECONDITION_FAILED or await _depth(connection, name) is None:
            raise explain(refusal, "declare", name) from None


def explain(refusal: ChannelRefused, action: str, name: str) -> ConfigurationException | UnavailableException:
    problem = f"RabbitMQ refused to {action} queue {name!r}: {refusal}."
    if refusal.code == ACCESS_REFUSED and "exclusive use" not in str(refusal):
        return ConfigurationException(f"{problem} Grant the user that permission, or use another queue.")
    if refusal.code in (LOCKED, PRECONDITION_FAILED):
        return ConfigurationException(f"{problem} Declare it yourself as a durable queue, or use another.")
    return UnavailableException(problem)


async def _depth(connection: Connection, name: str) -> tuple[int, int] | None:
    try:
        if not 0 < len(name) <= 255:
            raise ValueError(name)
        request = Queue.Declare(queue=name, passive=True)
    except ValueError:
        raise ConfigurationException(
            f"{name!r} cannot name a queue. Use 1 to 255 ASCII letters, digits, spaces and -_.:@#,/+"
        ) from None
    try:
        reply = await _declare(connection, request)
    except ChannelRefused as refusal:
        if refusal.code == NOT_FOUND:
            return None
        raise explain(refusal, "look at", name) from None
    return reply.message_count or 0, reply.consumer_count or 0


async def _declare(connection: Connection, request: Queue.Declare) -> Queue.DeclareOk:
    channel = Channel()
    await connection.open_channel(channel)
    try:
        reply: Queue.DeclareOk = await connection.ask(channel, request)
        return reply
    finally:
        connection.discard(channel)
