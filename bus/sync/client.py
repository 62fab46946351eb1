"""Blocking calls that are safe from many threads and after a fork."""

import atexit
import ctypes
import os
import threading
from collections.abc import Awaitable, Callable, Mapping
from datetime import datetime, timedelta
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeVar, overload
from weakref import WeakSet

from bus.config.loading import load_config
from bus.config.settings import Config
from bus.errors import BusException
from bus.runtime.client import Bus
from bus.store.session import ScheduledMessage, Session
from bus.sync.joining import Joiner
from bus.sync.thread import BackgroundBus

T = TypeVar("T")

_instances: "WeakSet[SyncBus]" = WeakSet()


class SyncBus:
    """`Bus`, blocking. Make one and share it. Each process connects at its first call, and closes at its exit."""

    def __init__(self, config: Config) -> None:
        """Use `SyncBus.from_config`."""
        self._config = config
        self._lock = threading.RLock()
        self._background: BackgroundBus | None = None
        self._joiner = Joiner(self._call)
        _instances.add(self)

    @classmethod
    def from_config(cls, path: str | PathLike[str] = "config.toml") -> Self:
        return cls(load_config(Path(path)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def send(
        self,
        message: object,
        *,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        expires_in: timedelta | None = None,
        connection: Any = None,
    ) -> None:
        """Store a message for delivery. Raises NoRouteException if it has nowhere to go.

        Given a `connection` of Django or psycopg, or a SQLAlchemy Session, it commits or rolls back with that.
        """
        options: dict[str, Any] = {"message_id": message_id, "headers": headers, "expires_in": expires_in}
        if connection is not None:
            return self._joiner.send(connection, Session.send, message, **options)
        return self._call(lambda bus: bus.send(message, **options))

    def publish(
        self,
        message: object,
        *,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        expires_in: timedelta | None = None,
        connection: Any = None,
    ) -> None:
        """Like `send`, but with nowhere to go it is kept as a dead letter until a route exists."""
        options: dict[str, Any] = {"message_id": message_id, "headers": headers, "expires_in": expires_in}
        if connection is not None:
            return self._joiner.send(connection, Session.publish, message, **options)
        return self._call(lambda bus: bus.publish(message, **options))

    def schedule(
        self,
        message: object,
        *,
        delay: timedelta | None = None,
        at: datetime | None = None,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        expires_in: timedelta | None = None,
        connection: Any = None,
    ) -> ScheduledMessage:
        """Like `send`, but not before `delay` from now, or `at`. A worker must be running then."""
        options: dict[str, Any] = {"message_id": message_id, "headers": headers, "expires_in": expires_in}
        if connection is not None:
            return self._joiner.send(connection, Session.schedule, message, delay=delay, at=at, **options)
        return self._call(lambda bus: bus.schedule(message, delay=delay, at=at, **options))

    def caught_up(self, projection: type, *, timeout: float | timedelta = 5) -> None:
        """Wait until a projection has taken every event that was stored before this call, or raise TimeoutError."""
        self._call(lambda bus: bus.caught_up(projection, timeout=timeout))

    def cancel(self, scheduled: ScheduledMessage) -> bool:
        """Take back what `schedule` returned. False if it has already come due, or was cancelled before."""

        async def cancel(bus: Bus) -> bool:
            await self._joiner.require_ended(bus._node, scheduled)
            # Not `scheduled.cancel`, whose connections may be those of the process before a fork.
            return await bus._store.storage.cancel_scheduled(scheduled.message_id, scheduled._token)

        return self._call(cancel)

    @overload
    def invoke(
        self,
        message: object,
        response_type: type[T],
        *,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        timeout: float | timedelta | None = None,
    ) -> T | Any: ...
    @overload
    def invoke(
        self,
        message: object,
        response_type: None = None,
        *,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        timeout: float | timedelta | None = None,
    ) -> Any: ...
    def invoke(
        self,
        message: object,
        response_type: Any = None,
        *,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        timeout: float | timedelta | None = None,
    ) -> Any:
        """Handle a message now, here or over RabbitMQ, and return the response."""
        return self._call(
            lambda bus: bus.invoke(message, response_type, message_id=message_id, headers=headers, timeout=timeout)
        )

    def close(self) -> None:
        """Try to finish relaying, and disconnect. A later call connects again."""
        with self._lock:
            self._refuse_own_thread()
            background, self._background = self._background, None
            atexit.unregister(self.close)
        if background is not None:
            background.close()

    def _call(self, work: Callable[[Bus], Awaitable[T]]) -> T:
        with self._lock:
            self._refuse_own_thread()
            if self._background is None:
                self._background = BackgroundBus(Bus(self._config))
                atexit.register(self.close)
            future = self._background.submit(work)
        return future.result()

    def _refuse_own_thread(self) -> None:
        if self._background is not None and self._background.thread is threading.current_thread():
            raise BusException("A handler called the SyncBus that runs it, and would wait for ever. Take the Bus.")

    def _reset_after_fork(self) -> None:
        if self._background is not None:
            # Leak it on purpose: collecting it, even at exit, would close connections that the parent still uses.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._background))
        self._lock, self._background = threading.RLock(), None


def _after_fork() -> None:
    for instance in _instances:
        instance._reset_after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
