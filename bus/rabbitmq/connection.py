"""One connection to RabbitMQ, on which every request is bounded in time and fails with one of our errors."""

import asyncio
import contextvars
import logging
import ssl
import time
from collections.abc import Coroutine
from typing import Any, TypeVar

import aiormq
from aiormq.abc import AbstractChannel
from aiormq.connection import TransportFactory
from pamqp.base import Frame
from yarl import URL

from bus.config.settings import RabbitMQ
from bus.errors import BusException, ConfigurationException, UnavailableException
from bus.rabbitmq.frames.tap import Channel, Tap

T = TypeVar("T")

ACCESS_REFUSED, NOT_FOUND, LOCKED, PRECONDITION_FAILED, NOT_ALLOWED = 403, 404, 405, 406, 530
CLOSE_TIMEOUT = 2.0

# aiormq logs tracebacks for an ordinary outage, and its URL. Its tasks inherit this variable, so ours are
# silenced while an application's own use of aiormq logs as before.
_ours = contextvars.ContextVar("bus_aiormq", default=False)
for _name in ("aiormq.connection", "aiormq.channel"):
    logging.getLogger(_name).addFilter(lambda record: not _ours.get())


class ChannelRefused(BusException):
    """The broker answered a request by closing its channel."""

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel.reason)
        self.code = channel.code


class _TapFactory(TransportFactory):
    def __init__(self, tap: Tap) -> None:
        self._tap = tap

    async def create(self, url: URL, **kwargs: Any) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        context = None
        if url.scheme == "amqps":
            try:
                context = await kwargs["ssl_context_provider"].get_context()
            except OSError as error:
                raise ConfigurationException(
                    f"Cannot load the TLS files in rabbitmq.url: {error}. Check cafile, certfile and keyfile."
                ) from None
        loop, tap = asyncio.get_running_loop(), self._tap
        try:
            transport, _ = await loop.create_connection(lambda: tap, url.host or "", url.port or 0, ssl=context)
        except ssl.SSLCertVerificationError as error:
            raise ConfigurationException(
                f"RabbitMQ's certificate is not trusted: {error.verify_message}. "
                "Check the host name in rabbitmq.url, and name its authority with ?cafile=PATH."
            ) from None
        return tap.reader, asyncio.StreamWriter(transport, tap, tap.reader, loop)


class _Client(aiormq.Connection):
    # With a bounded write queue, aiormq drops its answer to a channel.close when the queue is full.
    FRAME_BUFFER_SIZE = 0

    def __init__(self, url: URL, tap: Tap) -> None:
        super().__init__(url, transport_factory=_TapFactory(tap))
        self._tap = tap

    @property
    def is_connection_was_stuck(self) -> bool:
        """aiormq's own clock would miss the frames that the tap takes, and our pauses."""
        tap, limit = self._tap, 2 * self.heartbeat_timeout + 1
        if not tap.paused and time.monotonic() - tap.heard_at > limit:
            tap.abort(f"no heartbeat for {limit} s")
        return tap.lost.done()


class Connection:
    def __init__(self, settings: RabbitMQ, purpose: str) -> None:
        url = _parse_url(settings.url or "")
        url = url.update_query(heartbeat=settings.heartbeat, name=url.query.get("name", f"bus {purpose}"))
        self.tap = Tap()
        self.timeout = settings.timeout
        self._client = _Client(url, self.tap)
        self._address = f"{self._client.url.host}:{self._client.url.port}"
        self._channels: dict[int, AbstractChannel] = {}
        self._last_number = 0
        self._tasks: set[asyncio.Task[Any]] = set()

    @classmethod
    async def open(cls, settings: RabbitMQ, purpose: str) -> "Connection":
        self = cls(settings, purpose)
        try:
            await self._call(self._client.connect())
        except BaseException as error:
            self.abort("connecting failed")
            if self._tasks:  # Left to end with the loop, aiormq's failure would be logged as unhandled.
                await asyncio.wait(self._tasks, timeout=CLOSE_TIMEOUT)
            # Only the handshake can tell credentials from an outage. A connection limit is 530 too.
            code, reason = self.tap.code, self.tap.reason
            refused = code == ACCESS_REFUSED or (code == NOT_ALLOWED and "limit" not in reason)
            if refused and isinstance(error, UnavailableException):
                check = "user name and password" if code == ACCESS_REFUSED else "virtual host"
                raise ConfigurationException(
                    f"RabbitMQ at {self._address} refused the connection: {reason.rstrip('.')}. "
                    f"Check the {check} in rabbitmq.url, and the user's permissions."
                ) from None
            raise
        return self

    @property
    def alive(self) -> bool:
        return not self.tap.reason

    @property
    def frame_max(self) -> int:
        return self._client.connection_tune.frame_max or 131072

    @property
    def channel_max(self) -> int:
        return self._client.connection_tune.channel_max or 65535

    def describe(self, reason: str) -> str:
        if self.tap.blocked is not None and self.alive:
            reason = f"it is blocking publishers ({self.tap.blocked}) until its alarm clears"
        return f"RabbitMQ at {self._address} is unavailable: {self.tap.reason or reason}"

    async def open_channel(self, channel: Channel) -> None:
        # Numbers go round, because aiormq frees one before it has answered the broker's channel.close.
        for _ in range(self.channel_max):
            number = self._last_number = self._last_number % self.channel_max + 1
            if number not in self._client.channels and number not in self.tap.channels:
                break
        else:
            self.abort("every channel is in use; raise its channel_max")
            raise UnavailableException(self.describe(""))
        channel.number = number
        self.tap.channels[number] = channel
        opening = self._start(self._open_channel(number))
        try:
            await self._wait(opening)
        except BaseException:
            opening.add_done_callback(lambda _: self.discard(channel))
            raise

    async def _open_channel(self, number: int) -> None:
        self._channels[number] = await self._client.channel(number, publisher_confirms=False)

    async def ask(self, channel: Channel, request: Frame) -> Any:
        """The broker's reply. Raises ChannelRefused or UnavailableException."""
        try:
            if not channel.alive or channel.number not in self._channels:
                raise UnavailableException(self.describe(channel.reason or "the channel is not open"))
            return await self._call(self._channels[channel.number].rpc(request))  # type: ignore[attr-defined]
        except UnavailableException:
            if channel.code:
                raise ChannelRefused(channel) from None
            raise

    def discard(self, channel: Channel) -> None:
        """Closes a channel in the background. Its unacked deliveries return to their queue."""
        channel.end("the channel was closed")
        if self.tap.channels.get(channel.number) is channel:
            del self.tap.channels[channel.number]
            if opened := self._channels.pop(channel.number, None):
                self._start(opened.close())

    def abort(self, reason: str) -> None:
        self.tap.abort(reason)
        for task in self._tasks:
            task.cancel()

    async def close(self) -> None:
        try:
            async with asyncio.timeout(min(self.timeout, CLOSE_TIMEOUT)):
                # A channel's close is answered only after its acks are processed; a connection's is not.
                for channel in list(self.tap.channels.values()):
                    self.discard(channel)
                self.tap.resume()
                if self.alive and self._tasks:
                    await self._call(asyncio.wait(set(self._tasks)))
                if self.alive:
                    await self._call(self._client.close())
        except (TimeoutError, UnavailableException):
            pass
        finally:
            self.abort("the connection was closed")

    def _start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        context = contextvars.Context()
        context.run(_ours.set, True)
        task = asyncio.create_task(work, context=context)
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled():
            task.exception()

    async def _call(self, work: Coroutine[Any, Any, T]) -> T:
        """Runs in a task of its own: aiormq reports a closed connection by cancelling whoever waits."""
        return await self._wait(self._start(work))

    async def _wait(self, task: asyncio.Task[T]) -> T:
        tap = self.tap
        while not task.done() and not tap.lost.done():
            began = time.monotonic()
            either: list[asyncio.Future[Any]] = [task, tap.lost]
            done, _ = await asyncio.wait(either, timeout=self.timeout, return_when=asyncio.FIRST_COMPLETED)
            if done or tap.paused or tap.resumed_at > began:
                continue  # While we are not reading, the answer may be waiting in the socket.
            silence = f"no answer within {self.timeout:g} s"
            # One stuck queue must not cost the others their connection, and a new connection would only
            # push more at a broker that is out of room.
            if tap.heard_at < began and tap.blocked is None:
                self.abort(silence)
            raise UnavailableException(self.describe(silence))
        error = task.exception() if task.done() and not task.cancelled() else asyncio.CancelledError()
        if error is None:
            return task.result()
        if isinstance(error, ConfigurationException):
            raise error
        if isinstance(error, aiormq.AuthenticationError):
            raise ConfigurationException(
                f"RabbitMQ at {self._address} offers only {error.args[0]} logins. Set ?auth= in rabbitmq.url."
            )
        raise UnavailableException(self.describe(str(error) or type(error).__name__))


def _parse_url(text: str) -> URL:
    try:
        url = URL(text)
        # An unescaped / ? or # ends the host early, and part of the password would be logged as the host.
        torn = "@" in url.raw_path + url.raw_fragment or (url.user is None and "@" in text)
        if url.scheme in ("amqp", "amqps") and url.host and not torn:
            return url
    except ValueError:
        pass
    raise ConfigurationException(
        "rabbitmq.url must look like amqp://user:password@host:5672/vhost (or amqps://), "
        "with any of / ? # @ in the password or the virtual host percent-encoded."
    )
