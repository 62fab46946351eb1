"""The one way to write. A unit goes in a group, or alone inside a transaction, through the same routine."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import Any, NamedTuple, Protocol
from uuid import UUID

import asyncpg

from bus.errors import (
    ConcurrencyException,
    InvalidMessageException,
    OutcomeUnknownException,
    StreamLockedException,
    past_limit,
)
from bus.loops import Backoff
from bus.model.unit import InboxMark, StoredMark, UnitOfWork
from bus.postgres.callbacks import ReturnedStatements, WriteCallback
from bus.postgres.database import Database
from bus.postgres.grouping import Grouper
from bus.postgres.outages import Outage, Postponed, TooSlow, missing_grant, waited_for_stream
from bus.postgres.patience import Patience, StatementTooSlow, Waits
from bus.postgres.shared_locks import LockLapsed, SharedLock, SharedLocks
from bus.postgres.shared_transactions import SharedTransactions
from bus.postgres.tables import inbox
from bus.postgres.transaction import Transaction
from bus.postgres.unit_rows import Entry, rows_of

_GROUP_BYTES = 8 * 1024 * 1024
_GROUP_LOCKS = 1000
"""The server's lock table is shared, and by default holds about 6,400. Filling it would fail others' commits."""
_UNIT_BYTES = 256 * 1024 * 1024
"""PostgreSQL answers a statement of 1 GB by closing the connection, which would pass for an endless outage."""
_ANONYMOUS_MARK_SECONDS = 3600.0
# A duplicate comes first, since it explains any other refusal. A held lock comes next: its holder may
# be about to commit this very message, or to free a key. The other kinds follow in the order of the alphabet.
_PRECEDENCE = {"duplicate": 0, "busy": 1, "version": 2}
# A refusal writes nothing, yet its caller acts on it: a duplicate is acked.
_COMMIT = """SELECT verdicts, outbox_ids, CASE WHEN verdicts <> '{}' THEN (
    SELECT {schema}.await_standby() FROM unnest(verdicts) v WHERE v.refusal <> 'busy' LIMIT 1
) END FROM {schema}.commit_units($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)"""
_APART = 2
"""How many large or slow units run at once beside the groups, and how many wait in the server's line for a lock."""
_TRY_LOCKS = 0.1
"""After this many seconds a unit stops only trying its locks, since those who wait in line always get them first."""
# Not the shared generator: an application that seeds it would give two processes the same tokens.
_random = random.SystemRandom()


class AlreadyHandled(Exception):
    """The inbox has this message, from another delivery."""

    def __init__(self, mark: StoredMark) -> None:
        self.mark = mark


class Verdict(NamedTuple):
    refusal: str
    subject: str
    number: int
    response: bytes | None


class CommitListener(Protocol):
    def committed(self, unit: UnitOfWork, outbox_ids: list[int] | None) -> None:
        """Called in commit order. Without ids the unit may have committed, and the tables will tell."""

    def pending(self, unit: UnitOfWork, transaction_id: int) -> None:
        """The unit is written inside a caller's transaction, which may yet commit."""


class Committer:
    def __init__(self, database: Database, node: UUID, listener: CommitListener, waits: Waits, stamp: str) -> None:
        self.indexes: list[str] = []
        """The names of the indexes that this process's code keeps."""
        self.callbacks: list[WriteCallback] = [ReturnedStatements()]
        self._database = database
        self._node = node
        self._stamp = stamp
        self._listener = listener
        self._waits = waits
        self._token = _random.getrandbits(62)
        self._groups: Grouper[Entry, Verdict | None] = Grouper(self._commit_group, _independent_units)
        self._transactions = SharedTransactions(database, node, self.callbacks, self._commit_group, _independent_units)
        self.locks = SharedLocks(database, node, self._commit_group, _independent_units)
        self._heavy, self._in_line = asyncio.Semaphore(_APART), asyncio.Semaphore(_APART)

    async def commit(
        self,
        unit: UnitOfWork,
        patience: float | None,
        callbacks: Sequence[WriteCallback] = (),
        kinds: Collection[str] = (),
        lock: SharedLock | None = None,
    ) -> None:
        """Commit in the next group, or in that of `lock`. An outage is waited out for `patience` seconds, or for ever.

        `kinds` name the work that the `callbacks` do for the unit.
        """
        entry = self._entry(unit)
        entry.callbacks, entry.kinds = callbacks, kinds
        outages: Patience | None = None
        locks: Backoff | None = None
        is_heavy, busy_since = unit.size > _GROUP_BYTES, 0.0
        try:
            while True:
                extra_time = self._database.settings.timeout * (min(2**outages.strikes, 8) - 1) if outages else 0
                try:
                    if lock is not None and not lock.has_lapsed:
                        verdict = await lock.commit(entry)
                    elif (
                        busy_since and (waited := monotonic() - busy_since) > _TRY_LOCKS and not self._in_line.locked()
                    ):
                        entry.alone = True
                        verdict = await self._commit_in_line(entry, waited, extra_time)
                    elif is_heavy:
                        entry.alone = True
                        async with self._heavy:  # Alone, and beside the groups.
                            [verdict] = await self._commit_group([entry], None, extra_time)
                    elif callbacks:
                        verdict = await self._transactions.submit(entry)
                    else:
                        verdict = await self._groups.submit(entry)
                except LockLapsed:
                    continue
                except (Outage, Postponed) as outage:
                    is_heavy = is_heavy or isinstance(outage, TooSlow)
                    await self._wait_out(outage, entry, outages := outages or Patience(self._waits, patience))
                    continue
                if verdict is None:
                    return
                if verdict.refusal == "duplicate" and verdict.number == entry.token:
                    self._listener.committed(unit, None)
                    return
                if verdict.refusal != "busy":
                    raise _refusal(verdict, unit)
                if verdict.subject in unit.callback_locks and not entry.alone:
                    entry.contends = True
                else:
                    busy_since = busy_since or monotonic()
                seconds = self._database.settings.lock_timeout
                locks = locks or Backoff(seconds, first=0.001, longest=0.05, at_once=False)
                if not await locks.wait():
                    if not entry.unsure:
                        raise _refusal(verdict, unit)
                    # The holder may be this unit's own first sending, so failure cannot be claimed.
                    held = Outage(str(_refusal(verdict, unit)), reason="A commit is unanswered, and its locks are held")
                    await self._wait_out(held, entry, outages := outages or Patience(self._waits, patience))
        except (StatementTooSlow, asyncpg.PostgresError) as error:
            # This sending's failure says nothing of an earlier one that got no answer.
            # A queued message is safe either way: its dead letter is stored only if the inbox does not have it.
            raise (_unknown(error) if entry.unsure and patience is not None else error) from None
        finally:
            if outages is not None:
                outages.end()

    async def _wait_out(self, outage: Outage | Postponed, entry: Entry, patience: Patience) -> None:
        broke, entry.broke = entry.broke, False
        if not await patience.wait(outage, in_transaction=broke):
            raise (_unknown(outage) if entry.unsure else outage) from None

    async def _commit_in_line(self, entry: Entry, waited: float, extra_time: float) -> Verdict | None:
        seconds = max(self._database.settings.lock_timeout - waited, 0.001)
        try:
            async with self._in_line:
                return (await self._commit_group([entry], round(seconds * 1000), seconds + extra_time))[0]
        except Exception as error:
            if not waited_for_stream(error):
                raise
        return (await self._commit_group([entry], None, extra_time))[0]  # This names the lock.

    async def commit_within(
        self,
        transaction: Transaction,
        unit: UnitOfWork,
        patience: float | None,
        then: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        """Write the unit, run `then`, and commit, unless the transaction is the caller's to commit."""
        if not transaction.callers:
            transaction.require_open()
        entry = Entry(unit, 0) if transaction.callers else self._entry(unit)
        verdicts, outbox_ids = await self._write(transaction.fetch, [entry], transaction.wait_ms)
        if (verdict := verdicts[0]) is not None:
            if verdict.refusal == "duplicate":
                await inbox.require_durable(self._database, unit.marks)
            raise _refusal(verdict, unit)
        if then is not None:
            await then()
        if transaction.callers:
            transaction.written_as = await transaction.id()
            self._listener.pending(unit, transaction.written_as)
            return
        if then is not None:
            await transaction.id()  # COMMIT of an aborted transaction rolls back in silence; this raises.
        try:
            await transaction.commit()
        except Outage as outage:
            self._listener.committed(unit, None)
            if not outage.sent or not await self._did_commit(entry, outage, patience):
                raise outage.another(sent=False) from None
            self._listener.committed(unit, None)
        else:
            self._listener.committed(unit, outbox_ids)
            self._database.note_commit()

    async def close(self) -> None:
        await self.locks.close()
        await self._groups.close()
        await self._transactions.close()

    def _entry(self, unit: UnitOfWork) -> Entry:
        # A dead letter is as large as the broker let it be, and has nowhere else to go.
        if unit.size > _UNIT_BYTES and (unit.events or not unit.dead_letters):
            too_large = InvalidMessageException(
                f"One commit has {unit.size:,} bytes of events and messages, past the limit of {_UNIT_BYTES:,}. "
                "Split the work."
            )
            raise past_limit("bytes per commit", too_large)
        if not unit.marks or not unit.marks[0].keep:
            # Without a mark, a unit sent again after a lost answer could take effect twice.
            unit.marks.insert(0, InboxMark(_random.randbytes(16), "", _ANONYMOUS_MARK_SECONDS))
        self._token += 1
        return Entry(unit, self._token)

    async def _commit_group(
        self, entries: list[Entry], wait_ms: int | None = None, extra_time: float = 0, within: Transaction | None = None
    ) -> list[Verdict | None]:
        def write(fetch: Callable[..., Awaitable[list[Any]]]) -> Awaitable[tuple[list[Verdict | None], list[int]]]:
            return self._write(partial(fetch, extra_time=extra_time), entries, wait_ms)

        try:
            if within is not None:
                verdicts, outbox_ids = await self._transactions.complete(within, entries, write)
            elif entries[0].callbacks:
                verdicts, outbox_ids = await self._transactions.run(entries, write)
            else:
                verdicts, outbox_ids = await write(self._database.fetch)
        except Outage as outage:
            for entry in entries if outage.sent else ():
                entry.unsure = True
                self._listener.committed(entry.unit, None)
            raise
        self._database.note_commit()
        ids = iter(outbox_ids)
        for entry, verdict in zip(entries, verdicts, strict=True):
            if verdict is None:
                own = [next(ids) for message in entry.unit.messages if message.for_outbox]
                self._listener.committed(entry.unit, own)
        return verdicts

    async def _write(
        self, fetch: Callable[..., Awaitable[list[Any]]], entries: list[Entry], wait_ms: int | None
    ) -> tuple[list[Verdict | None], list[int]]:
        owner = entries[0].unit.sender or self._node
        try:
            rows = rows_of(entries, self._stamp)
            [(refusals, outbox_ids, _)] = await fetch(_COMMIT, owner, wait_ms, self.indexes, *rows)
        except Exception as error:
            # Every message would fail alike. Token 0 is a caller's transaction, whose role is the caller's affair.
            if entries[0].token and (refusal := missing_grant(error)):
                raise self._database.refused(refusal) from None
            raise
        verdicts: list[Verdict | None] = [None] * len(entries)
        for place, *verdict in sorted(refusals or (), key=_precedence, reverse=True):
            verdicts[place] = Verdict(*verdict)
        return verdicts, outbox_ids or []

    async def _did_commit(self, entry: Entry, outage: Outage, patience: float | None) -> bool:
        """After a lost COMMIT. Its lock is free only once that transaction has ended, one way or the other."""
        mark = entry.unit.marks[0]
        backoff = Backoff(patience)
        while await backoff.wait():
            with suppress(Outage):
                if await inbox.is_unlocked(self._database, mark):
                    return entry.token in await inbox.tokens_of(self._database, mark)
        raise _unknown(outage) from None


def _precedence(row: Any) -> tuple[int, str]:
    return _PRECEDENCE.get(row[1], len(_PRECEDENCE)), row[1]


def _independent_units() -> Callable[[Entry], bool]:
    """The routine checks all guards before it writes, so no unit may check what an earlier one changes."""
    changed: set[str] = set()
    size, sender = 0, None

    def admits(entry: Entry) -> bool:
        nonlocal size, sender
        if changed and entry.unit.sender != sender:
            return False  # All of a group's outbox rows have one owner.
        sender = entry.unit.sender
        full = (size and size + entry.unit.size > _GROUP_BYTES) or len(changed) > _GROUP_LOCKS
        if full or not changed.isdisjoint(entry.checked):
            return False
        changed.update(entry.checked, entry.added_to)
        size += entry.unit.size
        return True

    return admits


def _refusal(verdict: Verdict, unit: UnitOfWork) -> Exception:
    match verdict.refusal:
        case "duplicate":
            return AlreadyHandled(StoredMark(verdict.number, verdict.subject, verdict.response))
        case "version":
            expected = unit.streams[verdict.subject].expected
            return ConcurrencyException._of_stream(verdict.subject, expected, verdict.number, fixed=False)
        case "busy":
            return StreamLockedException(
                f"Another transaction has held {verdict.subject[:200]!r} for longer than postgres.lock_timeout"
            )
    return next(write for write in unit.writes.values() if write.kind == verdict.refusal).refusal(verdict.subject)


def _unknown(cause: Exception) -> OutcomeUnknownException:
    return OutcomeUnknownException(
        f"The commit was sent, but its outcome is unknown: {cause} "
        "Repeat the call with the same message_id, which takes effect only once."
    )
