"""One aio-pika connection, on which every request has a time limit and fails with one of our errors."""

import asyncio
import contextvars
import logging
import time
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from aio_pika import Channel
from yarl import URL

from bus.config.settings import RabbitMQ
from bus.errors import BusException, ConfigurationException, UnavailableException
from bus.rabbitmq.frames.client import TappedConnection
from bus.rabbitmq.frames.tap import Tap, TappedChannel

T = TypeVar("T")

ACCESS_REFUSED, NOT_FOUND, LOCKED, PRECONDITION_FAILED, NOT_ALLOWED = 403, 404, 405, 406, 530
CLOSE_TIMEOUT = 2.0

# aio-pika and aiormq log the URL, and tracebacks for an ordinary outage. The tasks that we start inherit this
# variable and are silenced. An application's own use of those libraries still logs.
_silenced = contextvars.ContextVar("bus_amqp_silenced", default=False)
for _name in ("aio_pika.connection", "aio_pika.channel", "aio_pika.queue", "aiormq.connection", "aiormq.channel"):
    logging.getLogger(_name).addFilter(lambda record: not _silenced.get())


class BrokerConnection:
    def __init__(self, url: URL, settings: RabbitMQ, purpose: str) -> None:
        self.url = url
        url = url.update_query(heartbeat=settings.heartbeat, name=url.query.get("name", f"bus {purpose}"))
        self.tap = Tap()
        self.timeout = settings.timeout
        self._client = TappedConnection(url, self.tap)
        host = f"[{url.host}]" if ":" in (url.host or "") else url.host
        self._address = f"{host}:{self._client.protocol.url.port}"
        self._last_number = 0
        self._tasks: set[asyncio.Task[Any]] = set()

    @classmethod
    async def open(cls, url: URL, settings: RabbitMQ, purpose: str) -> "BrokerConnection":
        self = cls(url, settings, purpose)
        try:
            await self.call(self._client.connect())
        except BaseException as error:
            self.abort("connecting failed")
            if self._tasks:  # If the loop closed first, asyncio would log their failure as unhandled.
                await asyncio.wait(self._tasks, timeout=CLOSE_TIMEOUT)
            if (offered := self._client.protocol.other_logins) and isinstance(error, UnavailableException):
                raise ConfigurationException(
                    f"RabbitMQ at {self._address} offers only {offered} logins. Set ?auth= in rabbitmq.url."
                ) from None
            # During the handshake these codes mean a wrong URL, except that a connection limit is 530 too.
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
        return self._client.protocol.connection_tune.frame_max or 131072

    @property
    def channel_max(self) -> int:
        return self._client.protocol.connection_tune.channel_max or 65535

    def describe_outage(self, reason: str = "") -> str:
        if self.tap.blocked is not None and self.alive:
            reason = f"it is blocking publishers ({self.tap.blocked}) until its alarm clears"
        return f"RabbitMQ at {self._address} is unavailable: {self.tap.reason or reason}"

    @asynccontextmanager
    async def set_up(
        self, channel: TappedChannel, purpose: str, *, confirms: bool = False, keep_if_cancelled: bool = False
    ) -> AsyncIterator[Channel]:
        """Opens the channel and yields aio-pika's side of it. It stays open unless the block fails.

        If the broker refuses a request in the block, the error says that it "refused to {purpose}".
        """
        channel.number = self._free_channel_number()
        self.tap.channels[channel.number] = channel

        async def open_channel() -> Channel:
            channel.opened = await Channel(self._client, channel.number, publisher_confirms=confirms)
            return channel.opened

        opening = self._start(open_channel())
        try:
            yield await self._wait(opening)
        except BaseException as error:
            if isinstance(error, Exception) or not keep_if_cancelled:
                opening.add_done_callback(lambda _: self.discard(channel))
            if channel.code and isinstance(error, UnavailableException):
                raise _explain_refusal(channel, purpose) from None
            raise

    async def call(self, request: Coroutine[Any, Any, T]) -> T:
        """Awaits a method of aio-pika in a task of its own, because a closing connection cancels whoever waits."""
        return await self._wait(self._start(request))

    def discard(self, channel: TappedChannel) -> None:
        """Closes a channel in the background. Its unacked deliveries return to their queue."""
        channel.end("the channel was closed")
        if self.tap.channels.get(channel.number) is channel:
            del self.tap.channels[channel.number]
        opened, channel.opened = channel.opened, None
        if opened and self.alive and not channel.code:
            self._start(opened.close())

    def abort(self, reason: str) -> None:
        self.tap.abort(reason)
        for task in self._tasks:
            task.cancel()

    async def close(self) -> None:
        try:
            async with asyncio.timeout(min(self.timeout, CLOSE_TIMEOUT)):
                # Close the channels first: only that makes the broker process our last acks before it answers.
                for channel in list(self.tap.channels.values()):
                    self.discard(channel)
                self.tap.resume()
                if self.alive and self._tasks:
                    await self.call(asyncio.wait(set(self._tasks)))
                if self.alive:
                    await self.call(self._client.close())
        except (TimeoutError, UnavailableException):
            pass
        finally:
            self.abort("the connection was closed")

    def _free_channel_number(self) -> int:
        """Takes numbers in rotation, because aiormq frees one before it has answered the broker's channel.close."""
        for _ in range(self.channel_max):
            number = self._last_number = self._last_number % self.channel_max + 1
            if number not in self._client.protocol.channels and number not in self.tap.channels:
                return number
        self.abort("every channel is in use; raise its channel_max")
        raise UnavailableException(self.describe_outage())

    def _start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        context = contextvars.Context()
        context.run(_silenced.set, True)
        task = asyncio.create_task(work, context=context)
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled():
            task.exception()

    async def _wait(self, task: asyncio.Task[T]) -> T:
        tap = self.tap
        while not task.done() and not tap.lost.done():
            began = time.monotonic()
            either: list[asyncio.Future[Any]] = [task, tap.lost]
            done, _ = await asyncio.wait(either, timeout=self.timeout, return_when=asyncio.FIRST_COMPLETED)
            if done or tap.paused or tap.resumed_at > began:
                continue  # While we are not reading, the answer may be waiting in the socket.
            silence = f"no answer within {self.timeout:g} s"
            # Keep the connection if the broker sent anything meanwhile: one queue may be stuck while the others
            # work. Keep it during an alarm too, since a new one would let us publish more to a full broker.
            if tap.heard_at < began and tap.blocked is None:
                self.abort(silence)
            raise UnavailableException(self.describe_outage(silence))
        error = task.exception() if task.done() and not task.cancelled() else asyncio.CancelledError()
        if error is None:
            return task.result()
        if isinstance(error, ConfigurationException):
            raise error
        raise UnavailableException(self.describe_outage(str(error) or type(error).__name__))


def _explain_refusal(channel: TappedChannel, purpose: str) -> BusException:
    problem = f"RabbitMQ refused to {purpose}: {channel.reason}."
    if channel.code == ACCESS_REFUSED and "exclusive use" not in channel.reason:
        return ConfigurationException(f"{problem} Grant the user that permission, or use another queue.")
    if channel.code in (LOCKED, PRECONDITION_FAILED):
        return ConfigurationException(f"{problem} Declare it yourself as a durable queue, or use another.")
    return UnavailableException(problem)
