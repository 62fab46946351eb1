"""Declaring queues, looking at them and consuming. Each request has its own channel, because a refusal closes it."""

import re
from collections.abc import Iterable
from typing import Any

from aio_pika.abc import AbstractQueue

from bus.config.settings import RabbitMQ
from bus.errors import BusException, ConfigurationException
from bus.rabbitmq.connection import NOT_FOUND, PRECONDITION_FAILED, BrokerConnection
from bus.rabbitmq.frames.tap import TappedChannel

# From 4.0 the broker discards a message after 20 deliveries, and every restart of a worker uses one up.
# -1 means no limit there, but makes 3.10 discard on the first requeue.
DELIVERY_LIMIT = 2**31 - 1


async def queue_depths(settings: RabbitMQ, names: Iterable[str]) -> dict[str, tuple[int, int] | None]:
    """Each queue's ready messages and consumers, or None if it is missing."""
    connection = await BrokerConnection.open(settings, "status")
    try:
        return {name: await _depth(connection, name) for name in names}
    finally:
        await connection.close()


async def ensure_queue(connection: BrokerConnection, name: str, *, single_active_consumer: bool = False) -> None:
    """Declares a missing queue. One that exists is left as it is, whatever its type and arguments."""
    if await _depth(connection, name) is not None:
        return
    arguments: dict[str, Any] = {"x-queue-type": "quorum", "x-delivery-limit": DELIVERY_LIMIT}
    if single_active_consumer:
        arguments["x-single-active-consumer"] = True
    channel = TappedChannel()
    try:
        async with connection.set_up(channel, f"declare queue {name!r}") as opened:
            await connection.call(opened.declare_queue(name, durable=True, arguments=arguments))
    except BusException:
        # Somebody else may have declared it meanwhile, with other arguments.
        if channel.code != PRECONDITION_FAILED or await _depth(connection, name) is None:
            raise
    connection.discard(channel)


async def start_consuming(connection: BrokerConnection, queue: AbstractQueue, *, no_ack: bool = False) -> None:
    async def unused(message: object) -> None:
        """aio-pika requires a callback, but the tap hands each delivery to its TappedChannel instead."""

    await connection.call(queue.consume(unused, no_ack=no_ack, consumer_tag="bus"))


async def _depth(connection: BrokerConnection, name: str) -> tuple[int, int] | None:
    if not re.fullmatch(r"[-\w .:@#,/+]{1,255}", name, re.ASCII):
        raise ConfigurationException(
            f"{name!r} cannot name a queue. Use 1 to 255 ASCII letters, digits, spaces and -_.:@#,/+"
        )
    channel = TappedChannel()
    try:
        async with connection.set_up(channel, f"look at queue {name!r}") as opened:
            found = (await connection.call(opened.declare_queue(name, passive=True))).declaration_result
    except BusException:
        if channel.code == NOT_FOUND:
            return None
        raise
    connection.discard(channel)
    return found.message_count or 0, found.consumer_count or 0
