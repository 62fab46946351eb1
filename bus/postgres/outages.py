"""The one place that tells "PostgreSQL is not there" from "it takes no work" and from "this statement is too much"."""

from collections.abc import Iterator
from typing import Literal

import asyncpg

from bus.errors import UnavailableException

Trouble = Literal["lost", "refused", "slow"]

_REFUSALS = {
    "25006": "is read-only",
    "53100": "has a full disk",
    "53300": "takes no more connections",
    "58030": "cannot read or write its disk",
}
# A statement_timeout or a cancellation, a lock_timeout, and a deadlock.
_CUT_SHORT = ("57014", "55P03", "40P01")
# Connection failures, shutdown and start-up, and a session that the server ended for taking too long.
_LOST = ("08", "57", "25P03", "25P04")


class Outage(UnavailableException):
    """`sent` says whether the statement may have committed. `reason` is short, and names no address."""

    def __init__(self, message: str, *, sent: bool = False, reason: str = "PostgreSQL is unreachable") -> None:
        super().__init__(message)
        self.sent = sent
        self.reason = reason

    def another(self, *, sent: bool) -> "Outage":
        """The same outage, for another caller to raise."""
        return type(self)(str(self), sent=sent, reason=self.reason)


class Refused(Outage):
    """The server answers, but takes no work from anybody: its disk is full, say, or it waits for its standby."""


class TooSlow(Outage):
    """The server is well, and this statement ran out of time. A smaller one may pass."""


class Postponed(UnavailableException):
    """The commit must wait, as for a rebuild. Like an outage, that passes and is no fault of the message."""


def trouble_of(error: BaseException) -> Trouble | None:
    """None if it is the statement's own mistake. "slow" is only a suspicion, until the server has been examined."""
    if isinstance(error, asyncpg.PostgresError):
        state = str(getattr(error, "sqlstate", ""))
        if state in _REFUSALS:
            return "refused"
        if state in _CUT_SHORT:
            return None if waited_for_stream(error) else "slow"
        return "lost" if state.startswith(_LOST) else None
    if isinstance(error, TimeoutError):
        return "slow"
    # An argument that cannot be encoded is an InterfaceError too, but also a ValueError.
    if isinstance(error, asyncpg.InterfaceError):
        return None if isinstance(error, ValueError) else "lost"
    return "lost" if isinstance(error, OSError | asyncpg.InternalClientError) else None


def is_outage(error: BaseException) -> bool:
    return trouble_of(error) is not None


def refusal_in(error: BaseException) -> Outage | None:
    """For an error from the user's own SQL too, which can meet a full disk or a failover before ours does."""
    for each in _with_causes(error):
        if isinstance(each, asyncpg.PostgresError) and (state := _REFUSALS.get(str(getattr(each, "sqlstate", "")))):
            # Refused is never blamed on a handler, and a handler can make its own transaction read-only.
            kind = Outage if is_read_only(each) else Refused
            return kind(f"PostgreSQL {state} ({each.args[0]}).", reason=f"PostgreSQL {state}")
    return None


def missing_grant(error: BaseException) -> Refused | None:
    """For an error from one of our own statements. Row security has the same code, but refuses only some rows."""
    if isinstance(error, asyncpg.InsufficientPrivilegeError) and _source(error) == "aclcheck_error":
        reason = "PostgreSQL denies this role the bus's tables"
        return Refused(f"{reason} ({error.args[0]}). Grant what docs/security.md lists.", reason=reason)
    return None


def is_read_only(error: BaseException) -> bool:
    return any(isinstance(each, asyncpg.ReadOnlySQLTransactionError) for each in _with_causes(error))


def is_unreplicated(message: asyncpg.PostgresLogMessage) -> bool:
    """When its wait for the standby is cancelled, a commit still reports success. Only this warning tells."""
    return _source(message) == "SyncRepWaitForLSN"


def _source(report: object) -> str | None:
    """The function of the server that wrote it. Unlike the text, that is the same in every language."""
    return getattr(report, "server_source_function", None)


def lost_a_lock(error: BaseException) -> bool:
    return isinstance(error, asyncpg.DeadlockDetectedError | asyncpg.LockNotAvailableError)


def waited_for_stream(error: BaseException) -> bool:
    """Whether it ended a wait for one of our own locks. A role's statement_timeout can do that too."""
    return getattr(error, "sqlstate", None) in _CUT_SHORT and "take_locks(" in (getattr(error, "context", None) or "")


def is_outdated_statement(error: BaseException) -> bool:
    """A table or a type has changed since the statement was prepared. asyncpg prepares it anew at the next try."""
    outdated = asyncpg.InvalidCachedStatementError | asyncpg.OutdatedSchemaCacheError
    return any(isinstance(each, outdated) for each in _with_causes(error))


def may_be_outdated_statement(error: BaseException) -> bool:
    """An argument does not fit. A prepared statement keeps its argument types, even once a column has another.

    asyncpg does not notice that, and only a try with an empty statement cache tells it from a wrong argument.
    """
    # Exactly DataError is asyncpg's own refusal to encode. The server's errors about values are its subclasses.
    unfit = (asyncpg.DataError, asyncpg.DatatypeMismatchError, asyncpg.UndefinedFunctionError)
    return any(type(each) in unfit for each in _with_causes(error))


def _with_causes(error: BaseException) -> Iterator[BaseException]:
    """The user's code may have wrapped the driver's error in its own, or in a TaskGroup's."""
    found = [error]
    for each in found:
        yield each
        cause = each.__cause__ if each.__suppress_context__ else each.__context__
        members = each.exceptions if isinstance(each, BaseExceptionGroup) else ()
        found += [inner for inner in (cause, *members) if inner is not None and all(inner is not e for e in found)]
