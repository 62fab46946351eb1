"""Sending a message and waiting for its reply."""

import asyncio

from msgspec.structs import replace

from bus.config.settings import RabbitMQ
from bus.errors import UnavailableException
from bus.model.envelope import Destination, Envelope, new_id
from bus.model.reply import REPLY_QUEUE_PREFIX
from bus.rabbitmq.confirms import BatchSender, Unconfirmed
from bus.rabbitmq.connection import BrokerConnection
from bus.rabbitmq.frames.decoding import decode_envelope
from bus.rabbitmq.frames.tap import TappedChannel
from bus.rabbitmq.publisher import Publisher
from bus.rabbitmq.queues import start_consuming


class _ReplyQueue(TappedChannel):
    """An exclusive queue, which the broker deletes when its connection closes.

    Direct reply-to would tie every request to one channel, and one missing exchange would fail them all.
    """

    def __init__(self, connection: BrokerConnection, waiting: dict[str | None, asyncio.Future[Envelope]]) -> None:
        super().__init__()
        self.connection = connection
        self.queue = REPLY_QUEUE_PREFIX + new_id()
        self._waiting = waiting

    async def open(self) -> None:
        async with self.connection.set_up(self, f"set up the reply queue {self.queue!r}") as opened:
            declaring = opened.declare_queue(
                self.queue, exclusive=True, auto_delete=True, arguments={"x-queue-type": "classic"}
            )
            await start_consuming(self.connection, await self.connection.call(declaring), no_ack=True)

    def on_delivery(self, tag: int, redelivered: bool, header: bytes, body: bytes) -> None:
        envelope = decode_envelope(header, body, None)
        reply = self._waiting.get(envelope.correlation_id)
        if reply and not reply.done():  # Otherwise it is late, or a second copy.
            reply.set_result(envelope)


class Requester:
    def __init__(self, settings: RabbitMQ) -> None:
        self._publisher = Publisher(settings, ())
        self._replies: _ReplyQueue | None = None
        self._opening = asyncio.Lock()
        self._waiting: dict[str | None, asyncio.Future[Envelope]] = {}

    async def request(self, destination: Destination, envelope: Envelope, timeout: float) -> Envelope:
        """The reply with the envelope's correlation id.

        UnavailableException means that the request did not arrive. After TimeoutError it may have.
        """
        key = envelope.correlation_id
        if not key or key in self._waiting:
            raise ValueError(f"A request needs a correlation id of its own, not {key!r}")
        loop = asyncio.get_running_loop()
        deadline = loop.time() + timeout
        reply: asyncio.Future[Envelope] = loop.create_future()
        self._waiting[key] = reply
        try:
            try:
                async with asyncio.timeout_at(deadline):
                    sender, reply_to = await self._connect()
            except TimeoutError:
                raise UnavailableException(f"RabbitMQ could not be reached within {timeout:g} s") from None
            async with asyncio.timeout_at(deadline):
                try:
                    (error,) = await sender.send(destination, [replace(envelope, reply_to=reply_to)])
                except Unconfirmed:
                    error = None  # It may have arrived, so wait for the reply instead of reporting it unsent.
                if error:
                    raise error
                return await reply
        finally:
            del self._waiting[key]

    async def close(self) -> None:
        await self._publisher.close()

    async def _connect(self) -> tuple[BatchSender, str]:
        sender = await self._publisher.connect()
        async with self._opening:
            replies = self._replies
            if replies is None or not replies.alive:
                if replies:
                    replies.connection.discard(replies)
                replies = _ReplyQueue(sender.connection, self._waiting)
                await replies.open()
                self._replies = replies
        return sender, replies.queue
