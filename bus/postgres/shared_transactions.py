"""The group commit for units that also need callbacks, such as a statement of the user's.

They form groups apart from other units, each in one transaction. A group is given little time. If some kind of work
in it waits for a lock or is slow, the units that have such work go alone for a while, and the others go on in groups.

A group only tries its units' locks. Those that find a callback's lock held, such as that of a document which every
worker writes, go on to groups that wait in the server's line. Waiting one by one, they would commit one by one.
"""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from time import monotonic
from typing import Any, Generic, TypeAlias, TypeVar
from uuid import UUID

from bus.errors import BusException, StreamLockedException
from bus.loops import Backoff
from bus.postgres.callbacks import CannotShare, WriteCallback
from bus.postgres.database import Database
from bus.postgres.grouping import Grouper
from bus.postgres.outages import Outage, Postponed, Refused, lost_a_lock, may_be_outdated_statement, waited_for_stream
from bus.postgres.transaction import Transaction
from bus.postgres.unit_rows import Entry
from bus.text.tracebacks import describe

Verdict = TypeVar("Verdict")
Written: TypeAlias = tuple[list[Verdict | None], list[int]]
"""The refusal of each unit, if it has one, and the ids of the outbox rows."""
Write: TypeAlias = Callable[[Callable[..., Awaitable[list[Any]]]], Awaitable[Written[Verdict]]]

GROUP_LOCK_WAIT = 0.25
_GROUP_TIME = 1.0
_LONE_LOCK_WAIT = 0.1
"""After this it gives its connection back and tries again, or a few locked rows would use up the pool."""
_APART = 2.0
_APART_IF_SLOW = 10.0
"""Seconds for which a kind of work goes alone."""


class _HeldUp(Exception):
    def __init__(self, kind: str | None, seconds: float) -> None:
        self.kind, self.seconds = kind, seconds


class SharedTransactions(Generic[Verdict]):
    def __init__(
        self,
        database: Database,
        node: UUID,
        callbacks: list[WriteCallback],
        commit: Callable[[list[Entry], int | None], Awaitable[list[Verdict | None]]],
        admission: Callable[[], Callable[[Entry], bool]],
    ) -> None:
        """`commit` is the committer's routine for a group and a wait for locks, which calls `run`."""
        self._callbacks = callbacks
        self._database = database
        self._node = node
        self._commit = commit
        self._groups: Grouper[Entry, Verdict | None] = Grouper(self._commit_together, admission)
        self._line: Grouper[Entry, Verdict | None] = Grouper(self._commit_in_line, admission)
        self._apart_until: dict[str, float] = {}

    async def submit(self, entry: Entry) -> Verdict | None:
        if self._may_share(entry):
            try:
                verdict = await (self._line if entry.contends else self._groups).submit(entry)
            except Exception as error:
                if not may_be_outdated_statement(error):
                    raise
                entry.alone = True  # The rollback has emptied the cache of statements, so another try will tell.
            else:
                if not entry.alone:
                    return verdict
        return (await self._commit([entry], None))[0]

    async def close(self) -> None:
        await self._groups.close()
        await self._line.close()

    def _may_share(self, entry: Entry) -> bool:
        if self._apart_until and not entry.alone:
            now = monotonic()
            entry.alone = any(self._apart_until.get(kind, 0) > now for kind in entry.kinds)
        return not entry.alone

    async def _commit_in_line(self, entries: list[Entry]) -> list[Verdict | None]:
        seconds = min(_GROUP_TIME, self._database.settings.lock_timeout)
        try:
            return await self._commit_together(entries, max(1, round(seconds * 1000)))
        except Exception as error:
            if not waited_for_stream(error):
                raise
        return await self._commit_together(entries)  # This lets through those whose locks are free.

    async def _commit_together(self, entries: list[Entry], wait_ms: int | None = None) -> list[Verdict | None]:
        """An entry that is `alone` afterwards has not been committed."""
        verdicts: dict[Entry, Verdict | None] = {}
        while not verdicts and (sharing := list(filter(self._may_share, entries))):
            try:
                verdicts = dict(zip(sharing, await self._commit(sharing, wait_ms), strict=True))
            except _HeldUp as held:
                kinds, now = {kind for entry in sharing for kind in entry.kinds}, monotonic()
                self._apart_until = {kind: until for kind, until in self._apart_until.items() if until > now}
                self._apart_until |= dict.fromkeys(kinds & {held.kind} or kinds, now + held.seconds)
        return [verdicts.get(entry) for entry in entries]

    async def run(self, entries: list[Entry], write: Write[Verdict]) -> Written[Verdict]:
        """Write the units, run the callbacks of those that were accepted, and commit."""
        backoff: Backoff | None = None
        while True:
            try:
                return await self._try(entries, write)
            except Exception as error:
                if not _met_a_lock(error):
                    raise
                reason = describe(error)
            if entries[0].unit.parts > 1:
                # Any of the batch's commands may be the one. This error has them run one by one.
                raise BusException(f"A batch of commands met a lock: {reason}")
            backoff = backoff or Backoff(self._database.settings.lock_timeout, longest=0.5, at_once=False)
            if not await backoff.wait():
                raise StreamLockedException(
                    f"Another transaction has held what this commit changes for longer than postgres.lock_timeout "
                    f"({reason}). Try again."
                )

    async def _try(self, entries: list[Entry], write: Write[Verdict]) -> Written[Verdict]:
        database, is_shared = self._database, not entries[0].alone
        await database.end_abandoned()  # One of those may be an earlier try, which still has these units' locks.
        lock_wait = GROUP_LOCK_WAIT if is_shared else _LONE_LOCK_WAIT
        transaction = await Transaction.begin(database, self._node, is_shared=is_shared, lock_wait=lock_wait)
        return await self.complete(transaction, entries, write)

    async def complete(self, transaction: Transaction, entries: list[Entry], write: Write[Verdict]) -> Written[Verdict]:
        """One try of `run`, in a transaction that has begun. It ends that either way."""
        is_shared = transaction.is_shared
        try:
            async with asyncio.timeout(None) as limit:
                try:
                    written = await self._fill(transaction, entries, write, limit)
                except BaseException:
                    await transaction.rollback()
                    raise
        except Exception as failure:
            error = self._database.outage_behind(failure) or failure
            if is_shared and (limit.expired() or isinstance(error, CannotShare)):
                raise _HeldUp(transaction.doing, _APART_IF_SLOW) from None
            broke = isinstance(error, Outage) and not isinstance(error, Refused) and transaction.doing is not None
            if is_shared and (broke or isinstance(error, Postponed) or _met_a_lock(error)):
                raise _HeldUp(transaction.doing, _APART) from None
            if isinstance(error, Outage):
                entries[0].broke = broke
                raise error.another(sent=False) from None  # No COMMIT was sent.
            raise
        await transaction.commit()
        return written

    async def _fill(
        self, transaction: Transaction, entries: list[Entry], write: Write[Verdict], limit: asyncio.Timeout
    ) -> Written[Verdict]:
        for callback in self._callbacks:
            if units := [entry.unit for entry in entries if callback in entry.callbacks]:
                await callback.before(transaction, units)
        transaction.doing = None
        written = await write(partial(self._fetch, transaction))
        accepted = [entry for entry, verdict in zip(entries, written[0], strict=True) if verdict is None]
        if transaction.is_shared:
            limit.reschedule(asyncio.get_running_loop().time() + _GROUP_TIME)
        for callback in self._callbacks:
            if units := [entry.unit for entry in accepted if callback in entry.callbacks]:
                await callback.after(transaction, units)
        if transaction.ran_users_sql:
            transaction.doing = ""  # Any of the statements may have left a check for the end.
            # Deferred checks run now, while their time is bounded and their failure cannot pass for a lost commit.
            # Then whatever a statement has set is undone, such as synchronous_commit.
            await transaction.reset_settings(first="SET CONSTRAINTS ALL IMMEDIATE;")
        return written

    def _fetch(self, transaction: Transaction, sql: str, *arguments: Any, extra_time: float) -> Awaitable[list[Any]]:
        return self._database.fetch_on(transaction.connection, sql, arguments, extra_time=extra_time)


def _met_a_lock(error: Exception) -> bool:
    """One that a callback needs. The committer sees to those of the unit itself."""
    return isinstance(error, StreamLockedException) or (lost_a_lock(error) and not waited_for_stream(error))
