"""Sending inside the caller's transaction. The message is made on the bus's thread, and written on the caller's."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from bus.codec.size import rough_size
from bus.errors import BusException
from bus.model.unit import UnitOfWork
from bus.postgres.blocking import BlockingConnection, identity_of
from bus.postgres.transaction import ended_among
from bus.runtime.client import Bus
from bus.runtime.wiring import Node
from bus.store.changes import Changes
from bus.store.session import ScheduledMessage, Session
from bus.store.stage import stage

T = TypeVar("T")


class Joiner:
    def __init__(self, call: Callable[[Callable[[Bus], Awaitable[Any]]], Any]) -> None:
        """`call` runs a function on the bus's thread, and waits for it."""
        self._call = call
        self._identity = ""
        self._transactions: WeakKeyDictionary[ScheduledMessage, int] = WeakKeyDictionary()

    def send(self, given: Any, method: Callable[..., T], message: object, **options: Any) -> T:
        """`method` is one of Session's."""
        connection = BlockingConnection(given)
        identity = connection.examine()

        async def make(bus: Bus) -> tuple[Node, UnitOfWork, T]:
            await self._require_own_database(bus._node, identity)
            changes = Changes(bus._store)
            send = partial(method, Session(changes), **options)
            result = await bus._store.aside.if_large(rough_size(message), send, message)
            changes.closed = True
            return bus._node, await stage(changes), result

        async def watch(bus: Bus) -> None:
            bus._node.after_commit.pending(unit, transaction_id)

        made: tuple[Node, UnitOfWork, T] = self._call(make)
        node, unit, result = made
        transaction_id = connection.write(node.database.schema, node.id, node.release.sender.stamp, unit)
        self._call(watch)
        if isinstance(result, ScheduledMessage):
            self._transactions[result] = transaction_id
        return result

    async def _require_own_database(self, node: Node, identity: str) -> None:
        """Another database may have the bus's tables too, and a message stored there would never leave."""
        if identity == self._identity:
            return
        self._identity = await identity_of(node.database)  # It changes at a restart or a failover.
        if identity != self._identity:
            theirs, ours = identity.partition(" ")[2], self._identity.partition(" ")[2]
            place = f"the database {theirs!r}, not {ours!r}" if theirs != ours else "a replica or another server"
            raise BusException(
                f"connection= leads to {place}, so nothing was sent. "
                "Pass a connection to the database in postgres.url or BUS_POSTGRES_URL."
            )

    async def require_ended(self, node: Node, scheduled: ScheduledMessage) -> None:
        """Until then no other connection sees its row, and a cancellation would take it for gone."""
        transaction_id = self._transactions.get(scheduled)
        if transaction_id is not None and not await ended_among(node.database, [transaction_id]):
            raise BusException(
                "The transaction that scheduled this message is still open. Roll it back, or cancel after its commit."
            )
