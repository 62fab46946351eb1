"""Takes deliveries, confirms and returns out of the byte stream, and passes all other frames on to aio-pika.

aio-pika would spend several queue hops and two tasks on each message, and drop the connection over a header that
it cannot decode. With batched writes, relaying a message this way takes about a twelfth of its CPU time.
"""

import asyncio
import contextvars
import struct
import time
from typing import cast

import aio_pika

from bus.rabbitmq.frames.decoding import decode_text
from bus.rabbitmq.frames.encoding import BODY, FRAME_END, FRAME_OVERHEAD, FRAME_START, HEADER, HEARTBEAT, METHOD

# A method's class and number, read as one integer.
_CONNECTION_CLOSE, _BLOCKED, _UNBLOCKED, _CHANNEL_CLOSE = 0xA0032, 0xA003C, 0xA003D, 0x140028
_CANCEL, _RETURN, _DELIVER, _ACK, _NACK = 0x3C001E, 0x3C0032, 0x3C003C, 0x3C0050, 0x3C0078

_TAG_AND_FLAG = struct.Struct(">QB").unpack_from
_ASCII = bytes(range(128)) + b"?" * 128


class TappedChannel:
    """What the tap reports about one channel. Subclasses take the events that they need."""

    def __init__(self) -> None:
        self.number = 0
        self.opened: aio_pika.Channel | None = None
        self.alive = True
        self.code = 0
        """The broker's reply code, if it closed the channel."""
        self.reason = ""
        self.ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        # The message being assembled. Frames of different channels may interleave.
        self.method = b""
        self.header = b""
        self.pieces: list[bytes] = []
        self.missing = 0

    def on_delivery(self, tag: int, redelivered: bool, header: bytes, body: bytes) -> None:
        pass

    def on_return(self, header: bytes) -> None:
        pass

    def on_confirm(self, tag: int, multiple: bool, accepted: bool) -> None:
        pass

    def end(self, reason: str, code: int = 0) -> None:
        if self.alive:
            self.alive, self.reason, self.code = False, reason, code
            self.ended.set_result(None)


class Tap(asyncio.StreamReaderProtocol):
    def __init__(self) -> None:
        self.reader = asyncio.StreamReader()
        super().__init__(self.reader)
        self.transport: asyncio.Transport | None = None
        self.address: tuple[str, int] | None = None
        self.channels: dict[int, TappedChannel] = {}
        self.lost: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.code = 0
        self.reason = ""
        self.blocked: str | None = None
        """The broker's reason, while an alarm keeps it from reading this connection."""
        self.paused = False
        self.heard_at = self.resumed_at = time.monotonic()
        self._unread = b""
        # asyncio would otherwise run callbacks with the context variables of whoever last resumed reading.
        self._context = contextvars.copy_context()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        super().connection_made(transport)

    def eof_received(self) -> bool:
        super().eof_received()
        return False

    def connection_lost(self, exc: Exception | None) -> None:
        self.abort(str(exc or "") or "the connection was closed")
        super().connection_lost(None)

    def data_received(self, data: bytes) -> None:
        self.heard_at = time.monotonic()
        self._unread += data
        self._context.run(self._read_frames)

    def write(self, data: bytes) -> None:
        """`data` must be whole frames. aio-pika writes whole frames too, so no frame lands inside another."""
        if self.transport and not self.transport.is_closing():
            self.transport.write(data)

    def abort(self, reason: str) -> None:
        if self.lost.done():
            return
        self.reason = self.reason or reason
        self.lost.set_result(None)
        self._end_channels()
        if self.transport:
            self.transport.abort()

    def pause(self) -> None:
        if not self.paused and self.transport and not self.transport.is_closing():
            self.paused = True
            self.transport.pause_reading()

    def resume(self) -> None:
        if self.paused and self.transport and not self.transport.is_closing():
            self.paused = False
            self.heard_at = self.resumed_at = time.monotonic()
            self.transport.resume_reading()
            asyncio.get_running_loop().call_soon(self._read_frames, context=self._context)

    def _end_channels(self) -> None:
        while self.channels:
            self.channels.popitem()[1].end(self.reason)

    def _read_frames(self) -> None:
        data, at = self._unread, 0
        while len(data) - at >= FRAME_OVERHEAD and not self.paused and not self.lost.done():
            kind, number, size = FRAME_START.unpack_from(data, at)
            end = at + size + FRAME_OVERHEAD
            whole = end <= len(data)
            if kind not in (METHOD, HEADER, BODY, HEARTBEAT) or (whole and data[end - 1] != FRAME_END[0]):
                self.abort("the answer is not AMQP 0-9-1; check the port, and amqp:// against amqps://")
                break
            if not whole:
                break
            payload = data[at + 7 : end - 1]
            at = end
            channel = self.channels.get(number)
            if kind in (HEADER, BODY):
                if channel:
                    _assemble(channel, kind, payload)
            elif (rest := payload if kind == HEARTBEAT else self._on_method(channel, payload)) is not None:
                self.reader.feed_data(FRAME_START.pack(kind, number, size) + rest + FRAME_END)
        self._unread = data[at:]

    def _on_method(self, channel: TappedChannel | None, payload: bytes) -> bytes | None:
        """Returns the payload if aio-pika needs it too."""
        method = int.from_bytes(payload[:4])
        if method in (_DELIVER, _RETURN):
            if channel:
                channel.method = payload
            return None
        if method in (_ACK, _NACK):
            if channel:
                tag, flags = _TAG_AND_FLAG(payload, 4)
                channel.on_confirm(tag, bool(flags & 1), method == _ACK)
            return None
        if method in (_CHANNEL_CLOSE, _CONNECTION_CLOSE):
            code, reason = int.from_bytes(payload[4:6]), payload[7:-4]
            if method == _CONNECTION_CLOSE:
                self.code, self.reason = code, decode_text(reason)
                self._end_channels()
            elif channel:
                del self.channels[channel.number]
                channel.end(decode_text(reason), code)
            # The broker cuts a long reason even in the middle of a character, which pamqp cannot decode.
            return payload[:7] + reason.translate(_ASCII) + payload[-4:]
        if method in (_BLOCKED, _UNBLOCKED):
            self.blocked = decode_text(payload[5:]) if method == _BLOCKED else None
            return None  # aio-pika would wait for the alarm to clear even after the connection is lost.
        if method == _CANCEL and channel:
            channel.end("the broker cancelled the consumer, as it does for a deleted queue or a consumer timeout")
        return payload


def _assemble(channel: TappedChannel, kind: int, payload: bytes) -> None:
    if kind == HEADER:
        channel.header = payload
        channel.missing = int.from_bytes(payload[4:12])
    else:
        channel.pieces.append(payload)
        channel.missing -= len(payload)
    if channel.missing > 0:
        return
    body = b"".join(channel.pieces)
    channel.pieces.clear()
    method = channel.method
    if int.from_bytes(method[:4]) == _DELIVER:
        tag, flags = _TAG_AND_FLAG(method, 5 + method[4])  # It follows the consumer tag.
        channel.on_delivery(tag, bool(flags & 1), channel.header, body)
    else:
        channel.on_return(channel.header)
