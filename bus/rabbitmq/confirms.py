"""Publishing on one connection, and finding out what became of each message."""

import asyncio
import re
import time
from collections import deque
from collections.abc import Sequence

from bus.errors import BusException, InvalidMessageException, NoRouteException, UnavailableException
from bus.model.envelope import Destination, Envelope
from bus.rabbitmq.connection import ACCESS_REFUSED, NOT_FOUND, BrokerConnection
from bus.rabbitmq.frames.decoding import decode_envelope
from bus.rabbitmq.frames.encoding import add_publish, encode_header, encode_route
from bus.rabbitmq.frames.tap import TappedChannel

_MAX_CHANNELS = 128
_REMEMBERED = 1000
"""How many destinations a channel remembers having reached. Each requester has a reply queue of its own."""
_AFTER_NACK = 1.0
"""Seconds that the rest of a batch may take. While a leader is frozen, each further nack takes several."""
_SIZE_LIMIT = re.compile(r"max size (\d+)")


class Unconfirmed(UnavailableException):
    """Messages were sent but no answer came, so they may have arrived."""


class MissingExchange(NoRouteException):
    pass


class _ConfirmChannel(TappedChannel):
    """A channel in confirm mode, used by one batch at a time."""

    def __init__(self) -> None:
        super().__init__()
        self.last_tag = 0
        self.waiting: dict[int, int] = {}  # Positions in the batch by tag, oldest first.
        self.nacked: set[int] = set()
        self.returned: set[str] = set()
        self.reached: set[Destination] = set()
        self.settled = asyncio.Event()
        self._giving_up: asyncio.TimerHandle | None = None

    def on_return(self, header: bytes) -> None:
        self.returned.add(decode_envelope(header, b"", None).message_id)

    def on_confirm(self, tag: int, multiple: bool, accepted: bool) -> None:
        first = next(iter(self.waiting), tag) if multiple else tag
        for covered in range(first, tag + 1):
            position = self.waiting.pop(covered, None)
            if position is not None and not accepted:
                self.nacked.add(position)
        if not self.waiting:
            self.settled.set()
        elif not accepted and self._giving_up is None:
            self._giving_up = self.ended.get_loop().call_later(_AFTER_NACK, self._give_up)

    def note_reached(self, destination: Destination) -> None:
        if len(self.reached) >= _REMEMBERED:
            self.reached.clear()
        self.reached.add(destination)

    def _give_up(self) -> None:
        if self.alive:
            self.on_confirm(self.last_tag, multiple=True, accepted=False)

    def end(self, reason: str, code: int = 0) -> None:
        super().end(reason, code)
        self.settled.set()


class BatchSender:
    """Lends each batch a channel of its own, so a refusal that closes it touches no other destination."""

    def __init__(self, connection: BrokerConnection) -> None:
        self.connection = connection
        self._idle: list[_ConfirmChannel] = []
        self._channel_slots = asyncio.Semaphore(max(1, min(_MAX_CHANNELS, connection.channel_max // 2)))
        self._size_limit: int | None = None  # Unknown until the broker refuses a message as too large.

    async def send(
        self,
        destination: Destination,
        envelopes: Sequence[Envelope],
        patience: float | None = None,
        *,
        mandatory: bool = True,
    ) -> list[BusException | None]:
        """`patience` is how long to wait for a confirm, in place of the connection's timeout."""
        try:
            route = encode_route(destination, mandatory=mandatory)
        except InvalidMessageException as error:
            return [error] * len(envelopes)
        batch = _PublishBatch(destination, route, envelopes)
        async with self._channel_slots:
            while batch.unsent:
                channel = await self._borrow_channel()
                try:
                    self._write(channel, batch)
                    await self._wait_for_confirms(channel, patience or self.connection.timeout)
                except BaseException:
                    self.connection.discard(channel)
                    raise
                nacked = bool(channel.nacked)
                batch.record(channel)
                if channel.waiting:
                    self._handle_refusal(channel, batch)
                elif nacked:
                    # A channel remembers a queue's leader. If that has died, it nacks until the node is back.
                    self.connection.discard(channel)
                else:
                    if len(envelopes) > 1:
                        channel.note_reached(destination)
                    self._idle.append(channel)
        return batch.outcomes

    async def _borrow_channel(self) -> _ConfirmChannel:
        connection = self.connection
        if not connection.alive or connection.tap.blocked is not None:
            raise UnavailableException(connection.describe_outage())
        while self._idle:
            if (channel := self._idle.pop()).alive:
                return channel
        channel = _ConfirmChannel()
        async with connection.set_up(channel, "confirm publishes", confirms=True):
            return channel

    def _write(self, channel: _ConfirmChannel, batch: "_PublishBatch") -> None:
        frames: list[bytes] = []
        now, frame_max = time.time(), self.connection.frame_max
        sent = batch.sent = {}
        # A channel looks for a quorum queue's leader at each message until it finds one. During an election it could
        # nack the head of a batch and take the rest, so its first message for a destination goes alone.
        only_one = batch.one_at_a_time or batch.destination not in channel.reached
        while batch.unsent and not (only_one and sent):
            position = batch.unsent[0]
            envelope = batch.envelopes[position]
            # A return is matched by its id, as decoded from the wire. So a repeated id waits for the next write.
            message_id = envelope.message_id.encode("utf-8", "backslashreplace").decode()
            if message_id in sent:
                break
            batch.unsent.popleft()
            try:
                self._check(envelope)
                header = encode_header(envelope, now, frame_max)
            except InvalidMessageException as error:
                batch.outcomes[position] = error
                continue
            add_publish(frames, channel.number, batch.route, header, envelope.body, frame_max)
            channel.last_tag += 1
            channel.waiting[channel.last_tag] = sent[message_id] = position
        channel.settled.clear()
        if frames and channel.alive:
            self.connection.tap.write(b"".join(frames))

    def _check(self, envelope: Envelope) -> None:
        if not envelope.message_id:
            raise InvalidMessageException("The message id is empty. Give the message an id.")
        if self._size_limit is not None and len(envelope.body) > self._size_limit:
            raise InvalidMessageException(
                f"The body is too large: {len(envelope.body)} bytes, and RabbitMQ allows {self._size_limit}. "
                "Send less, or raise the broker's max_message_size."
            )

    async def _wait_for_confirms(self, channel: _ConfirmChannel, patience: float) -> None:
        connection = self.connection
        while (before := len(channel.waiting)) and channel.alive:
            try:
                async with asyncio.timeout(patience):
                    await channel.settled.wait()
            except TimeoutError:
                if len(channel.waiting) == before:  # A large batch on a slow link is not an outage.
                    raise Unconfirmed(connection.describe_outage(f"no confirm in {patience:.3g} s")) from None
        if channel.waiting and not channel.code:
            raise Unconfirmed(connection.describe_outage(channel.reason))

    def _handle_refusal(self, channel: _ConfirmChannel, batch: "_PublishBatch") -> None:
        """The broker closed the channel. It does not say which message it refused, or which others it took."""
        unconfirmed = list(channel.waiting.values())
        refused = f"RabbitMQ refused it: {channel.reason}."
        if channel.code in (NOT_FOUND, ACCESS_REFUSED):
            fix = "Declare the exchange" if channel.code == NOT_FOUND else "Grant the user write permission"
            kind = MissingExchange if channel.code == NOT_FOUND else NoRouteException
            for position in (*unconfirmed, *batch.unsent):
                batch.outcomes[position] = kind(f"{refused} {fix}, or correct the route.")
            batch.unsent.clear()
            return
        if self._size_limit is None and (limit := _SIZE_LIMIT.search(channel.reason)):
            self._size_limit = int(limit[1])
        elif len(unconfirmed) == 1:
            batch.outcomes[unconfirmed.pop()] = InvalidMessageException(f"{refused} Correct the message.")
        else:
            batch.one_at_a_time = True
        batch.unsent.extendleft(reversed(unconfirmed))


class _PublishBatch:
    def __init__(self, destination: Destination, route: bytes, envelopes: Sequence[Envelope]) -> None:
        self.destination = destination
        self.route = route
        self.envelopes = envelopes
        self.outcomes: list[BusException | None] = [None] * len(envelopes)
        self.unsent = deque(range(len(envelopes)))
        self.sent: dict[str, int] = {}  # Positions by message id, of the last write.
        self.one_at_a_time = False

    def record(self, channel: _ConfirmChannel) -> None:
        for position in self.sent.values():
            self.outcomes[position] = None
        if channel.nacked:  # The rest must not overtake these.
            channel.nacked.update(self.unsent)
            self.unsent.clear()
        for position in channel.nacked:
            self.outcomes[position] = UnavailableException(
                f"RabbitMQ would not take it (nack) for {self.destination}. The queue is full or has no leader: "
                "consume from it, raise its length limit, or start its nodes."
            )
        if channel.returned:
            # A return with an unknown id could be any message of this write, so all of them count as failed.
            for message_id in channel.returned if channel.returned <= self.sent.keys() else self.sent:
                self.outcomes[self.sent[message_id]] = self._unroutable()
        channel.nacked.clear()
        channel.returned.clear()

    def _unroutable(self) -> NoRouteException:
        name, key = self.destination.name, self.destination.routing_key
        if self.destination.kind == "exchange":
            return NoRouteException(
                f"Unroutable: exchange {name!r} has no binding for routing key {key!r}. "
                "Bind a queue, or correct the route."
            )
        return NoRouteException(f"Queue {name!r} does not exist. Declare it, or correct the route.")
