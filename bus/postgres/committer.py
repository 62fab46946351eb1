"""The one way to write. A unit goes in a group, or alone inside a transaction, through the same routine."""

import random
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, NamedTuple, Protocol
from uuid import UUID

from bus.errors import ConcurrencyException, InvalidMessageException, OutcomeUnknownException, StreamLockedException
from bus.loops import Backoff
from bus.model.unit import InboxMark, StoredMark, UnitOfWork
from bus.postgres.database import Database
from bus.postgres.grouping import Grouper
from bus.postgres.outages import Outage
from bus.postgres.statements import Statements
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
_COMMIT = "SELECT * FROM {schema}.commit_units($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)"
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
    def __init__(self, database: Database, node: UUID, listener: CommitListener) -> None:
        self.indexes: list[str] = []
        """The names of the indexes that this process's code keeps."""
        self._database = database
        self._node = node
        self._listener = listener
        self._token = _random.getrandbits(62)
        self._groups: Grouper[Entry, Verdict | None] = Grouper(self._commit_group, _independent_units)

    async def commit(self, unit: UnitOfWork, patience: float | None) -> None:
        """Commit in the next group. An outage is waited out for `patience` seconds, or for ever."""
        entry = self._entry(unit)
        outages: Backoff | None = None
        locks: Backoff | None = None
        unsure = False
        while True:
            try:
                verdict = await self._groups.submit(entry)
            except Outage as outage:
                if outage.sent:
                    unsure = True
                    self._listener.committed(unit, None)
                outages = outages or Backoff(patience)
                if await outages.wait():
                    continue
                raise (_unknown(outage) if unsure else outage) from None
            if verdict is None:
                return
            if verdict.refusal == "duplicate" and verdict.number == entry.token:
                self._listener.committed(unit, None)
                return
            if verdict.refusal != "busy":
                raise _refusal(verdict, unit)
            locks = locks or Backoff(self._database.settings.lock_timeout, first=0.001, longest=0.05, at_once=False)
            if not await locks.wait():
                if not unsure or outages is None:
                    raise _refusal(verdict, unit)
                # The holder may be this unit's own first sending, so failure cannot be claimed.
                if not await outages.wait():
                    raise _unknown(_refusal(verdict, unit))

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
        verdicts, outbox_ids = await self._write(transaction, [entry], transaction.wait_ms)
        if (verdict := verdicts[0]) is not None:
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
            if not await self._did_commit(entry, outage, patience):
                raise
            self._listener.committed(unit, None)
        else:
            self._listener.committed(unit, outbox_ids)

    async def close(self) -> None:
        await self._groups.close()

    def _entry(self, unit: UnitOfWork) -> Entry:
        # A dead letter is as large as the broker let it be, and has nowhere else to go.
        if unit.size > _UNIT_BYTES and (unit.events or not unit.dead_letters):
            raise InvalidMessageException(
                f"One commit has {unit.size:,} bytes of events and messages, past the limit of {_UNIT_BYTES:,}. "
                "Split the work."
            )
        if not unit.marks or not unit.marks[0].keep:
            # Without a mark, a unit sent again after a lost answer could take effect twice.
            unit.marks.insert(0, InboxMark(_random.randbytes(16), "", _ANONYMOUS_MARK_SECONDS))
        self._token += 1
        return Entry(unit, self._token)

    async def _commit_group(self, entries: list[Entry]) -> list[Verdict | None]:
        verdicts, outbox_ids = await self._write(self._database, entries, None)
        ids = iter(outbox_ids)
        for entry, verdict in zip(entries, verdicts, strict=True):
            if verdict is None:
                own = [next(ids) for message in entry.unit.messages if message.for_outbox]
                self._listener.committed(entry.unit, own)
        return verdicts

    async def _write(
        self, statements: Statements, entries: list[Entry], wait_ms: int | None
    ) -> tuple[list[Verdict | None], list[int]]:
        [(refusals, outbox_ids)] = await statements.fetch(_COMMIT, self._node, wait_ms, self.indexes, *rows_of(entries))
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
    size = 0

    def admits(entry: Entry) -> bool:
        nonlocal size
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
