"""Noticing a subscription that the broker has forgotten. AMQP does not say when a queue loses a consumer or an ack."""

import asyncio
import time

from bus.loops import Backoff
from bus.rabbitmq.connection import BrokerConnection
from bus.rabbitmq.queues import look_at, look_on
from bus.rabbitmq.subscription import Subscription

_INTERVAL = 2.0
_LOOKS = 4
"""A queue that is electing a leader looks forgotten too, and then recovers by itself and in order."""
_HANDOVER = 2.0
_ELECTION = 1.5
"""While a queue elects a leader it reports no message and no consumer, whatever it has."""


async def watch(connection: BrokerConnection, subscription: Subscription, *, may_ask: bool, only_alone: bool) -> None:
    """Returns when the subscription has ended, and ends one that has stalled. A busy queue is not asked about that.

    With `only_alone`, it also ends once the queue has another consumer.
    """
    suspicious = 0
    while subscription.alive:
        last_tag = subscription.last_tag
        await asyncio.wait([subscription.ended], timeout=_INTERVAL)
        symptom = ""
        if only_alone and subscription.alive and (await look_on(connection, subscription, subscription.queue))[1] > 1:
            subscription.is_left = True
            subscription.end("another worker consumes the queue")
        is_quiet = subscription.last_tag == last_tag and not connection.tap.paused and not subscription.is_paused
        if may_ask and subscription.alive and is_quiet:
            idle = subscription.idle
            ready, consumers = await look_on(connection, subscription, subscription.queue)
            if not consumers:
                symptom = "the queue has no leader, or has lost this consumer"
            elif ready and idle and last_tag:  # One that never got a message may be a standby.
                symptom = "the queue holds messages and delivers none"
        suspicious = suspicious + 1 if symptom and subscription.last_tag == last_tag else 0
        subscription.trouble = symptom if suspicious > 1 else ""
        if suspicious == _LOOKS:
            subscription.end(symptom)


async def wait_for_handover(connection: BrokerConnection, queue: str, until: float) -> bool:
    """Gives the queue time to drop its last consumer and take back its deliveries, which later ones would overtake.

    The wait is bounded, because the consumers that it counts may be other workers. `until` can lengthen it.
    Returns whether the queue has no consumer left, as far as can be seen.
    """
    backoff, deadline = Backoff(longest=0.2, at_once=False), max(until, time.monotonic() + _HANDOVER)
    blank_since = None
    while isinstance(found := await look_at(connection, queue), tuple):
        now = time.monotonic()
        blank_since = (blank_since or now) if found == (0, 0) else None
        if not found[1] and (blank_since is None or now - blank_since > _ELECTION):
            break
        if found[1] and now > deadline:
            return False
        await backoff.wait()
    return True
