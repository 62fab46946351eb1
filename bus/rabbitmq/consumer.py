"""Consuming queues: deliveries, their acks, the bound on memory, and getting back after a failure."""

import asyncio
import time
from collections.abc import Callable, Sequence

from pamqp.commands import Basic

from bus.config.settings import Listen, RabbitMQ
from bus.errors import BusException, ConfigurationException
from bus.model.envelope import Envelope
from bus.rabbitmq.connection import ChannelRefused, Connection
from bus.rabbitmq.frames.decoding import decode_envelope
from bus.rabbitmq.frames.encoding import encode_ack
from bus.rabbitmq.frames.tap import Channel, Tap
from bus.rabbitmq.queues import ensure_queue, explain
from bus.telemetry.logs import log

_FIRST_DELAY, _LONGEST_DELAY = 0.05, 1.0
_CONSUMER_TAG = "bus"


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


class _Budget:
    """The bytes of the bodies passed on and not yet acked. Past the limit, TCP holds the broker back.

    The broker drops a connection that it could not write to for 30 s. Its bodies are still in memory
    then, so they go on counting, and the next connection waits for room.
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


class _Subscription(Channel):
    """One queue on one channel."""

    def __init__(self, tap: Tap, queue: str, receive: Callable[[Delivery], None], budget: _Budget) -> None:
        super().__init__()
        self.consuming = False
        self.stopped = False
        self._tap = tap
        self._queue = queue
        self._receive = receive
        self._budget = budget
        self._unfinished: dict[int, int] = {}  # Body sizes by tag, oldest first.
        self._finished: list[int] = []

    def on_delivery(self, tag: int, redelivered: bool, header: bytes, body: bytes) -> None:
        if self.stopped or not self.alive:
            return  # Its tag is above any that we ack, so it returns when the channel closes.
        self._unfinished[tag] = len(body)
        self._budget.take(len(body))
        try:
            self._receive(Delivery(self, tag, decode_envelope(header, body, self._queue), redelivered))
        except Exception:
            log.exception("Could not take a delivery; it returns to its queue", queue=self._queue)
            self.flush()
            self.end("a delivery could not be taken")
            self._budget.release(self._unfinished.pop(tag, 0))

    def ack(self, tag: int) -> None:
        size = self._unfinished.pop(tag, None)
        if size is None:
            return
        if not self._finished:
            self.ended.get_loop().call_soon(self.flush)
        self._finished.append(tag)
        self._budget.release(size)

    def flush(self) -> None:
        finished, self._finished = self._finished, []
        if not finished or not self.alive:
            return
        # `multiple` covers every earlier tag, so it may reach only up to the oldest unfinished one.
        oldest = next(iter(self._unfinished), 2**64)
        frames = [encode_ack(self.number, tag, multiple=False) for tag in finished if tag > oldest]
        if prefix := max((tag for tag in finished if tag < oldest), default=0):
            frames.append(encode_ack(self.number, prefix, multiple=True))
        self._tap.write(b"".join(frames))


class Consumer:
    def __init__(
        self,
        settings: RabbitMQ,
        queues: Sequence[Listen],
        receive: Callable[[Delivery], None],
        *,
        max_bytes: int,
    ) -> None:
        self._settings = settings
        self._queues = queues
        self._receive = receive
        self._connection: Connection | None = None
        self._subscriptions: dict[int, _Subscription] = {}  # By position in `queues`.
        self._task: asyncio.Task[None] | None = None
        self._tried = asyncio.Event()
        # When the budget is full, the other queues' replies wait for acks, and start() must not.
        self._budget = _Budget(max_bytes, self._tried.set)
        self._mistake: ConfigurationException | None = None
        self._troubles: dict[str | None, type[BusException]] = {}  # By queue; None is the connection.

    @property
    def ready(self) -> bool:
        active = sum(s.alive and s.consuming and not s.stopped for s in self._subscriptions.values())
        connected = self._connection is not None and self._connection.alive
        return self._task is not None and connected and active == len(self._queues)

    async def start(self) -> None:
        """Returns after the first attempt. Only a mistake in the configuration raises; an outage does not."""
        self._task = asyncio.create_task(self._stay_connected(), name="bus consumer")
        await self._tried.wait()
        if self._mistake:
            await self.close()
            raise self._mistake

    async def stop_receiving(self) -> None:
        """No delivery is passed on after this is called. Those already passed on can still be acked.

        The consumers are not cancelled. That would requeue the deliveries on their way ahead of the earlier
        ones in hand, and give a single active consumer's queue to the next worker too soon.
        """
        for subscription in self._subscriptions.values():
            subscription.stopped = True
        self._tried.set()
        task, self._task = self._task, None
        if task:
            task.cancel()
            await asyncio.wait([task])

    async def close(self) -> None:
        await self.stop_receiving()
        for subscription in self._subscriptions.values():
            subscription.flush()
        connection, self._connection = self._connection, None
        if connection:
            await connection.close()

    async def _stay_connected(self) -> None:
        delay = _FIRST_DELAY
        while True:
            await self._budget.room.wait()
            began = time.monotonic()
            try:
                self._connection = await Connection.open(self._settings, "consumer")
            except BusException as error:
                self._report(None, error)
            else:
                await self._use(self._connection)
            delay = await _back_off(delay, began)

    async def _use(self, connection: Connection) -> None:
        self._budget.tap = connection.tap
        try:
            async with asyncio.TaskGroup() as group:
                for position in range(len(self._queues)):
                    group.create_task(self._stay_subscribed(connection, position))
            if not self._queues:  # The connection is kept all the same, so that `ready` can tell of an outage.
                self._note_subscribed("")
                await asyncio.shield(connection.tap.lost)
        except Exception:
            log.exception("Consuming failed; reconnecting")
        connection.abort("consuming failed")
        self._report(None, BusException(connection.describe("")))

    async def _stay_subscribed(self, connection: Connection, position: int) -> None:
        listen, delay = self._queues[position], _FIRST_DELAY
        while connection.alive:
            began = time.monotonic()
            subscription = _Subscription(connection.tap, listen.queue, self._receive, self._budget)
            self._subscriptions[position] = subscription
            try:
                await _subscribe(connection, subscription, listen)
                self._note_subscribed(listen.queue)
                await asyncio.shield(subscription.ended)
                trouble = BusException(subscription.reason)
            except BusException as error:
                trouble = error
            connection.discard(subscription)
            if connection.alive:
                self._report(listen.queue, trouble)
                delay = await _back_off(delay, began)

    def _note_subscribed(self, queue: str) -> None:
        if self._troubles.pop(queue, None):
            log.info("Consuming again", queue=queue)
        if self._troubles.pop(None, None):
            log.info("Connected to RabbitMQ")
        if self.ready:
            self._tried.set()

    def _report(self, queue: str | None, error: BusException) -> None:
        """Logs one line for an outage, and another only if it turns into a mistake in the configuration."""
        mistake = isinstance(error, ConfigurationException)
        if isinstance(error, ConfigurationException) and not self._tried.is_set():
            self._mistake = error
        elif queue not in self._troubles or (mistake and self._troubles[queue] is not type(error)):
            self._troubles[queue] = type(error)
            where = {"queue": queue} if queue else {}
            (log.error if mistake else log.warning)("Not consuming; retrying", reason=str(error), **where)
        self._tried.set()


async def _subscribe(connection: Connection, subscription: _Subscription, listen: Listen) -> None:
    await ensure_queue(connection, listen.queue, single_active_consumer=listen.single_active_consumer)
    await connection.open_channel(subscription)
    try:
        await connection.ask(subscription, Basic.Qos(prefetch_count=listen.prefetch))
        await connection.ask(subscription, Basic.Consume(queue=listen.queue, consumer_tag=_CONSUMER_TAG))
    except ChannelRefused as refusal:
        raise explain(refusal, "consume", listen.queue) from None
    subscription.consuming = True


async def _back_off(delay: float, began: float) -> float:
    """Sleeps and returns the next delay. An attempt that lasted starts the series again."""
    if time.monotonic() - began > _LONGEST_DELAY:
        delay = _FIRST_DELAY
    await asyncio.sleep(delay)
    return min(delay * 2, _LONGEST_DELAY)
