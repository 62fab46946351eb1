"""Declaring queues, looking at them and consuming. Each request has its own channel, because a refusal closes it."""

import re
from collections.abc import Iterable
from typing import Any, Literal

from aio_pika.abc import AbstractQueue

from bus.config.settings import RabbitMQ
from bus.errors import BusException, ConfigurationException, UnavailableException
from bus.rabbitmq.connection import ACCESS_REFUSED, NOT_FOUND, PRECONDITION_FAILED, BrokerConnection
from bus.rabbitmq.frames.tap import TappedChannel
from bus.rabbitmq.hosts import connected

# From 4.0 the broker discards a message after 20 deliveries, and every restart of a worker uses one up.
# -1 means no limit there, but makes 3.10 discard on the first requeue.
DELIVERY_LIMIT = 2**31 - 1
CONSUMER_TAG = "bus"

Found = tuple[int, int] | Literal["missing", "hidden"]
"""A queue's ready messages and consumers. It is hidden if the user may not look, which is so from RabbitMQ 4.2.6."""


async def queue_depths(settings: RabbitMQ, names: Iterable[str]) -> dict[str, tuple[int, int] | None]:
    """Each queue's ready messages and consumers, or None if it is missing. A hidden queue is left out."""
    async with connected(settings, "status") as connection:
        looks = {name: await look_at(connection, name) for name in names}
    return {name: None if found == "missing" else found for name, found in looks.items() if found != "hidden"}


async def refuse_streams(settings: RabbitMQ, names: Iterable[str]) -> None:
    async with connected(settings, "check") as connection:
        for name in names:
            await refuse_stream(connection, name)


async def refuse_stream(connection: BrokerConnection, name: str) -> None:
    """Raises if the queue is a stream, where a consumer skips whatever came while it was away.

    AMQP cannot ask for a queue's type. So this asks to consume in a way that every type refuses, each in its own
    words: only a stream takes an offset, and a stream needs a prefetch count.
    """
    channel = TappedChannel()
    try:
        async with connection.set_up(channel, f"consume queue {name!r}") as opened:
            await start_consuming(connection, await opened.get_queue(name, ensure=False), {"x-stream-offset": "next"})
    except BusException:
        if not channel.code:
            raise
    connection.discard(channel)
    if channel.code == PRECONDITION_FAILED and "prefetch count is not set" in channel.reason:
        raise ConfigurationException(
            f"The queue {name!r} is a stream (x-queue-type: stream). It does not keep track of acks, so a worker "
            "would skip messages. Listen to a quorum queue, bound to the same exchange."
        )


async def ensure_queue(connection: BrokerConnection, name: str, *, single_active_consumer: bool = False) -> Found:
    """Declares a missing queue, and returns what it found before that.

    One that exists is left as it is, whatever its type and arguments. So is a hidden one: whoever may not look
    may not declare either, and publishing or consuming will show whether it is there.
    """
    if (found := await look_at(connection, name)) != "missing":
        return found
    arguments: dict[str, Any] = {"x-queue-type": "quorum", "x-delivery-limit": DELIVERY_LIMIT}
    if single_active_consumer:
        arguments["x-single-active-consumer"] = True
    channel = TappedChannel()
    try:
        async with connection.set_up(channel, f"declare queue {name!r}") as opened:
            await connection.call(opened.declare_queue(name, durable=True, arguments=arguments))
    except BusException:
        # Somebody else may have declared it meanwhile, with other arguments.
        if channel.code != PRECONDITION_FAILED or await look_at(connection, name) == "missing":
            raise
    connection.discard(channel)
    return found


async def start_consuming(
    connection: BrokerConnection,
    queue: AbstractQueue,
    arguments: dict[str, Any] | None = None,
    *,
    no_ack: bool = False,
    tag: str = CONSUMER_TAG,
) -> None:
    async def unused(message: object) -> None:
        """aio-pika requires a callback, but the tap hands each delivery to its TappedChannel instead."""

    await connection.call(queue.consume(unused, no_ack=no_ack, arguments=arguments, consumer_tag=tag))


async def stop_consuming(connection: BrokerConnection, channel: TappedChannel, tag: str) -> None:
    if (opened := channel.opened) is None:
        raise UnavailableException(connection.describe_outage(channel.reason))

    async def ask() -> None:
        await (await opened.get_underlay_channel()).basic_cancel(tag)

    await connection.call(ask())


async def look_at(connection: BrokerConnection, name: str) -> Found:
    if not re.fullmatch(r"[-\w .:@#,/+]{1,255}", name, re.ASCII):
        raise ConfigurationException(
            f"{name!r} cannot name a queue. Use 1 to 255 ASCII letters, digits, spaces and -_.:@#,/+"
        )
    channel = TappedChannel()
    try:
        async with connection.set_up(channel, f"look at queue {name!r}"):
            found = await look_on(connection, channel, name)
    except BusException:
        if channel.code == NOT_FOUND:
            return "missing"
        if channel.code == ACCESS_REFUSED:
            return "hidden"
        raise
    connection.discard(channel)
    return found


async def look_on(connection: BrokerConnection, channel: TappedChannel, name: str) -> tuple[int, int]:
    """Asks on a channel that is open already. A refusal closes it."""
    if (opened := channel.opened) is None:
        raise UnavailableException(connection.describe_outage(channel.reason))

    async def ask() -> tuple[int, int]:
        answer = await (await opened.get_underlay_channel()).queue_declare(name, passive=True)
        return answer.message_count or 0, answer.consumer_count or 0

    return await connection.call(ask())
