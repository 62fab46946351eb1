"""Telling "PostgreSQL is not there" from "PostgreSQL refused this"."""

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
    return isinstance(error, asyncpg.InvalidCachedStatementError | asyncpg.OutdatedSchemaCacheError)
