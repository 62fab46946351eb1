"""An aio-pika connection whose socket is read by a Tap. Everything that depends on aiormq's insides is here."""

import asyncio
import ssl
import time
from typing import Any

import aio_pika
import aiormq
from aio_pika.abc import TimeoutType, UnderlayConnection
from aio_pika.tools import OneShotCallback
from yarl import URL

from bus.errors import ConfigurationException
from bus.rabbitmq.frames.tap import Tap


class TappedConnection(aio_pika.Connection):
    def __init__(self, url: URL, tap: Tap) -> None:
        super().__init__(url)
        self.protocol = _TappedProtocol(url, tap)

    @property
    def is_closed(self) -> bool:
        """True after an abort too. Otherwise aio-pika would start closing it from the garbage collector."""
        return self.protocol.tap.lost.done()

    async def connect(self, timeout: TimeoutType = None) -> None:
        """As in aio-pika, which has no argument for the class of the aiormq connection under it."""
        await asyncio.wait_for(self.protocol.connect(), timeout)
        self.transport = UnderlayConnection(self.protocol, OneShotCallback(self._on_connection_close))
        self.protocol.tap.lost.add_done_callback(self.transport.close_callback)
        await self._on_connected()


class _TappedProtocol(aiormq.Connection):
    # With a bounded write queue, aiormq drops its answer to a channel.close when the queue is full.
    FRAME_BUFFER_SIZE = 0

    def __init__(self, url: URL, tap: Tap) -> None:
        super().__init__(url, transport_factory=_TappedSocket(), tap=tap)
        self.tap = tap
        self.other_logins = ""
        """The mechanisms that the broker offered, if the URL asks for none of them."""

    def _credentials_class(self, start_frame: Any) -> Any:
        # aiormq closes the socket before it raises this, which alone would look like an outage.
        try:
            return super()._credentials_class(start_frame)
        except aiormq.AuthenticationError:
            self.other_logins = start_frame.mechanisms
            raise

    @property
    def closing(self) -> asyncio.Future[None]:
        """Never done. aio-pika adds a callback here for each channel and never removes it, which would leak."""
        return self.loop.create_future()

    @property
    def is_connection_was_stuck(self) -> bool:
        """The heartbeat check. aiormq's own would count tapped frames and paused reading as silence."""
        # The broker is never silent for longer than one heartbeat. Waiting for two would delay a failover.
        tap, limit = self.tap, self.heartbeat_timeout + 2
        if not tap.paused and time.monotonic() - tap.heard_at > limit:
            tap.abort(f"no heartbeat for {limit} s")
        return tap.lost.done()


class _TappedSocket(aiormq.connection.TransportFactory):
    async def create(self, url: URL, **kwargs: Any) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        try:
            context = await kwargs["ssl_context_provider"].get_context() if url.scheme == "amqps" else None
        except OSError as error:
            raise ConfigurationException(
                f"Cannot load the TLS files in rabbitmq.url: {error}. Check cafile, certfile and keyfile."
            ) from None
        loop, tap = asyncio.get_running_loop(), kwargs["tap"]
        tap.address = url.host or "", url.port or 0
        try:
            transport, _ = await loop.create_connection(lambda: tap, url.host or "", url.port or 0, ssl=context)
        except ssl.SSLCertVerificationError as error:
            raise ConfigurationException(
                f"RabbitMQ's certificate is not trusted: {error.verify_message}. "
                "Check the host name in rabbitmq.url, and name its authority with ?cafile=PATH."
            ) from None
        return tap.reader, asyncio.StreamWriter(transport, tap, tap.reader, loop)
