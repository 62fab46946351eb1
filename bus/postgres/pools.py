"""Lending connections: some for the bus's own statements, and others for handlers' transactions.

They are apart so that handlers which hold transactions cannot starve the commits of those which do not.
"""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

import asyncpg

from bus.postgres.outages import Refused
from bus.postgres.statements import Connection

Connect = Callable[[], Awaitable[Connection]]

_OWN = 7
_PER_DEPTH = 2
_AFTER_REFUSAL = 1.0
_refusal: ContextVar[Refused | None] = ContextVar("refusal", default=None)
"""Set for a task that may take an idle connection, but not open one."""


class _Slots:
    """Limits the connections in use. While the server refuses more, callers share those that work."""

    def __init__(self, size: int) -> None:
        self.free = asyncio.Semaphore(size)
        self.lent = 0

    async def take(self, find: Callable[[], Awaitable[Any]], *, may_share: bool = True) -> Any:
        while True:
            await self.free.acquire()
            try:
                connection = await find()
            except BaseException as error:
                if may_share and self.lent and isinstance(error, Refused):
                    asyncio.get_running_loop().call_later(_AFTER_REFUSAL, self.free.release)
                    continue
                self.free.release()
                raise
            self.lent += 1
            return connection

    def give_back(self) -> None:
        self.lent -= 1
        self.free.release()


class OwnConnections:
    """A plain list serves, since these hold no state, and asyncpg's pool would double the cost of a short statement."""

    def __init__(self, connect: Connect) -> None:
        self._connect = connect
        self._idle: list[Connection] = []
        self._slots = _Slots(_OWN)
        self._closed = False

    def add(self, connection: Connection) -> None:
        self._idle.append(connection)

    async def take(self, is_wanted: Callable[[], bool]) -> Connection | None:
        """None if it is no longer wanted when its turn comes."""
        connection: Connection | None = await self._slots.take(partial(self._find, is_wanted))
        if connection is None:
            self._slots.give_back()
        return connection

    async def _find(self, is_wanted: Callable[[], bool]) -> Connection | None:
        if not is_wanted():
            return None
        while self._idle:
            if not (connection := self._idle.pop()).is_closed():
                return connection
        return await self._connect()

    def give_back(self, connection: Connection) -> None:
        if self._closed:
            connection.terminate()
        elif not connection.is_closed():
            self._idle.append(connection)
        self._slots.give_back()

    def drop_idle(self) -> None:
        while self._idle:
            self._idle.pop().terminate()

    async def close(self) -> None:
        self._closed = True
        idle, self._idle = self._idle, []
        await asyncio.gather(*(each.close() for each in idle), return_exceptions=True)


class HandlerPool:
    """`size` connections, and a reserve for calls made by handlers that hold one.

    Without the reserve, `size` such handlers would each wait for ever for a connection that another holds.
    """

    def __init__(self, size: int, connect: Connect, require_usable: Callable[[], None], timeout: float) -> None:
        self._require_usable = require_usable

        async def connect_for_pool(*_: object, **__: object) -> Connection:
            if (refusal := _refusal.get()) is not None:
                await asyncio.sleep(0)  # So that each of those who ask at once has a place of its own.
                raise refusal.another(sent=False)
            return await connect()

        most = size * (1 + _PER_DEPTH)
        self._pool: asyncpg.Pool[Any] = asyncpg.create_pool(min_size=0, max_size=most, connect=connect_for_pool)
        self._timeout = timeout
        self._slots: dict[int, _Slots] = defaultdict(lambda: _Slots(_PER_DEPTH), {0: _Slots(size)})
        self._lent: dict[Any, _Slots] = {}
        self._is_expired = False

    async def open(self) -> None:
        await self._pool

    async def take(self, depth: int) -> Any:
        """`depth` is how many connections are held by those who wait for this caller."""
        slots = self._slots[depth if self._slots[0].free.locked() else 0]
        # Those who wait for this caller will not give their connections back meanwhile.
        connection = await slots.take(self._find, may_share=not depth)
        self._lent[connection] = slots
        return connection

    async def _find(self) -> Any:
        self._require_usable()  # Not sooner: much may change during the wait for a slot.
        if self._is_expired:
            self._is_expired = False
            await self._pool.expire_connections()
        try:
            return await self._pool.acquire()
        except Refused as refusal:
            if not self._pool.get_idle_size():
                raise
            before = _refusal.set(refusal)
        # asyncpg offers the place that it used last, even if that has no connection. Asking for several at once
        # reaches a working one below. They open none, or a server that relents just then would get far too many.
        asking = [
            asyncio.ensure_future(self._pool.acquire()) for _ in range(self._pool.get_max_size() - len(self._lent))
        ]
        _refusal.reset(before)
        kept = None
        try:
            await asyncio.wait(asking, timeout=self._timeout)
            kept = next((each for each in asking if each.done() and not each.exception()), asking[0])
            return await kept
        finally:
            spare = [each for each in asking if each is not kept and not each.cancel() and not each.exception()]
            try:
                await asyncio.shield(asyncio.gather(*(self._release(each.result()) for each in spare)))
            except asyncio.CancelledError:
                if kept is not None and not kept.cancelled() and not kept.exception():
                    await self._release(kept.result())
                raise

    async def give_back(self, connection: Any) -> None:
        try:
            await self._release(connection)
        finally:
            self._lent.pop(connection).give_back()

    async def _release(self, connection: Any) -> None:
        with suppress(Exception):  # The pool closes a connection that it cannot reset.
            await self._pool.release(connection, timeout=self._timeout)

    def expire(self) -> None:
        """Have every connection replaced before its next use."""
        self._is_expired = True

    async def close(self) -> None:
        await self._pool.close()
