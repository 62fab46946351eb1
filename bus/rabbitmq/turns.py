"""Waiting for a queue that one worker at a time consumes."""

import time
from typing import Protocol

from bus.rabbitmq.connection import BrokerConnection
from bus.rabbitmq.queues import look_at
from bus.rabbitmq.stalls import wait_for_handover
from bus.rabbitmq.subscription import Subscription
from bus.telemetry.logs import log

_STANDBY_LOOK, _STANDBY_LOOKS = 2.0, 6
"""More looks than it takes a reader to notice that the broker has lost its consumer."""
_OTHER_BROKER = (
    "The worker that reads this queue must have another broker, or none, so this one consumes it too. "
    "Order is assured only while a service's workers have the same broker"
)
_LOST_CONSUMER = (
    "The queue still counts another consumer. If that was on a lost node, order can break when the node returns. "
    "On a cluster, declare the queue with x-single-active-consumer"
)


class Turn(Protocol):
    """For a queue that one worker at a time consumes."""

    @property
    def is_ours(self) -> bool: ...

    @property
    def is_consumed_elsewhere(self) -> bool:
        """Whether the worker whose turn it is says that it is consuming."""

    @property
    def handover_time(self) -> float:
        """For how many seconds an earlier consumer may still hold deliveries."""

    async def wait(self, seconds: float) -> None:
        """Until it is this worker's turn, or for that long."""

    async def clear_table(self) -> None:
        """Returns once the messages that earlier consumers moved to PostgreSQL are in hand."""


async def await_turn(connection: BrokerConnection, subscription: Subscription, turn: Turn, until: float | None) -> None:
    """If this worker has consumed the queue before, the broker may hold those deliveries `until` then."""
    queue, looks = subscription.queue, 0
    while not turn.is_ours:
        await turn.wait(_STANDBY_LOOK)
        found = await look_at(connection, queue) if turn.is_consumed_elsewhere else None
        looks = looks + 1 if isinstance(found, tuple) and not found[1] and turn.is_consumed_elsewhere else 0
        if looks == _STANDBY_LOOKS:
            log.warning(_OTHER_BROKER, queue=queue)
            return
    subscription.keeps_order = True
    if seconds := turn.handover_time:
        if not await wait_for_handover(connection, queue, time.monotonic() + seconds):
            log.warning("The queue has another consumer, so its order is not assured. Stop that one", queue=queue)
    elif until is not None and not await wait_for_handover(connection, queue, until):
        log.warning(_LOST_CONSUMER, queue=queue)
    await turn.clear_table()
