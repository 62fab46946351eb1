"""Publishing with confirms, on a connection that is opened when it is needed."""

import asyncio
from collections import Counter
from collections.abc import Collection, Sequence

from bus.config.settings import RabbitMQ
from bus.errors import BusException, ConfigurationException, UnavailableException
from bus.loops import cancel, spawn
from bus.model.envelope import Destination, Envelope
from bus.rabbitmq.confirms import BatchSender, Unconfirmed
from bus.rabbitmq.hosts import connect, has_several_hosts
from bus.rabbitmq.queues import ensure_queue

_EARLY_TRIES = 3


class Refusal(str):
    """Why a message was not sent."""

    outage: bool
    """True if the broker cannot take messages now. False if this message or its destination is wrong."""

    def __new__(cls, reason: str, *, outage: bool) -> "Refusal":
        self = super().__new__(cls, reason)
        self.outage = outage
        return self

    @classmethod
    def of(cls, error: BusException) -> "Refusal":
        return cls(str(error), outage=isinstance(error, UnavailableException))


class Publisher:
    def __init__(self, settings: RabbitMQ, declare: Collection[str]) -> None:
        self._settings = settings
        self._undeclared = set(declare)
        self._clustered = False
        self._unconfirmed: Counter[Destination] = Counter()
        self._sender: BatchSender | None = None
        self._connecting: asyncio.Task[BatchSender] | None = None

    @property
    def connected(self) -> bool:
        return self._sender is not None and self._sender.connection.alive

    @property
    def address(self) -> tuple[str, int] | None:
        return self._sender.connection.tap.address if self._sender else None

    async def prepare(self) -> None:
        sender = await self.connect()
        for name in sorted(self._undeclared):
            await self._declare(sender, name)

    async def publish(self, destination: Destination, envelopes: Sequence[Envelope]) -> list[Refusal | None]:
        """For each envelope, None if the broker has it, or else why not.

        It raises if the broker is unreachable, blocked by an alarm or not confirming. Any may have arrived then.
        """
        if not envelopes:
            return []
        sender = await self.connect()
        if destination.kind == "queue" and destination.name in self._undeclared:
            try:
                await self._declare(sender, destination.name)
            except ConfigurationException as error:
                return [Refusal.of(error)] * len(envelopes)
        errors = await self._send(sender, destination, envelopes)
        return [None if error is None else Refusal.of(error) for error in errors]

    async def connect(self) -> BatchSender:
        if self._sender and self._sender.connection.alive:
            return self._sender
        # Callers share one attempt, so that in an outage they all fail after one timeout.
        if self._connecting is None or self._connecting.done():
            self._connecting = spawn(self._open())
            self._connecting.add_done_callback(lambda task: task.cancelled() or task.exception())
        attempt = self._connecting
        await asyncio.wait([attempt])
        if attempt.cancelled():
            raise UnavailableException("The connection to RabbitMQ was closed while it was being opened")
        return attempt.result()

    async def close(self) -> None:
        await cancel(self._connecting)
        sender, self._sender = self._sender, None
        if sender:
            await sender.connection.close()

    async def _send(
        self, sender: BatchSender, destination: Destination, envelopes: Sequence[Envelope]
    ) -> list[BusException | None]:
        """In a cluster, silence may mean that our node or the queue's leader is lost, so another host is tried early.

        Later tries get the whole timeout, or a broker that is only slow would never be waited for.
        """
        early = self._clustered and self._unconfirmed[destination] < _EARLY_TRIES
        try:
            errors = await sender.send(destination, envelopes, self._settings.timeout / _EARLY_TRIES if early else None)
        except Unconfirmed:
            self._unconfirmed[destination] += 1
            if self._clustered and sender.connection.tap.blocked is None:  # An alarm holds on every node.
                sender.connection.abort("it does not confirm messages")
            raise
        del self._unconfirmed[destination]
        return errors

    async def _open(self) -> BatchSender:
        self._clustered = has_several_hosts(self._settings)
        previous = self._sender.connection if self._sender else None
        self._sender = BatchSender(await connect(self._settings, "publisher", previous))
        return self._sender

    async def _declare(self, sender: BatchSender, name: str) -> None:
        await ensure_queue(sender.connection, name)
        self._undeclared.discard(name)
