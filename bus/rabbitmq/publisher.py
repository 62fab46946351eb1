"""Publishing with confirms, on a connection that is opened when it is needed."""

import asyncio
from collections import Counter
from collections.abc import Collection, Sequence
from time import monotonic

from bus.config.settings import Listen, RabbitMQ, Route
from bus.errors import BusException, ConfigurationException, UnavailableException
from bus.loops import cancel, spawn
from bus.model.envelope import Destination, Envelope
from bus.rabbitmq.confirms import BatchSender, MissingExchange, Unconfirmed
from bus.rabbitmq.exchanges import REBIND, Exchanges, ensure_exchange, ensure_listen
from bus.rabbitmq.hosts import connect, has_several_hosts
from bus.rabbitmq.queues import ensure_queue
from bus.telemetry.logs import log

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
    def __init__(
        self, settings: RabbitMQ, declare: Collection[str], routes: Sequence[Route] = (), own: Listen | None = None
    ) -> None:
        """`own` is the service's queue for broadcasts, which must not miss the service's own for want of a worker."""
        self._settings = settings
        self._exchanges = Exchanges(settings, routes)
        self._unbound = own
        self._declared_exchanges: set[str] = set()
        self._held_until: dict[str, float] = {}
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
        for name, kind in self._exchanges.types.items():
            await self._declare_exchange(sender, name, kind)

    async def publish(self, destination: Destination, envelopes: Sequence[Envelope]) -> list[Refusal | None]:
        """For each envelope, None if the broker has it, or else why not.

        It raises if the broker is unreachable, blocked by an alarm or not confirming. Any may have arrived then.
        """
        if not envelopes:
            return []
        sender = await self.connect()
        name, kind = destination.name, self._exchanges.type_to_declare(destination)
        try:
            if destination.kind == "queue" and name in self._undeclared:
                await self._declare(sender, name)
            elif kind:
                await self._declare_exchange(sender, name, kind)
        except ConfigurationException as error:
            return [Refusal.of(error)] * len(envelopes)
        if self._exchanges.is_broadcast(destination):
            await self._bind_own_queue(sender)
        if kind and monotonic() < self._held_until.get(name, 0):
            reason = f"The exchange {name!r} was deleted and is declared again. Its subscribers get time to bind."
            return [Refusal(reason, outage=False)] * len(envelopes)
        errors = await self._send(sender, destination, envelopes)
        if kind and any(isinstance(error, MissingExchange) for error in errors):
            # Its bindings went with it. Sent to the new one at once, a message would reach nobody, and be confirmed.
            self._declared_exchanges.discard(name)
            self._held_until[name] = monotonic() + 2 * REBIND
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
        patience = self._settings.timeout / _EARLY_TRIES if early else None
        mandatory = self._exchanges.is_mandatory(destination)
        try:
            errors = await sender.send(destination, envelopes, patience, mandatory=mandatory)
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

    async def _declare_exchange(self, sender: BatchSender, name: str, kind: str) -> None:
        if name not in self._declared_exchanges:
            await ensure_exchange(sender.connection, name, kind)
            self._declared_exchanges.add(name)

    async def _bind_own_queue(self, sender: BatchSender) -> None:
        if self._unbound is not None:
            try:
                await ensure_listen(sender.connection, self._unbound, self._settings)
            except ConfigurationException as error:  # A client's user may be allowed only to publish.
                log.warning("Left binding this service's queue for broadcasts to its workers", reason=str(error))
            self._unbound = None
