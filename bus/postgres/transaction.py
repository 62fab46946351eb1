"""An open transaction: the bus's own, for a handler that needs one, or the caller's."""

import asyncio
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any
from uuid import UUID

import asyncpg

from bus.errors import BusException, StreamLockedException
from bus.postgres.connections import abandon, forget_statements_after, is_gone
from bus.postgres.database import Backend, Database
from bus.postgres.orm.lent import LentConnection
from bus.postgres.outages import Outage, lost_a_lock, trouble_of, waited_for_stream
from bus.postgres.statements import Connection, Statements, literal, qualified, quoted

LABEL = "SELECT pg_backend_pid(), now(), set_config('application_name', 'bus ' || $1::uuid, true)"
"""If this process freezes, the label lets another end the transaction and free its locks."""
_WITH_LOCK_WAIT = LABEL + ", set_config('lock_timeout', $2, true)"
_FOR_GROUPS = -1
"""In place of a depth. Groups then have a reserve of connections too, so handlers that hold one cannot starve them."""

_ENTER_SCHEMA = """SELECT set_config(
    'search_path', concat_ws(', ', quote_ident($1), nullif(current_setting('search_path'), '')), true
)"""

_RESET = """{first} RESET ALL; RESET ROLE; SELECT set_config('application_name', {label}, true),
    set_config('search_path', concat_ws(', ', nullif({path}, ''), nullif(current_setting('search_path'), '')), true)"""

_enclosing: ContextVar[tuple["Transaction | None", ...]] = ContextVar("enclosing", default=())
"""The transactions of those who wait for the running code. None stands for one in another process."""


def assume_enclosing_transaction() -> None:
    """For a handler that another handler waits for, which may hold one of this process's connections."""
    _enclosing.set((None,))


def enclosing_transactions() -> tuple["Transaction | None", ...]:
    return tuple(each for each in _enclosing.get() if each is None or each._block is not None)


class Transaction(Statements):
    def __init__(self, database: Database, connection: Connection, *, callers: bool) -> None:
        self.connection = connection
        self.schema = database.schema
        self.callers = callers
        """Whether it is the caller's, and so not ours to commit, time out or close."""
        self.written_as: int | None = None
        """The id of the caller's transaction, once a unit is written in it."""
        self.is_shared = False
        """Whether it is for a group of units."""
        self.has_lock_wait = False
        """Whether it waits only briefly for a lock, since it can be tried again."""
        self.doing: str | None = None
        """The kind of work that a callback has in hand, which gets the blame if it holds up a group."""
        self.ran_users_sql = False
        self._is_cut = False
        """Whether a statement was cancelled, which closes the connection."""
        self._database = database
        self._block: Any = None
        self._backend: Backend | None = None
        self._still_open: Callable[[], bool] | None = None
        self._turn = asyncio.Lock()

    @classmethod
    async def begin(
        cls, database: Database, node: UUID, *, is_shared: bool = False, lock_wait: float | None = None
    ) -> "Transaction":
        enclosing = enclosing_transactions()
        connection = await database.borrow(_FOR_GROUPS if is_shared else len(enclosing))

        async def start() -> None:
            self._block = connection.transaction(isolation="read_committed")
            await self._block.start()
            if lock_wait is None and not database.pooled:
                self._backend = connection.get_server_pid(), None  # It has had the label since it connected.
            else:
                label = (LABEL, node) if lock_wait is None else (_WITH_LOCK_WAIT, node, str(round(lock_wait * 1000)))
                [(pid, began, *_)] = await connection.fetch(*label)
                self._backend = pid, began
            if database.handlers_see_schema:
                await connection.execute(_ENTER_SCHEMA, database.schema)

        self = cls(database, connection, callers=False)
        self.is_shared, self.has_lock_wait = is_shared, lock_wait is not None
        try:
            await database.control(connection, start, None)
        except BaseException as error:
            await database.give_back(connection)
            if isinstance(error, Outage):
                raise error.another(sent=False) from None
            raise
        _enclosing.set((*enclosing, self))
        return self

    @classmethod
    async def join(cls, database: Database, given: Any) -> "Transaction":
        """`given` is an asyncpg connection, or SQLAlchemy's AsyncSession or AsyncConnection on asyncpg."""
        outer = None
        if hasattr(given, "sync_session"):
            given = await given.connection()
        if hasattr(given, "get_raw_connection"):
            # SQLAlchemy sends BEGIN only with its first statement; without this ours would commit alone.
            await given.exec_driver_sql("SELECT 1")
            outer = given.sync_connection.get_transaction()
            given = (await given.get_raw_connection()).driver_connection
            given = given.connection if isinstance(given, LentConnection) else given  # A step's own AsyncSession.
        if not isinstance(given, asyncpg.Connection):
            raise TypeError(
                f"connection= got a {type(given).__module__}.{type(given).__name__}. "
                "Pass an asyncpg connection, or a SQLAlchemy AsyncSession on postgresql+asyncpg."
            )
        self = cls(database, given, callers=True)
        # Once it has ended, a pool may have lent the connection to another request.
        if outer is not None:
            self._still_open = lambda: outer.is_active
        elif given.is_in_transaction():
            self._still_open = given.is_in_transaction
        return self

    async def fetch(self, sql: str, *arguments: Any) -> list[Any]:
        database, lock_wait = self._database, self._database.settings.lock_timeout
        try:
            async with self._turn:
                if self._still_open is not None and not self._still_open():
                    raise BusException(
                        "The transaction that this session joined has ended. "
                        "Open bus.session(connection=...) inside it."
                    )
                if self.callers:
                    return await self.connection.fetch(qualified(sql, self.schema), *arguments)
                self._refuse_if_cut()
                try:
                    return await database.fetch_on(self.connection, sql, arguments, extra_time=lock_wait)
                except asyncio.CancelledError:
                    self._is_cut = True
                    raise
        except asyncpg.InFailedSQLTransactionError:
            raise swallowed_error() from None
        except asyncpg.PostgresError as error:
            if lost_a_lock(error) or waited_for_stream(error):
                raise StreamLockedException(
                    f"Another transaction holds what this one needs ({error.args[0]}). "
                    "Try again, or raise postgres.lock_timeout."
                ) from None
            if error.sqlstate == "BUS01":  # Raised by the commit routine, in words meant for the caller.
                raise BusException(str(error)) from None
            raise

    async def run(self, users_sql: Callable[[], Awaitable[object]]) -> None:
        """Within `postgres.timeout`, unless the transaction is the caller's. Its own errors are raised as they are."""
        if self.callers:
            await users_sql()
            return
        own: list[Exception] = []

        async def run() -> None:
            try:
                await users_sql()
            except Exception as error:
                # The driver has one class for a closed connection and for a wrong number of arguments.
                is_misuse = isinstance(error, asyncpg.InterfaceError) and not is_gone(self.connection)
                if trouble_of(error) and not lost_a_lock(error) and not is_misuse:
                    raise
                own.append(error)  # Raised in here, it would cost the connection.

        try:
            await self._database.control(self.connection, run, self._backend)
        except Outage as outage:
            raise outage.another(sent=False) from None
        if own:
            raise own.pop()

    async def reset_settings(self, schema: str | None = None, *, first: str = "") -> None:
        """Undo whatever the user's SQL has set, and put `schema` first in the search path. `first` runs before."""
        database = self._database
        path = ", ".join(quoted(each) for each in (schema, database.handlers_see_schema and self.schema) if each)
        sql = _RESET.format(first=first, label=literal(database.label), path=literal(path))
        await self.run(lambda: self.connection.execute(sql))

    def _refuse_if_cut(self) -> None:
        if self._is_cut:
            raise BusException(
                "A read or a lock of this unit of work was cancelled or timed out, which ended its transaction. "
                "Let that error propagate."
            )

    async def lock(self, names: list[str]) -> None:
        self.require_open()
        await self.fetch("SELECT {schema}.take_locks($1, $2)", names, self.wait_ms)

    async def id(self) -> int:
        return int(await self.value("SELECT pg_current_xact_id()::text::bigint"))

    @asynccontextmanager
    async def all_or_nothing(self) -> AsyncIterator[None]:
        """On a caller's connection: the caller may catch an error and commit, which must not keep half a unit."""
        if not self.connection.is_in_transaction():
            async with self.connection.transaction(isolation="read_committed"):
                yield
            return
        await self.fetch("SAVEPOINT bus_unit")
        try:
            yield
        except BaseException as error:
            # A failure to undo must not take the place of a cancellation. The caller's next statement will show it.
            with nullcontext() if isinstance(error, Exception) else suppress(Exception):
                if not self.connection.is_closed():
                    await self.fetch("ROLLBACK TO SAVEPOINT bus_unit")
                    await self.fetch("RELEASE SAVEPOINT bus_unit")
            raise
        await self.fetch("RELEASE SAVEPOINT bus_unit")

    @property
    def wait_ms(self) -> int:
        return max(1, round(self._database.settings.lock_timeout * 1000))

    def require_open(self) -> None:
        # If it is broken, its next statement will report that.
        if not is_gone(self.connection) and not self.connection.is_in_transaction():
            raise BusException(
                "The connection is not in a transaction. Begin one before using the session."
                if self.callers
                else "A step ended the unit's transaction. Leave COMMIT and ROLLBACK to the bus."
            )

    async def commit(self) -> None:
        await self._end(self._block.commit)

    async def rollback(self, cause: BaseException | None = None) -> None:
        """Raises Outage if the connection is gone, which is then the true cause of whatever failed.

        After a cancellation it closes the connection instead, which cannot wait or fail. `cause` defaults to the
        exception that is being handled.
        """
        if self._block is None:
            return
        cause = sys.exception() if cause is None else cause
        # We close the connection after a timeout. Calling that a loss would hide why the statement took so long.
        is_explained = isinstance(cause, Outage) and is_gone(self.connection)
        if not self._is_cut and not is_explained and isinstance(cause, Exception | None):
            if cause is not None:
                await forget_statements_after(cause, self.connection)
            await self._end(self._block.rollback)
            return
        self._block = None
        abandon(self.connection)
        if self._backend is not None:
            self._database.abandoned.append(self._backend)
        await self._database.give_back(self.connection)

    async def _end(self, finish: Any) -> None:
        self._block = None
        try:
            await self._database.control(self.connection, finish, self._backend)
        finally:
            await self._database.give_back(self.connection)


async def ended_among(db: Statements, transaction_ids: list[int]) -> list[int]:
    sql = "SELECT id FROM unnest($1::bigint[]) id WHERE pg_xact_status(id::text::xid8) IS DISTINCT FROM 'in progress'"
    return await db.column(sql, transaction_ids)


def swallowed_error() -> BusException:
    return BusException(
        "An SQL error was caught and not raised again, and PostgreSQL has aborted the transaction. "
        "Let it propagate, or wrap the statement in `async with connection.transaction()`; "
        "with SQLAlchemy, in `async with db.begin_nested()`."
    )
