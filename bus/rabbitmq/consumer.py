"""Consuming queues, and subscribing or connecting again after a failure."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from functools import partial
from typing import Any

from bus.config.settings import Listen, RabbitMQ
from bus.errors import BusException, ConfigurationException, UnavailableException
from bus.loops import Backoff, cancel, spawn
from bus.rabbitmq.connection import BrokerConnection
from bus.rabbitmq.exchanges import ensure_listen
from bus.rabbitmq.hosts import connect, has_several_hosts
from bus.rabbitmq.queues import refuse_stream, start_consuming, stop_consuming
from bus.rabbitmq.stalls import wait_for_handover, watch
from bus.rabbitmq.subscription import Delivery, MemoryBudget, Subscription
from bus.rabbitmq.turns import Turn, await_turn
from bus.telemetry.logs import log

_LEFT = "another worker reads the queue"
_SHORTEST_SAFE_HEARTBEAT = 5
_CLUSTER_HANDOVER = 9.0
"""How long a cluster may take to notice a lost node, elect a leader and take back that node's deliveries.

Waiting for the consumer to disappear is not enough: RabbitMQ 3 counts it for as long as its node is down.
"""


def heartbeat_warning(settings: RabbitMQ) -> str | None:
    if settings.heartbeat >= _SHORTEST_SAFE_HEARTBEAT:
        return None
    return (
        f"rabbitmq.heartbeat is {settings.heartbeat} s, so a short pause can drop a healthy connection. "
        f"Set it to {_SHORTEST_SAFE_HEARTBEAT} or more."
    )


class Consumer:
    def __init__(
        self,
        settings: RabbitMQ,
        queues: Sequence[Listen],
        receive: Callable[[Delivery], None],
        *,
        max_bytes: int,
        turns: Mapping[str, Turn] | None = None,
    ) -> None:
        self._turns = turns or {}
        self._settings = settings
        self._queues = queues
        self._receive = receive
        self._connection: BrokerConnection | None = None
        self._subscriptions: dict[int, Subscription] = {}  # By position in `queues`.
        self._task: asyncio.Task[None] | None = None
        self._first_attempt_over = asyncio.Event()
        # A full budget pauses reading, perhaps before every queue is subscribed. start() must return even so.
        self._budget = MemoryBudget(max_bytes, self._first_attempt_over.set)
        self._startup_error: ConfigurationException | None = None
        self._failures: dict[str | None, BusException] = {}  # The latest, by queue; None is the connection.
        self._seen_before: set[str] = set()
        self._held: set[str] = set()
        self._hold_changed = asyncio.Event()
        self._handover_until = 0.0
        self._lost_at: dict[str, float] = {}  # When each queue's last consumer was last known to be in touch.

    @property
    def ready(self) -> bool:
        return not self.not_ready

    @property
    def not_ready(self) -> str:
        """Why some queue is not being consumed. Empty when all are."""
        if self._task is None:
            return "the consumer is not running"
        if self._connection is None:
            return str(self._failures.get(None, "connecting to RabbitMQ"))
        if not self._connection.alive:
            return str(self._failures.get(None) or self._connection.describe_outage())
        for position, listen in enumerate(self._queues):
            subscription = self._subscriptions.get(position)
            if subscription and subscription.is_standing_by:
                continue
            if subscription and subscription.alive and subscription.consuming:
                reason = subscription.trouble
            else:
                reason = str(self._failures.get(listen.queue, "subscribing"))
            if reason:
                return f"queue {listen.queue!r}: {reason}"
        return ""

    @property
    def address(self) -> tuple[str, int] | None:
        return self._connection.tap.address if self._connection else None

    async def start(self) -> None:
        """Returns after the first attempt. Only a mistake in the configuration raises; an outage does not."""
        if warning := heartbeat_warning(self._settings):
            log.warning(warning)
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
            connection = self._connection = await connect(self._settings, "consumer", self._connection)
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
        heard_at, heartbeat = connection.tap.heard_at, self._settings.heartbeat
        if time.monotonic() - heard_at > heartbeat and not has_several_hosts(self._settings):
            # The broker holds a silent connection's deliveries for longer than we waited for it.
            self._handover_until = heard_at + 3 * heartbeat
        self._report(None, BusException(connection.describe_outage()))
        return True

    async def _consume_queue(self, connection: BrokerConnection, position: int) -> bool:
        """Consumes until the channel ends. Returns whether the connection is still there for another attempt."""
        listen = self._queues[position]
        subscription = Subscription(connection.tap, listen.queue, self._receive, self._budget)
        subscription.is_standing_by = position in self._subscriptions and self._subscriptions[position].is_left
        self._subscriptions[position] = subscription
        try:
            found = await ensure_listen(connection, listen, self._settings)
            if listen.queue not in self._seen_before and found != "missing":
                await refuse_stream(connection, listen.queue)
            until = self._handover_until if listen.queue in self._seen_before else None
            if (turn := self._turns.get(listen.queue)) is not None:
                if until is not None and has_several_hosts(self._settings):
                    until = self._lost_at[listen.queue] + _CLUSTER_HANDOVER
                await self._stand_by(connection, subscription, await_turn(connection, subscription, turn, until))
            elif until is not None:
                await wait_for_handover(connection, listen.queue, until)
            if listen.queue in self._held:
                await self._stand_by(connection, subscription, self._until_held(listen.queue, False))
            # Deliveries can arrive before this block ends. If stop_receiving() cancels it, they still need acking.
            async with connection.set_up(
                subscription, f"consume queue {listen.queue!r}", keep_if_cancelled=True
            ) as opened:
                await connection.call(opened.set_qos(prefetch_count=listen.prefetch))
                if turn is not None and subscription.keeps_order and not turn.is_ours:
                    raise BusException(_LEFT)
                await start_consuming(connection, await opened.get_queue(listen.queue, ensure=False))
            subscription.consuming, subscription.is_standing_by = True, False
            self._seen_before.add(listen.queue)
            self._note_subscribed(listen.queue)
            is_out_of_turn = turn is not None and not subscription.keeps_order
            obeying = spawn(self._obey_holds(subscription))
            try:
                await watch(connection, subscription, may_ask=found != "hidden", only_alone=is_out_of_turn)
            finally:
                obeying.cancel()
            failure = BusException(subscription.reason)
        except BusException as error:
            failure = error
        finally:
            if subscription.consuming:
                self._lost_at[listen.queue] = time.monotonic() if connection.alive else connection.tap.heard_at
        subscription.is_standing_by = subscription.is_left
        subscription.flush()
        connection.discard(subscription)
        if isinstance(failure, UnavailableException) and self._should_try_another_host():
            connection.abort(str(failure))
        if connection.alive and not subscription.is_left:
            self._report(listen.queue, failure)
        return connection.alive

    async def _stand_by(
        self, connection: BrokerConnection, subscription: Subscription, waiting: Coroutine[Any, Any, None]
    ) -> None:
        """A worker that waits for its turn is ready, as long as it has its connection."""
        task = spawn(waiting)
        ends: list[asyncio.Future[Any]] = [task, connection.tap.lost, subscription.ended]
        try:
            # One whose turn it is gets a moment first, so that a refusal to consume still stops its start.
            turn = None if subscription.queue in self._held else self._turns.get(subscription.queue)
            if turn is not None and turn.is_ours and not self._first_attempt_over.is_set():
                await asyncio.wait(ends, timeout=1, return_when=asyncio.FIRST_COMPLETED)
            if not task.done():
                subscription.is_standing_by = True
                self._note_subscribed(subscription.queue)
                await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
            if not task.done():
                raise BusException(subscription.reason or connection.describe_outage())
            task.result()
        finally:
            await cancel(task)

    def hold(self, queues: set[str]) -> None:
        """Consume nothing from these, even after connecting again, until a later call leaves them out."""
        if queues != self._held:
            self._hold_changed.set()
            self._held, self._hold_changed = queues, asyncio.Event()

    async def _until_held(self, queue: str, is_held: bool) -> None:
        while (queue in self._held) != is_held:
            await self._hold_changed.wait()

    async def _obey_holds(self, subscription: Subscription) -> None:
        try:
            while not subscription.stopped:
                await self._until_held(subscription.queue, True)
                await self.pause(subscription.queue)
                await self._until_held(subscription.queue, False)
                await self.resume(subscription.queue)
        except BusException as error:
            subscription.end(str(error))

    def _subscription_of(self, queue: str) -> Subscription | None:
        return next((each for each in self._subscriptions.values() if each.queue == queue), None)

    def leave(self, queue: str) -> None:
        """Give the queue's deliveries back to the broker, and wait for another turn."""
        if (subscription := self._subscription_of(queue)) is not None:
            subscription.flush()
            subscription.is_left = subscription.is_standing_by = True
            subscription.end(_LEFT)

    def consumes(self, queue: str) -> bool:
        found = self._subscription_of(queue)
        return found is not None and found.alive and found.consuming and not (found.is_paused or found.trouble)

    def can_pause(self, queue: str) -> bool:
        return self._subscription_of(queue) is None or self.consumes(queue)

    async def pause(self, queue: str) -> None:
        """Have the broker send no more. What it has sent can still be acked."""
        if self._connection and (subscription := self._subscription_of(queue)) and not subscription.is_paused:
            subscription.is_paused = True
            await stop_consuming(self._connection, subscription, subscription.tag)

    async def resume(self, queue: str) -> None:
        subscription = None if queue in self._held else self._subscription_of(queue)
        if self._connection and subscription and subscription.is_paused and subscription.opened and subscription.alive:
            subscription.begin_again()
            try:
                opened = await subscription.opened.get_queue(queue, ensure=False)
                await start_consuming(self._connection, opened, tag=subscription.tag)
            except BusException as error:
                subscription.end(str(error))
            subscription.is_paused = False

    def _should_try_another_host(self) -> bool:
        """A node that is cut off from its cluster still answers, but can serve no queue."""
        return has_several_hosts(self._settings) and not any(each.alive for each in self._subscriptions.values())

    def _note_subscribed(self, queue: str) -> None:
        if self._failures.pop(queue, None):
            log.info("Consuming again", queue=queue)
        if self._failures.pop(None, None):
            log.info("Connected to RabbitMQ")
        if self.ready:
            self._first_attempt_over.set()

    def _report(self, queue: str | None, error: BusException) -> None:
        """Logs one line for an outage, and another only if it turns into a mistake in the configuration."""
        mistake = isinstance(error, ConfigurationException)
        if isinstance(error, ConfigurationException) and not self._first_attempt_over.is_set():
            self._startup_error = error
        elif queue not in self._failures or (mistake and type(self._failures[queue]) is not type(error)):
            where = {"queue": queue} if queue else {}
            (log.error if mistake else log.warning)("Not consuming; retrying", reason=str(error), **where)
        self._failures[queue] = error
        self._first_attempt_over.set()


async def _repeat(attempt: Callable[[], Awaitable[bool]]) -> None:
    """Repeats while `attempt` returns True. The waits grow, and start short again after one that lasted a second."""
    backoff, began = Backoff(at_once=False), time.monotonic()
    while await attempt():
        if time.monotonic() - began > 1:
            backoff = Backoff(at_once=False)
        await backoff.wait()
        began = time.monotonic()
