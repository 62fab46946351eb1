"""Telling "PostgreSQL is not there" from "PostgreSQL refused this"."""

from collections.abc import Iterator

import asyncpg

from bus.errors import UnavailableException

# Connection failures, shutdown and start-up, a cancelled statement, a full disk, too many
# connections, a server that a failover has left read-only, and an idle transaction that was ended.
_STATES = ("08", "57", "53100", "53300", "25006", "25P03")


class Outage(UnavailableException):
    """`sent` says whether the statement may have reached the server."""

    def __init__(self, message: str, *, sent: bool = False) -> None:
        super().__init__(message)
        self.sent = sent


class Postponed(UnavailableException):
    """The commit must wait, as for a rebuild. Like an outage, that passes and is no fault of the message."""


def is_outage(error: BaseException) -> bool:
    if isinstance(error, asyncpg.PostgresError):
        return str(getattr(error, "sqlstate", "")).startswith(_STATES)
    # An argument that cannot be encoded is an InterfaceError too, but also a ValueError.
    if isinstance(error, asyncpg.InterfaceError):
        return not isinstance(error, ValueError)
    return isinstance(error, OSError | asyncpg.InternalClientError)


def is_read_only(error: BaseException) -> bool:
    return isinstance(error, asyncpg.ReadOnlySQLTransactionError)


def lost_a_lock(error: BaseException) -> bool:
    return isinstance(error, asyncpg.DeadlockDetectedError | asyncpg.LockNotAvailableError)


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
