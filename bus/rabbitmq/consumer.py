"""Consuming queues: deliveries, their acks, the limit on memory, and reconnecting after a failure."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from bus.config.settings import Listen, RabbitMQ
from bus.errors import BusException, ConfigurationException
from bus.loops import Backoff, cancel, spawn
from bus.model.envelope import Envelope
from bus.rabbitmq.connection import BrokerConnection
from bus.rabbitmq.frames.decoding import decode_envelope
from bus.rabbitmq.frames.encoding import encode_ack
from bus.rabbitmq.frames.tap import Tap, TappedChannel
from bus.rabbitmq.queues import ensure_queue, start_consuming
from bus.telemetry.logs import log


class Delivery:
    __slots__ = ("_subscription", "_tag", "envelope", "redelivered")

    def __init__(self, subscription: "_Subscription", tag: int, envelope: Envelope, redelivered: bool) -> None:
        self._subscription = subscription
        self._tag = tag
        self.envelope = envelope
        self.redelivered = redelivered

    @property
    def alive(self) -> bool:
        """Whether its channel is open. If not, the broker has taken the message back, unless it was acked."""
        return self._subscription.alive

    def ack(self) -> None:
        self._subscription.ack(self._tag)


class _MemoryBudget:
    """Counts the bytes of unacked bodies. Past the limit, reading pauses and TCP holds the broker back.

    The broker drops a connection that it could not write to for 30 s. The bodies that came on it are still
    in memory then, so they still count, and reconnecting waits until there is room.
    """

    def __init__(self, limit: int, on_full: Callable[[], None]) -> None:
        self.tap: Tap | None = None
        self.room = asyncio.Event()
        self.room.set()
        self._limit = limit
        self._on_full = on_full
        self._held = 0

    def take(self, size: int) -> None:
        self._held += size
        if self._held > self._limit and self.tap:
            self.room.clear()
            self.tap.pause()
            self._on_full()

    def release(self, size: int) -> None:
        self._held -= size
        if self._held <= self._limit and self.tap and not self.room.is_set():
            self.room.set()
            self.tap.resume()


class _Subscription(TappedChannel):
    """One queue on one channel."""

    def __init__(self, tap: Tap, queue: str, receive: Callable[[Delivery], None], budget: _MemoryBudget) -> None:
        super().__init__()
        self.consuming = False
        self.stopped = False
        self._tap = tap
        self._queue = queue
        self._receive = receive
        self._budget = budget
        self._unacked: dict[int, int] = {}  # Body sizes by tag, oldest first.
        self._acks_to_send: list[int] = []

    def on_delivery(self, tag: int, redelivered: bool, header: bytes, body: bytes) -> None:
        if self.stopped or not self.alive:
            return  # Its tag is above any that we ack, so it returns when the channel closes.
        self._unacked[tag] = len(body)
        self._budget.take(len(body))
        try:
            self._receive(Delivery(self, tag, decode_envelope(header, body, self._queue), redelivered))
        except Exception:
            log.exception("Could not take a delivery; it returns to its queue", queue=self._queue)
            self.flush()
            self.end("a delivery could not be taken")
            self._budget.release(self._unacked.pop(tag, 0))

    def ack(self, tag: int) -> None:
        size = self._unacked.pop(tag, None)
        if size is None:
            return
        if not self._acks_to_send:
            self.ended.get_loop().call_soon(self.flush)
        self._acks_to_send.append(tag)
        self._budget.release(size)

    def flush(self) -> None:
        finished, self._acks_to_send = self._acks_to_send, []
        if not finished or not self.alive:
            return
        # `multiple` covers every earlier tag, so it may reach only up to the oldest unacked one.
        oldest = next(iter(self._unacked), 2**64)
        frames = [encode_ack(self.number, tag, multiple=False) for tag in finished if tag > oldest]
        if prefix := max((tag for tag in finished if tag < oldest), default=0):
            frames.append(encode_ack(self.number, prefix, multiple=True))
        self._tap.write(b"".join(frames))


class Consumer:
    def __init__(
        self, settings: RabbitMQ, queues: Sequence[Listen], receive: Callable[[Delivery], None], *, max_bytes: int
    ) -> None:
        self._settings = settings
        self._queues = queues
        self._receive = receive
        self._connection: BrokerConnection | None = None
        self._subscriptions: dict[int, _Subscription] = {}  # By position in `queues`.
        self._task: asyncio.Task[None] | None = None
        self._first_attempt_over = asyncio.Event()
        # A full budget pauses reading, perhaps before every queue is subscribed. start() must return even so.
        self._budget = _MemoryBudget(max_bytes, self._first_attempt_over.set)
        self._startup_error: ConfigurationException | None = None
        self._logged_failures: dict[str | None, type[BusException]] = {}  # By queue; None is the connection.

    @property
    def ready(self) -> bool:
        active = sum(s.alive and s.consuming and not s.stopped for s in self._subscriptions.values())
        connected = self._connection is not None and self._connection.alive
        return self._task is not None and connected and active == len(self._queues)

    async def start(self) -> None:
        """Returns after the first attempt. Only a mistake in the configuration raises; an outage does not."""
        self._task = spawn(_repeat(self._connect_and_consume))
        await self._first_attempt_over.wait()
        if self._startup_error:
            await self.close()
            raise self._startup_error

    async def stop_receiving(self) -> None:
        """No delivery is passed on after this is called. Those already passed on can still be acked.

        The broker is not told to cancel the consumers. It would requeue the deliveries still in transit ahead
        of earlier ones that we hold, and give a single active consumer's queue to the next worker too soon.
        """
        for subscription in self._subscriptions.values():
            subscription.stopped = True
        self._first_attempt_over.set()
        task, self._task = self._task, None
        await cancel(task)

    async def close(self) -> None:
        await self.stop_receiving()
        for subscription in self._subscriptions.values():
            subscription.flush()
        connection, self._connection = self._connection, None
        if connection:
            await connection.close()

    async def _connect_and_consume(self) -> bool:
        """Consumes until the connection fails. Another attempt always follows."""
        await self._budget.room.wait()
        try:
            connection = self._connection = await BrokerConnection.open(self._settings, "consumer")
        except BusException as error:
            self._report(None, error)
            return True
        self._budget.tap = connection.tap
        try:
            async with asyncio.TaskGroup() as group:
                for position in range(len(self._queues)):
                    group.create_task(_repeat(partial(self._consume_queue, connection, position)))
            if not self._queues:  # Stay connected anyway, so that `ready` shows an outage.
                self._note_subscribed("")
                await asyncio.shield(connection.tap.lost)
        except Exception:
            log.exception("Consuming failed; reconnecting")
        connection.abort("consuming failed")
        self._report(None, BusException(connection.describe_outage()))
        return True

    async def _consume_queue(self, connection: BrokerConnection, position: int) -> bool:
        """Consumes until the channel ends. Returns whether the connection is still there for another attempt."""
        listen = self._queues[position]
        subscription = _Subscription(connection.tap, listen.queue, self._receive, self._budget)
        self._subscriptions[position] = subscription
        try:
            await ensure_queue(connection, listen.queue, single_active_consumer=listen.single_active_consumer)
            # Deliveries can arrive before this block ends. If stop_receiving() cancels it, they still need acking.
            async with connection.set_up(
                subscription, f"consume queue {listen.queue!r}", keep_if_cancelled=True
            ) as opened:
                await connection.call(opened.set_qos(prefetch_count=listen.prefetch))
                await start_consuming(connection, await opened.get_queue(listen.queue, ensure=False))
            subscription.consuming = True
            self._note_subscribed(listen.queue)
            await asyncio.shield(subscription.ended)
            failure = BusException(subscription.reason)
        except BusException as error:
            failure = error
        connection.discard(subscription)
        if connection.alive:
            self._report(listen.queue, failure)
        return connection.alive

    def _note_subscribed(self, queue: str) -> None:
        if self._logged_failures.pop(queue, None):
            log.info("Consuming again", queue=queue)
        if self._logged_failures.pop(None, None):
            log.info("Connected to RabbitMQ")
        if self.ready:
            self._first_attempt_over.set()

    def _report(self, queue: str | None, error: BusException) -> None:
        """Logs one line for an outage, and another only if it turns into a mistake in the configuration."""
        mistake = isinstance(error, ConfigurationException)
        if isinstance(error, ConfigurationException) and not self._first_attempt_over.is_set():
            self._startup_error = error
        elif queue not in self._logged_failures or (mistake and self._logged_failures[queue] is not type(error)):
            self._logged_failures[queue] = type(error)
            where = {"queue": queue} if queue else {}
            (log.error if mistake else log.warning)("Not consuming; retrying", reason=str(error), **where)
        self._first_attempt_over.set()


async def _repeat(attempt: Callable[[], Awaitable[bool]]) -> None:
    """Repeats while `attempt` returns True. The waits grow, and start short again after one that lasted a second."""
    backoff, began = Backoff(at_once=False), time.monotonic()
    while await attempt():
        if time.monotonic() - began > 1:
            backoff = Backoff(at_once=False)
        await backoff.wait()
        began = time.monotonic()
