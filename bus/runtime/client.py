"""The Bus: what an application, a script or a handler calls."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from datetime import datetime, timedelta
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeVar, overload

from bus.codec.size import rough_size
from bus.config.loading import load_config
from bus.config.settings import Config
from bus.errors import BusException
from bus.features.projections.waiting import caught_up
from bus.postgres.transaction import Transaction
from bus.runtime.invoke import invoke_message
from bus.runtime.wiring import Node, discover_service
from bus.store.cancellations import Cancellation
from bus.store.changes import Changes
from bus.store.session import ScheduledMessage, Session, in_handler
from bus.store.store import Store
from bus.telemetry.logs import log

T = TypeVar("T")


class Bus:
    """Inside a handler, `send`, `publish` and `schedule` join its unit of work. Elsewhere each commits."""

    def __init__(self, config: Config) -> None:
        """Use `Bus.from_config`."""
        self._application = discover_service(config, {Bus})
        self._opened: Node | None = None

    @classmethod
    def from_config(cls, path: str | PathLike[str] = "config.toml") -> Self:
        """Read the configuration and discover the handlers. `async with` then connects."""
        return cls(load_config(Path(path)))

    async def __aenter__(self) -> Self:
        await self._open(self._new_node())
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._opened is not None:
            try:
                await self._opened.close()
            finally:
                self._opened = None

    def _new_node(self) -> Node:
        return Node(self._application, {Bus: self})

    async def _open(self, node: Node) -> None:
        if self._opened is not None:
            raise BusException("This Bus is already open. Enter it once, and share it.")
        await node.open()
        self._opened = node

    @property
    def _node(self) -> Node:
        if self._opened is None:
            raise BusException("This Bus is not open. Use it inside `async with Bus.from_config(...) as bus`.")
        return self._opened

    @property
    def _store(self) -> Store:
        return self._node.store

    @overload
    async def invoke(
        self,
        message: object,
        response_type: type[T],
        *,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        timeout: float | timedelta | None = None,
    ) -> T | Any: ...  # None after a STOP; `| Any` allows a check for that without demanding one.
    @overload
    async def invoke(
        self,
        message: object,
        response_type: None = None,
        *,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        timeout: float | timedelta | None = None,
    ) -> Any: ...
    async def invoke(
        self,
        message: object,
        response_type: Any = None,
        *,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        timeout: float | timedelta | None = None,
    ) -> Any:
        """Handle a message now, in a commit of its own, and return the response.

        With no handler here but a route, it asks over RabbitMQ and waits `timeout` for the reply.
        A repeat of a `message_id` changes nothing and gets the first response.
        """
        seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
        return await invoke_message(self._node, message, response_type, message_id, headers, seconds)

    async def send(
        self,
        message: object,
        *,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        expires_in: timedelta | None = None,
    ) -> None:
        """Store a message for delivery. Raises NoRouteException if it has nowhere to go."""
        session = self._sending()
        send = partial(session.send, message_id=message_id, headers=headers, expires_in=expires_in)
        await self._store.aside.if_large(rough_size(message), send, message)
        await session.save_changes()

    async def publish(
        self,
        message: object,
        *,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        expires_in: timedelta | None = None,
    ) -> None:
        """Like `send`, but with nowhere to go it is kept as a dead letter until a route exists."""
        session = self._sending()
        publish = partial(session.publish, message_id=message_id, headers=headers, expires_in=expires_in)
        await self._store.aside.if_large(rough_size(message), publish, message)
        await session.save_changes()

    async def schedule(
        self,
        message: object,
        *,
        delay: timedelta | None = None,
        at: datetime | None = None,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        expires_in: timedelta | None = None,
    ) -> ScheduledMessage:
        """Like `send`, but not before `delay` from now, or `at`. A worker must be running then."""
        session = self._sending()
        schedule = partial(
            session.schedule, delay=delay, at=at, message_id=message_id, headers=headers, expires_in=expires_in
        )
        scheduled = await self._store.aside.if_large(rough_size(message), schedule, message)
        await session.save_changes()
        return scheduled

    async def caught_up(self, projection: type, *, timeout: float | timedelta = 5) -> None:
        """Wait until a projection has taken every event that was stored before this call, or raise TimeoutError."""
        await caught_up(self._node, projection, timeout.total_seconds() if isinstance(timeout, timedelta) else timeout)

    @asynccontextmanager
    async def session(self, connection: Any = None) -> AsyncIterator[Session]:
        """A unit of work, stored by `save_changes()`.

        With an asyncpg connection or a SQLAlchemy AsyncSession, it is written inside that
        transaction, and its messages leave once the caller has committed.
        """
        joined = None if connection is None else await Transaction.join(self._node.database, connection)
        session = Session(Changes(self._store, joined))
        try:
            yield session
            left = session._changes
            cancels = any(isinstance(write, Cancellation) for write in left.writes)
            if left.appends or left.messages or left.changes_documents or cancels:
                log.warning("A session ended with unsaved changes, which are dropped. Call save_changes()")
        finally:
            session._changes.closed = True
            await session._changes.rollback()

    def _sending(self) -> Session:
        store, current = self._store, in_handler.get()
        changes = Changes(store)
        if current is not None and current._changes.store is store:
            if not current._changes.settled:
                # If the attempt has failed, its session refuses: a task that it left running must send nothing.
                return current
            changes.cause = current._changes.cause  # From `after_commit`, or from a task left running.
        return Session(changes)
