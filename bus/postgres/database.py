"""Connections to PostgreSQL, and running one statement on them with a bounded wait."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import asyncpg

from bus.config.settings import Postgres
from bus.errors import BusException, ConfigurationException
from bus.postgres.embedded.shared import EmbeddedPostgres
from bus.postgres.outages import Outage, is_outage, may_be_outdated_statement
from bus.postgres.statements import Connection, Statements, Untimed, qualified
from bus.telemetry.logs import log
from bus.text.redact import redact
from bus.text.tracebacks import describe

_OWN_CONNECTIONS = 5
_BY_INDEX = {"enable_seqscan": "off", "jit": "off"}
"""A connection keeps its plans, and one made while a table was empty would go on scanning it whole."""
_DESCRIBE_SESSION = "SELECT pg_backend_pid(), current_setting('default_transaction_isolation')"
_MISTAKES = (
    asyncpg.InvalidAuthorizationSpecificationError,
    asyncpg.InvalidCatalogNameError,
    asyncpg.InsufficientPrivilegeError,
    ValueError,
)


class Database(Statements):
    def __init__(self, settings: Postgres, folder: Path) -> None:
        self.settings = settings
        self.schema = settings.schema
        self.pooled = bool(settings.pgbouncer)
        self.reachable = False
        self.outages = 0
        self.abandoned: list[tuple[int, datetime]] = []
        """Backend and start of our transactions whose connections broke. The server may not have noticed."""
        self._url = settings.url or ""
        self._embedded = None if settings.url else EmbeddedPostgres(folder)
        # The bus's own statements have connections apart from the handlers', so that handlers which
        # hold transactions cannot starve the commits of those which do not. A plain list serves,
        # since these never hold state, and asyncpg's pool would double the cost of a short statement.
        self._idle: list[Connection] = []
        self._slots = asyncio.Semaphore(_OWN_CONNECTIONS)
        self._pool: asyncpg.Pool[Any] | None = None
        self._typed: WeakKeyDictionary[Connection, set[str]] = WeakKeyDictionary()
        self._closed = False

    async def open(self) -> None:
        if self._pool is not None:
            return
        if self._embedded is not None and not self._url:
            self._url = await asyncio.to_thread(self._embedded.start)
            log.info("No PostgreSQL is configured, so using an embedded one", data=str(self._embedded.data_folder))
        try:
            async with asyncio.timeout(self.settings.timeout):
                connection = await asyncpg.connect(self._url, statement_cache_size=0)
                try:
                    [(pid, isolation)] = await connection.fetch(_DESCRIBE_SESSION)
                    if self.settings.pgbouncer is None:
                        # A pooler makes up the process id that it reports when a client connects.
                        self.pooled = pid != connection.get_server_pid()
                finally:
                    await connection.close()
        except Exception as error:
            if _is_mistake(error, self._url):
                raise ConfigurationException(
                    f"Cannot use PostgreSQL at {redact(self._url)}: {describe(error)}. "
                    "Check postgres.url or BUS_POSTGRES_URL."
                ) from None
            raise Outage(self._unreachable(error)) from None
        if self.pooled and isolation != "read committed":
            raise ConfigurationException(
                f"This role's transactions default to {isolation.upper()}, which the bus cannot change through a "
                "pooler. Run ALTER ROLE ... SET default_transaction_isolation = 'read committed'."
            )
        self.reachable = True
        self._pool = await asyncpg.create_pool(
            self._url, min_size=0, max_size=self.settings.pool_size, **self._options()
        )

    async def close(self) -> None:
        self._closed = True
        idle, self._idle = self._idle, []
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                closing = [c.close() for c in idle] + ([self._pool.close()] if self._pool else [])
                await asyncio.gather(*closing, return_exceptions=True)
        if self._embedded is not None:
            await asyncio.to_thread(self._embedded.release)

    def _options(self, **session: str) -> dict[str, Any]:
        # A pooler refuses settings that it does not track.
        settings = {} if self.pooled else {"default_transaction_isolation": "read committed", **session}
        return {
            "timeout": self.settings.timeout,
            "statement_cache_size": 0 if self.pooled else 100,
            "max_cached_statement_lifetime": 0,
            "server_settings": {"application_name": "bus", **settings},
        }

    async def connect(self, **session: str) -> Connection:
        """A connection of the caller's own, to close when done."""
        if self._closed:
            raise BusException("This Bus is closed. Use it inside its `async with` block.")
        try:
            connection: Connection = await asyncpg.connect(self._url, **self._options(**session))
        except Exception as error:
            raise self.lost(error, sent=False) from None
        return connection

    @asynccontextmanager
    async def dedicated(self) -> AsyncIterator[Untimed]:
        """A connection for long work, such as a migration."""
        connection = await self.connect()
        try:
            yield Untimed(connection, self.schema)
        except Exception as error:
            if is_outage(error):
                raise self.lost(error, sent=True) from None
            raise
        finally:
            with suppress(Exception):
                await connection.close(timeout=1)

    async def fetch(self, sql: str, *arguments: Any) -> list[Any]:
        """Run one statement as a transaction of its own."""
        async with self._slots:
            while self._idle and self._idle[-1].is_closed():
                self._idle.pop()
            connection = self._idle.pop() if self._idle else await self.connect(**_BY_INDEX)
            try:
                if self.abandoned:
                    await self._end_abandoned(connection)
                return await self.fetch_on(connection, sql, arguments)
            finally:
                if self._closed:
                    connection.terminate()
                elif not connection.is_closed():
                    self._idle.append(connection)

    async def _end_abandoned(self, connection: Connection) -> None:
        """Where the network lost our close, the locks would otherwise stay until TCP's keepalive gave up."""
        ending, self.abandoned = self.abandoned, []
        # The start time tells the transaction from any later one in the same backend.
        sql = """SELECT pg_terminate_backend(a.pid) FROM pg_stat_activity a
            JOIN unnest($1::integer[], $2::timestamptz[]) t (pid, began) ON a.pid = t.pid AND a.xact_start = t.began"""
        try:
            await self.fetch_on(connection, sql, tuple(zip(*ending, strict=True)))
        except asyncpg.PostgresError as error:
            log.warning("Cannot end a transaction whose connection broke", error=describe(error))
        except BaseException:
            self.abandoned += ending
            raise

    async def takes_writes(self) -> bool:
        """Asked when a transaction has broken. Closes the pooled connections too: they may point at the old primary."""
        if self._pool is not None:
            await self._pool.expire_connections()
        try:
            await self.fetch("DELETE FROM {schema}.nodes WHERE false")  # A read-only server refuses even this.
        except Outage:
            return False
        return True

    async def fetch_on(
        self, connection: Connection, sql: str, arguments: tuple[Any, ...], *, extra_time: float = 0
    ) -> list[Any]:
        sql = qualified(sql, self.schema)
        try:
            async with asyncio.timeout(self.settings.timeout + extra_time):
                if self.pooled and not connection.is_in_transaction():
                    await self._learn_types(connection, sql)
                rows = await connection.fetch(sql, *arguments)
        except BaseException as error:
            lost = is_outage(error)
            if lost or not isinstance(error, Exception):
                # asyncpg would wait, on the next use, for the answer that a silent network never gives.
                abandon(connection)
            if lost:
                raise self.lost(error, sent=True) from None
            raise
        if not self.reachable:
            self.reachable = True
            log.info("PostgreSQL is reachable again")
        return rows

    async def _learn_types(self, connection: Connection, sql: str) -> None:
        """asyncpg turns JIT off around its look-up of new types, which otherwise takes seconds.

        A pooler would give each of those three statements another session, unless they share a transaction.
        """
        if sql not in (known := self._typed.setdefault(connection, set())):
            await connection.execute("BEGIN")
            try:
                await connection.prepare(sql, name="")
            except BaseException:
                abandon(connection)
                raise
            await connection.execute("COMMIT")
            known.add(sql)

    @property
    def _wake_channel(self) -> str:
        return f"bus {self.schema}".encode()[:63].decode(errors="ignore")

    async def wake_workers(self) -> None:
        """Tell those who listen that there is something new in the tables."""
        await self.fetch("SELECT pg_notify($1, '')", self._wake_channel)

    async def listen(self, connection: Connection, wake: Callable[[], None]) -> None:
        try:
            async with asyncio.timeout(self.settings.timeout):
                await connection.add_listener(self._wake_channel, lambda *_: wake())
        except Exception as error:
            raise self.lost(error, sent=False) from None

    async def borrow(self) -> Any:
        """A connection for a handler's transaction. It waits while all `pool_size` are in use."""
        if self._pool is None or self._closed:
            raise BusException("This Bus is not open. Use it inside its `async with` block.")
        try:
            return await self._pool.acquire()
        except Exception as error:
            raise self.lost(error, sent=False) from None

    async def give_back(self, connection: Any) -> None:
        if self._pool is not None:
            with suppress(Exception):  # The pool closes a connection that it cannot reset.
                await self._pool.release(connection, timeout=self.settings.timeout)

    async def begin_or_end(
        self, connection: Connection, run: Callable[[], Awaitable[None]], backend: tuple[int, datetime] | None
    ) -> None:
        """Run a BEGIN, COMMIT or ROLLBACK. Raises Outage if the connection is gone."""
        try:
            async with asyncio.timeout(self.settings.timeout):
                await run()
        except BaseException as error:
            abandon(connection)
            if not is_outage(error):
                raise
            if backend is not None:
                self.abandoned.append(backend)
            raise self.lost(error, sent=True) from None

    def lost(self, error: BaseException, *, sent: bool) -> Outage:
        """Note an outage, and give the exception to raise for it."""
        # What broke one connection has usually broken all, and each would take a timeout to say so.
        while self._idle:
            self._idle.pop().terminate()
        message = self._unreachable(error)
        if self.reachable:
            self.reachable = False
            self.outages += 1
            log.warning("Waiting for PostgreSQL", reason=message)
        return Outage(message, sent=sent)

    def _unreachable(self, error: BaseException) -> str:
        reason = "no answer within postgres.timeout" if isinstance(error, TimeoutError) else describe(error)
        return f"Cannot reach PostgreSQL at {redact(self._url)} ({reason}). Check that it is running there."


def _is_mistake(error: Exception, url: str) -> bool:
    """Whether a first connection failed for a reason that no waiting will cure."""
    if isinstance(error, FileNotFoundError):  # A TLS file, unless it is the socket of a server that is down.
        return any(key in url for key in ("sslrootcert=", "sslcert=", "sslkey=", "sslcrl="))
    refused = any(words in str(error) for words in ("authentication failed", "rejected SSL upgrade"))
    return refused or isinstance(error, _MISTAKES) or not is_outage(error)


def abandon(connection: Connection) -> None:
    with suppress(asyncpg.InterfaceError):  # A pool takes a broken connection back by itself.
        connection.terminate()


async def forget_statements_after(error: Exception, connection: Connection) -> None:
    """Empty the statement cache of the connection, and of its pool, if the error may come from it. Sends nothing."""
    if may_be_outdated_statement(error):
        with suppress(asyncpg.InterfaceError):  # The pool has taken a broken connection back.
            await connection.reload_schema_state()
