"""Running one statement on PostgreSQL with a bounded wait, and saying why when that fails."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any
from uuid import UUID

import asyncpg

from bus.config.settings import Postgres
from bus.errors import BusException, ConfigurationException, UnavailableException
from bus.postgres.connections import abandon, fetch_without_writing, is_gone, learn_types
from bus.postgres.embedded.shared import EmbeddedPostgres
from bus.postgres.first_contact import advice_on, first_contact
from bus.postgres.outages import (
    Outage,
    Refused,
    TooSlow,
    is_read_only,
    is_unreplicated,
    lost_a_lock,
    refusal_in,
    trouble_of,
)
from bus.postgres.pools import HandlerPool, OwnConnections
from bus.postgres.server import Server, no_answer, standby_missing, table_locked
from bus.postgres.statements import Connection, Statements, Untimed, qualified
from bus.telemetry.logs import log
from bus.text.redact import redact
from bus.text.tracebacks import describe

_BY_INDEX = {"enable_seqscan": "off", "jit": "off"}
"""A connection keeps its plans, and one made while a table was empty would go on scanning it whole."""
Backend = tuple[int, datetime | None]
"""A server process, and the start of our transaction in it. Without that, it is known by `Database.label`."""


class Database(Statements):
    def __init__(self, settings: Postgres, folder: Path) -> None:
        self.settings = settings
        self.schema = settings.schema
        self.pooled = bool(settings.pgbouncer)
        self.reachable = False
        self.outages = 0
        self.abandoned: list[Backend] = []
        """Our transactions whose connections broke. The server may not have noticed."""
        self.label = "bus"
        """The name that handlers' connections give, unless they go through a pooler."""
        self.durable_before: int | None = None
        """Transactions with lower ids are known to be on the synchronous standby, if there is one."""
        self.handlers_see_schema = False
        """Whether a handler's SQL looks in the bus's schema first. The test kit gives each test its tables that way."""
        self._url = settings.url or ""
        self._embedded = None if settings.url else EmbeddedPostgres(folder)
        self._server: Server | None = None
        self._session: dict[str, str] = {}
        self._own = OwnConnections(partial(self.connect, **_BY_INDEX))
        self._pool: HandlerPool | None = None
        self._unreplicated: set[Connection] = set()
        self._refusal = ""
        self._one_at_a_time = asyncio.Lock()
        self._closed = False

    @property
    def address(self) -> tuple[str, int] | None:
        return self._server.address if self._server else None

    @property
    def server(self) -> Server:
        if self._server is None or self._closed:
            raise BusException(f"This Bus is {'closed' if self._closed else 'not open'}. Use it inside `async with`.")
        return self._server

    @property
    def obstacle(self) -> Refused | None:
        return self._server.obstacle if self._server else None

    async def open(self) -> None:
        if self._pool is not None:
            return
        if self._embedded is not None and not self._url:
            self._url = await asyncio.to_thread(self._embedded.start)
            log.info("No PostgreSQL is configured, so using an embedded one", data=str(self._embedded.data_folder))
        self._server = self._server or Server(self._url, self.settings)
        try:
            self.pooled, self._session = await first_contact(self._server, self.settings)
            # With our own settings, which a pooler that passed for a server would refuse.
            first = await self._server.connect(**self._options(**_BY_INDEX))
        except ConfigurationException:
            raise
        except Exception as error:
            if advice := advice_on(error, self._url):
                message = f"Cannot use PostgreSQL at {redact(self._url)}: {no_answer(error)}. {advice}"
                raise ConfigurationException(message) from None
            raise refusal_in(error) or Outage(self._unreachable(error)) from None
        first.add_log_listener(self._note_warning)
        self._own.add(first)
        self.reachable = True
        connect = partial(self._connect, {"application_name": self.label})
        pool = HandlerPool(self.settings.pool_size, connect, self.require_standby, self.settings.timeout)
        await pool.open()
        self._pool = pool

    async def close(self) -> None:
        self._closed = True
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                closing = [each.close() for each in (self._own, self._pool, self._server) if each is not None]
                await asyncio.gather(*closing, return_exceptions=True)
        if self._embedded is not None:
            await asyncio.to_thread(self._embedded.release)

    def _options(self, **session: str) -> dict[str, Any]:
        # A pooler refuses settings that it does not track.
        settings = {} if self.pooled else self._session | session
        return {
            "timeout": self.settings.timeout,
            "statement_cache_size": 0 if self.pooled else 100,
            "max_cached_statement_lifetime": 0,
            "server_settings": {"application_name": "bus", **settings},
        }

    async def connect(self, **session: str) -> Connection:
        """A connection of the caller's own, to close when done."""
        connection = await self._connect(session)
        connection.add_log_listener(self._note_warning)
        return connection

    async def _connect(self, session: dict[str, str]) -> Connection:
        server = self.server
        try:
            return await server.connect(**self._options(**session))
        except Exception as error:
            # The connections that we have may work well, so they stay.
            if (refusal := refusal_in(error)) is None and advice_on(error, self._url):
                reason = "PostgreSQL refuses new connections"
                refusal = Refused(f"{reason} ({no_answer(error)}). Check postgres.url and the role.", reason=reason)
            raise (self.refused(refusal) if refusal else self.lost(error, sent=False)) from None

    def _note_warning(self, connection: Any, message: asyncpg.PostgresLogMessage) -> None:
        if is_unreplicated(message):
            self._unreplicated.add(connection)

    def _require_replicated(self, connection: Connection) -> None:
        if connection in self._unreplicated:
            self._unreplicated.remove(connection)
            raise self.refused(standby_missing(sent=True))

    @asynccontextmanager
    async def dedicated(self) -> AsyncIterator[Untimed]:
        """A connection for long work, such as a migration."""
        server, connection = self.server, await self.connect(statement_timeout="0")
        server.begin(connection)
        try:
            yield Untimed(connection, self.schema)
            self._require_replicated(connection)
        except Exception as error:
            if trouble_of(error) in ("lost", "refused"):
                raise await self._explain(error, connection) from None
            raise
        finally:
            del server.running[connection]
            with suppress(Exception):
                await connection.close(timeout=1)

    async def fetch(self, sql: str, *arguments: Any, extra_time: float = 0) -> list[Any]:
        """Run one statement as a transaction of its own."""
        # Asked again after the wait for a connection, since that may last until the commits ahead have timed out.
        if self._has_standby() and (connection := await self._own.take(self._has_standby)):
            return await self._fetch(connection, sql, arguments, extra_time)
        # The commits that hang still have their connections on the server, so the rest makes do with one.
        async with self._one_at_a_time:
            connection = await self._own.take(lambda: True)
            assert connection is not None
            return await self._fetch(connection, sql, arguments, extra_time)

    def _has_standby(self) -> bool:
        return self._server is None or not self._server.lacks_standby

    async def _fetch(
        self, connection: Connection, sql: str, arguments: tuple[Any, ...], extra_time: float
    ) -> list[Any]:
        try:
            if self.abandoned:
                await self._end_abandoned(connection)
            return await self.fetch_on(connection, sql, arguments, extra_time=extra_time)
        finally:
            self._own.give_back(connection)

    async def end_abandoned(self) -> None:
        if self.abandoned:
            try:
                await self.fetch("SELECT 1")
            except Outage as outage:
                raise outage.another(sent=False) from None

    async def _end_abandoned(self, connection: Connection) -> None:
        """Where the network lost our close, the locks would otherwise stay until TCP's keepalive gave up."""
        ending, self.abandoned = self.abandoned, []
        # The start time tells the transaction from any later one in the same backend. Ending one that waits for
        # the standby would show everybody a commit that a failover can still undo.
        sql = """SELECT pg_terminate_backend(a.pid) FROM pg_stat_activity a
            JOIN unnest($1::integer[], $2::timestamptz[]) t (pid, began) ON a.pid = t.pid
            WHERE coalesce(a.xact_start = t.began, t.began IS NULL AND a.application_name = $3)
              AND a.wait_event IS DISTINCT FROM 'SyncRep'"""
        try:
            await self.fetch_on(connection, sql, (*zip(*ending, strict=True), self.label))
        except asyncpg.PostgresError as error:
            log.warning("Cannot end a transaction whose connection broke", error=describe(error))
        except BaseException as error:
            self.abandoned += ending
            if isinstance(error, Outage):
                raise error.another(sent=False) from None  # The caller's own statement has not gone yet.
            raise

    async def takes_writes(self) -> bool:
        """Whether a tiny commit goes through. If so, what keeps failing has itself to blame."""
        sql = """INSERT INTO {schema}.inbox (message_key, subscriber, token, expires_at)
            VALUES (uuid_send(gen_random_uuid()), '', 0, now())"""
        try:
            await self.fetch(sql)
        except (Outage, asyncpg.PostgresError):
            return False
        return True

    async def fetch_on(
        self,
        connection: Connection,
        sql: str,
        arguments: tuple[Any, ...],
        *,
        extra_time: float = 0,
        is_plain: bool = False,
    ) -> list[Any]:
        """`is_plain` says that the statement has only scalar types of PostgreSQL's own, which need no look-up."""
        sql = qualified(sql, self.schema)
        server = self._server
        assert server is not None
        is_alone = not is_gone(connection) and not connection.is_in_transaction()
        server.begin(connection)
        try:
            async with asyncio.timeout(self.settings.timeout + extra_time):
                if self.pooled and is_alone and not is_plain:
                    await learn_types(connection, sql)
                if server.lacks_standby and is_alone:
                    rows = await fetch_without_writing(connection, sql, arguments)
                else:
                    rows = await connection.fetch(sql, *arguments)
        except BaseException as error:
            if trouble_of(error):
                if is_alone or not lost_a_lock(error):
                    raise await self._explain(error, connection) from None
                # Inside a transaction it is a conflict with another, unless a whole table is locked.
                with suppress(Exception):
                    await server.examine()
                if locked := table_locked(server.finding, sent=False):
                    raise self.refused(locked) from None
            if not isinstance(error, Exception):
                abandon(connection)
            raise
        finally:
            server.running.pop(connection, None)
        if self._unreplicated:
            self._require_replicated(connection)
        if not self.reachable:
            self.reachable, self._refusal = True, ""
            log.info("PostgreSQL is reachable again")
        return rows

    @property
    def _wake_channel(self) -> str:
        return f"bus {self.schema}".encode()[:63].decode(errors="ignore")

    async def wake_workers(self, only: Iterable[UUID] | None = None) -> None:
        """Tell those who listen that there is something new in the tables."""
        names = [""] if only is None else list(map(str, only))
        await self.fetch("SELECT pg_notify($1, name) FROM unnest($2::text[]) name", self._wake_channel, names)

    async def listen(self, connection: Connection, wake: Callable[[str], None]) -> None:
        """`wake` gets the id of the worker that is meant, or an empty text if all are."""
        start = partial(connection.add_listener, self._wake_channel, lambda *notice: wake(notice[3]))
        await self.control(connection, start, None)

    async def borrow(self, depth: int) -> Any:
        """A connection for a handler's transaction. It waits while all `pool_size` are in use."""
        self.require_standby()
        assert self._pool is not None
        try:
            connection = await self._pool.take(depth)
        except Outage:
            raise
        except Exception as error:
            raise self.lost(error, sent=False) from None
        connection.add_log_listener(self._note_warning)
        return connection

    async def give_back(self, connection: Any) -> None:
        assert self._pool is not None
        with suppress(asyncpg.InterfaceError):  # The pool has taken a broken connection back.
            connection.remove_log_listener(self._note_warning)
        await self._pool.give_back(connection)

    def require_standby(self) -> None:
        """Before a transaction begins, since its commit would hang."""
        if self.server.lacks_standby:
            raise self.refused(standby_missing(sent=False))

    async def control(
        self, connection: Connection, run: Callable[[], Awaitable[object]], backend: Backend | None
    ) -> None:
        """Run a BEGIN, COMMIT, ROLLBACK or LISTEN. If that fails, the connection is closed."""
        server = self._server
        assert server is not None
        server.begin(connection)
        try:
            async with asyncio.timeout(self.settings.timeout):
                await run()
        except BaseException as error:
            abandon(connection)
            if not trouble_of(error):
                raise
            if backend is not None:
                self.abandoned.append(backend)
            raise await self._explain(error, connection) from None
        finally:
            server.running.pop(connection, None)
        self._require_replicated(connection)

    async def _explain(self, error: BaseException, connection: Connection) -> Outage:
        """What to raise for an error that is not the statement's own mistake."""
        server = self._server
        assert server is not None
        self._unreplicated.discard(connection)
        if refusal := refusal_in(error):
            if not is_read_only(error):
                return self.refused(refusal)
            if server.lacks_standby:
                return self.refused(standby_missing(sent=False))
            abandon(connection)  # Behind the same URL, a new connection may reach the new primary.
            self.drop_connections()
            return self.refused(refusal)
        if trouble_of(error) == "lost":
            abandon(connection)
            return self.lost(error, sent=True)
        # If the server ended the statement, nothing has committed, and the connection is sound.
        if sent := isinstance(error, TimeoutError):
            if server.finding is not None and not server.lacks_standby:
                with suppress(Exception):  # Closing lets asyncpg's cancellation reach the server, and end the work.
                    await connection.close(timeout=min(1.0, self.settings.timeout))
            abandon(connection)
            self.drop_connections()
        else:
            with suppress(Exception):
                await server.examine()
        if server.lacks_standby:
            return self.refused(standby_missing(sent=sent))
        if server.finding is None:
            return self.lost(error, sent=sent)
        if locked := table_locked(server.finding, sent=sent):
            return self.refused(locked)
        limit = "postgres.timeout" if sent else f"the server allows ({error.args[0]})"
        return TooSlow(f"A statement took longer than {limit}.", sent=sent, reason="PostgreSQL is too slow")

    def outage_behind(self, error: BaseException) -> Outage | None:
        """The outage that explains an error from the user's own SQL, if one does."""
        if isinstance(error, UnavailableException) or (refusal := refusal_in(error)) is None:
            return None
        if is_read_only(error):
            self.drop_connections()
        return self.refused(refusal)

    def refused(self, refusal: Outage) -> Outage:
        """Log it, unless that has been done, and give it back to raise."""
        if refusal.reason != self._refusal:
            self._refusal = refusal.reason
            log.warning("Waiting for PostgreSQL", reason=str(refusal))
        return refusal

    def note_commit(self) -> None:
        """Reads and heartbeats can go on through a refusal, so only a commit shows that it is over."""
        if self._refusal:
            self._refusal = ""
            log.info("PostgreSQL takes commits again")

    def drop_connections(self) -> None:
        """What broke one connection has usually broken all, and each would take a timeout to say so."""
        self._own.drop_idle()
        if self._pool is not None:
            self._pool.expire()
        if self._server is not None:
            self._server.doubt()

    def lost(self, error: BaseException, *, sent: bool) -> Outage:
        """Note an outage, and give the exception to raise for it."""
        self.drop_connections()
        message = self._unreachable(error)
        if self.reachable:
            self.reachable = False
            self.outages += 1
            log.warning("Waiting for PostgreSQL", reason=message)
        return Outage(message, sent=sent)

    def _unreachable(self, error: BaseException) -> str:
        return f"Cannot reach PostgreSQL at {redact(self._url)} ({no_answer(error)}). Check that it is running there."
