"""One queue's deliveries, their acks, and the limit on their memory."""

import asyncio
from collections.abc import Callable

from bus.model.envelope import Envelope
from bus.rabbitmq.frames.decoding import decode_envelope, decode_routing_key
from bus.rabbitmq.frames.encoding import encode_ack
from bus.rabbitmq.frames.tap import Tap, TappedChannel
from bus.rabbitmq.queues import CONSUMER_TAG
from bus.telemetry.logs import log

_DISORDER = (
    "Messages came back to a queue behind later ones, so its order was not kept. Stop any other consumer. "
    "On RabbitMQ 3, give a quorum queue a policy with a large delivery-limit, "
    "and on a cluster declare it with x-single-active-consumer"
)


class Delivery:
    __slots__ = ("_method", "_subscription", "_tag", "envelope", "redelivered")

    def __init__(self, subscription: "Subscription", tag: int, envelope: Envelope, redelivered: bool) -> None:
        self._subscription = subscription
        self._tag = tag
        self._method = subscription.method
        self.envelope = envelope
        self.redelivered = redelivered

    @property
    def alive(self) -> bool:
        """Whether its channel is open. If not, the broker has taken the message back, unless it was acked."""
        return self._subscription.alive

    @property
    def address(self) -> tuple[str, int] | None:
        return self._subscription.address

    @property
    def routing_key(self) -> str:
        return decode_routing_key(self._method)

    def ack(self) -> None:
        self._subscription.ack(self._tag)


class MemoryBudget:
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


class Subscription(TappedChannel):
    """One queue on one channel."""

    def __init__(self, tap: Tap, queue: str, receive: Callable[[Delivery], None], budget: MemoryBudget) -> None:
        super().__init__()
        self.consuming = False
        self.stopped = False
        self.keeps_order = False
        self.tag = CONSUMER_TAG
        self.is_standing_by = self.is_paused = self.is_left = False
        """Whether it waits for its turn, has cancelled its consumer for a while, or has ended to make way."""
        self._has_fresh = self._is_disordered = False
        self.trouble = ""
        """Why it seems to have stalled, though its channel is open."""
        self.last_tag = 0
        self.address = tap.address
        self._tap = tap
        self.queue = queue
        self._receive = receive
        self._budget = budget
        self._unacked: dict[int, int] = {}  # Body sizes by tag, oldest first.
        self._acks_to_send: list[int] = []

    @property
    def idle(self) -> bool:
        return not self._unacked

    def begin_again(self) -> None:
        """After a pause. What was in transit then is now first in the queue, marked as redelivered but in order."""
        self.tag += "+"  # A quorum queue remembers the old one until its deliveries are acked.
        self._has_fresh = False

    def on_delivery(self, tag: int, redelivered: bool, header: bytes, body: bytes) -> None:
        self.last_tag, self.trouble = tag, ""
        if self.stopped or not self.alive:
            return  # Its tag is above any that we ack, so it returns when the channel closes.
        if not redelivered:
            self._has_fresh = True
        elif self._has_fresh and not self._is_disordered and self.keeps_order:
            self._is_disordered = True
            log.warning(_DISORDER, queue=self.queue)
        self._unacked[tag] = len(body)
        self._budget.take(len(body))
        try:
            self._receive(Delivery(self, tag, decode_envelope(header, body, self.queue, self.method), redelivered))
        except Exception:
            log.exception("Could not take a delivery; it returns to its queue", queue=self.queue)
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
