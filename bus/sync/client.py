"""Blocking calls that are safe from many threads and after a fork."""

import atexit
import ctypes
import os
import threading
from collections.abc import Awaitable, Callable, Mapping
from datetime import timedelta
from functools import wraps
from os import PathLike
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, overload
from weakref import WeakSet

from bus.config.loading import load_config
from bus.config.settings import Config
from bus.errors import BusException
from bus.runtime.client import Bus
from bus.store.session import ScheduledMessage
from bus.sync.thread import BackgroundBus

T = TypeVar("T")
P = ParamSpec("P")

_instances: "WeakSet[SyncBus]" = WeakSet()


def _blocking(method: Callable[Concatenate[Bus, P], Awaitable[T]]) -> Callable[Concatenate["SyncBus", P], T]:
    @wraps(method, assigned=("__name__", "__doc__"))
    def call(self: "SyncBus", /, *arguments: P.args, **keywords: P.kwargs) -> T:
        return self._call(lambda bus: method(bus, *arguments, **keywords))

    return call


class SyncBus:
    """`Bus`, blocking. Make one and share it. Each process connects at its first call, and closes at its exit."""

    def __init__(self, config: Config) -> None:
        """Use `SyncBus.from_config`."""
        self._config = config
        self._lock = threading.RLock()
        self._background: BackgroundBus | None = None
        _instances.add(self)

    @classmethod
    def from_config(cls, path: str | PathLike[str] = "config.toml") -> Self:
        return cls(load_config(Path(path)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    send = _blocking(Bus.send)
    publish = _blocking(Bus.publish)
    schedule = _blocking(Bus.schedule)

    def caught_up(self, projection: type, *, timeout: float | timedelta = 5) -> None:
        """Wait until a projection has taken every event that was stored before this call, or raise TimeoutError."""
        self._call(lambda bus: bus.caught_up(projection, timeout=timeout))

    def cancel(self, scheduled: ScheduledMessage) -> bool:
        """Take back what `schedule` returned. False if it has already come due, or was cancelled before."""
        # Not `scheduled.cancel`, whose connections may be those of the process before a fork.
        return self._call(lambda bus: bus._store.storage.cancel_scheduled(scheduled.message_id, scheduled._token))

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
