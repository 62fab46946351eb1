"""One transaction that holds the locks of several exclusive handlers, and then commits their units together.

It is for handlers that await nothing between their load and their commit, so none can keep the others waiting.
A unit that it fails to commit is sent again like any other. Its guards keep that safe, though the lock has gone.
"""

import asyncio
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import Any, TypeAlias
from uuid import UUID

from bus.postgres.database import Database
from bus.postgres.grouping import Grouper
from bus.postgres.outages import Outage, TooSlow
from bus.postgres.shared_transactions import GROUP_LOCK_WAIT
from bus.postgres.transaction import Transaction
from bus.postgres.unit_rows import Entry

_TO_DECIDE = 0.5
"""Seconds in which the handlers must start. One that is late, as after a long load, takes a transaction of its own."""
_TRY = "SELECT pg_try_advisory_xact_lock(hashtextextended($1::text || name, 0)) FROM unnest($2::text[]) name"
Commit: TypeAlias = Callable[[list[Entry], int, float, Transaction], Awaitable[list[Any]]]


class LockLapsed(Exception):
    """The shared transaction has ended without this handler's unit."""


class SharedLock:
    def __init__(self, name: str, sender: UUID | None) -> None:
        loop = asyncio.get_running_loop()
        self.name, self.sender = name, sender
        self.granted: asyncio.Future[bool] = loop.create_future()
        self.handed_in: asyncio.Future[Entry | None] = loop.create_future()
        self.verdict: asyncio.Future[Any] = loop.create_future()
        self.until = 0.0
        """By when its handler must start. Zero until the transaction has tried the lock."""
        self.is_in_use = False
        self.has_lapsed = False
        """Whether its unit has had to commit without it."""

    def use(self) -> None:
        """Just before the steps. From here on the transaction waits for `commit` or `release`."""
        if self.handed_in.done() or monotonic() > self.until:
            raise LockLapsed
        self.is_in_use = True

    async def commit(self, entry: Entry) -> Any:
        """The commit routine's verdict."""
        is_late = self.handed_in.done()
        _settle(self.handed_in, entry)
        if is_late or (verdict := await self.verdict) is LockLapsed:
            self.give_up()
            raise LockLapsed
        return verdict

    def turn_ended(self, turn: "asyncio.Future[None]") -> None:
        if not turn.cancelled() and (outage := turn.exception()) and not self.granted.done():
            self.granted.set_exception(outage)
        _settle(self.granted, False)

    def give_up(self) -> None:
        self.has_lapsed = True
        self.release()

    def release(self) -> None:
        _settle(self.handed_in, None)


class SharedLocks:
    def __init__(
        self, database: Database, node: UUID, commit: Commit, admission: Callable[[], Callable[[Entry], bool]]
    ) -> None:
        self._database = database
        self._node = node
        self._commit = commit
        self._admission = admission
        self._groups: Grouper[SharedLock, None] = Grouper(self._hold, _distinct_locks)

    async def take(self, name: str, sender: UUID | None) -> SharedLock | None:
        """None if it cannot be had at once."""
        lock = SharedLock(name, sender)
        self._groups.submit(lock).add_done_callback(lock.turn_ended)
        try:
            return lock if await lock.granted else None
        except BaseException:
            lock.release()
            raise

    async def close(self) -> None:
        await self._groups.close()

    async def _hold(self, locks: list[SharedLock]) -> list[None]:
        try:
            transaction = await Transaction.begin(self._database, self._node, is_shared=True, lock_wait=GROUP_LOCK_WAIT)
            try:
                await self._serve(transaction, locks)
            finally:
                await transaction.rollback()
        except Exception as error:
            # After any other, each goes on alone, and meets the error again if it lasts or is its own.
            if isinstance(error, Outage) and not isinstance(error, TooSlow) and not any(lock.until for lock in locks):
                raise error.another(sent=False) from None
        finally:
            for lock in locks:
                lock.release()
                _settle(lock.verdict, LockLapsed)
        return [None] * len(locks)

    async def _serve(self, transaction: Transaction, locks: list[SharedLock]) -> None:
        taken = await transaction.column(_TRY, transaction.schema, [lock.name for lock in locks])
        until = monotonic() + _TO_DECIDE
        for lock, is_taken in zip(locks, taken, strict=True):
            lock.until = until
            _settle(lock.granted, is_taken)
            if not is_taken:
                lock.release()
        if late := (await asyncio.wait([lock.handed_in for lock in locks], timeout=_TO_DECIDE))[1]:
            for lock in locks:
                if not lock.is_in_use:
                    lock.release()
            await asyncio.wait(late)
        admits = self._admission()
        ready = {
            entry: lock
            for lock in locks
            if (entry := lock.handed_in.result()) and not lock.verdict.cancelled() and admits(entry)
        }
        if ready:
            # It waits for its other locks, since a unit that gave way would lose the one on its stream.
            verdicts = await self._commit(list(ready), round(GROUP_LOCK_WAIT * 1000), GROUP_LOCK_WAIT, transaction)
            for lock, verdict in zip(ready.values(), verdicts, strict=True):
                _settle(lock.verdict, verdict)


def _distinct_locks() -> Callable[[SharedLock], bool]:
    """A transaction would be granted the same lock twice. And all of a group's outbox rows have one owner."""
    senders: dict[str, UUID | None] = {}

    def admits(lock: SharedLock) -> bool:
        if lock.name in senders or next(iter(senders.values()), lock.sender) != lock.sender:
            return False
        senders[lock.name] = lock.sender
        return True

    return admits


def _settle(future: "asyncio.Future[Any]", result: object) -> None:
    if not future.done():
        future.set_result(result)
