"""Finding the live server among the hosts of the URL, and watching it while statements take long."""

import asyncio
from collections.abc import Hashable
from contextlib import suppress
from time import monotonic
from typing import Any, NamedTuple
from weakref import WeakSet

import asyncpg

from bus.config.settings import Postgres
from bus.loops import cancel, spawn
from bus.postgres.hosts import Host, hosts_of
from bus.postgres.outages import Refused
from bus.postgres.statements import Connection
from bus.telemetry.logs import log
from bus.text.tracebacks import describe

_GRACE = 0.5
"""How long the other hosts get to answer once one will do, and how often one that will not is asked again."""
_READ_ONLY = "SELECT current_setting('transaction_read_only')::boolean"
_TIMELINE = "SELECT left(pg_walfile_name(pg_current_wal_lsn()), 8)"
_CONDITION = """SELECT current_setting('transaction_read_only')::boolean, EXISTS (
    SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query_start < now() - make_interval(secs => $2)
), (
    SELECT min(c.relname::text) FROM pg_locks l JOIN pg_class c ON c.oid = l.relation
    WHERE l.database = (SELECT oid FROM pg_database WHERE datname = current_database())
      AND c.relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = $1)
      AND l.mode IN ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock')
)"""


class Finding(NamedTuple):
    host: Host
    read_only: bool
    lacks_standby: bool
    locked_table: str | None
    timeline: str
    """Each promotion begins a higher one. Asked only where there is a choice of hosts."""


class NoServer(OSError):
    """No host of several will do."""

    def __init__(self, answers: dict[Host, Finding | Exception]) -> None:
        super().__init__("; ".join(f"{host.label}: {_described(answer)}" for host, answer in answers.items()))
        self.errors = [answer for answer in answers.values() if isinstance(answer, Exception)]


class Server:
    def __init__(self, url: str, settings: Postgres) -> None:
        self.lacks_standby = False
        """Whether commits hang for want of a synchronous standby. Each one sent would use up a connection for good."""
        self.running: dict[Hashable, float] = {}
        """When each statement that is under way began."""
        self._settings = settings
        self._hosts = hosts_of(url)
        self._has_choice = len(self._hosts.all) > 1
        self._host: Host | None = None
        self._timeline = ""
        self._deposed: dict[Host, str] = {}
        """Hosts that were left for one promoted later, each with its timeline. Their data is stale."""
        self._is_in_doubt = False
        self._connections: WeakSet[Connection] = WeakSet()
        self._long = min(2.0, settings.timeout / 3)
        self._latest: tuple[float, Finding] | None = None
        self._examining: asyncio.Task[Finding] | None = None
        self._watching: asyncio.Task[None] | None = None

    @property
    def address(self) -> tuple[str, int] | None:
        host = self._host if self._has_choice else self._hosts.all[0]
        return host.address if host else None

    async def connect(self, **options: Any) -> Connection:
        connection = None
        if not self._has_choice:
            connection = await self._hosts.all[0].connect(**options)
        elif self._host is not None and not self._is_in_doubt:
            with suppress(Exception):  # Asking every host gives the full story.
                async with asyncio.timeout(self._long):
                    connection = await self._connect_if_unchanged(self._host, options)
        while connection is None:
            connection = await self._connect_if_unchanged((await self.examine()).host, options)
        self._connections.add(connection)
        return connection

    async def _connect_if_unchanged(self, host: Host, options: dict[str, Any]) -> Connection | None:
        """An old primary may be back as a standby, whose reads would be stale with no error to show it."""
        connection = await host.connect(**options)
        try:
            async with asyncio.timeout(self._settings.timeout):
                if self._suits(await connection.fetchval(_READ_ONLY)) and host is self._host:
                    return connection
        except BaseException:
            connection.terminate()
            raise
        connection.terminate()
        return None

    def _suits(self, read_only: bool) -> bool:
        wanted = self._hosts.wanted
        return not self._has_choice or wanted == "prefer-standby" or read_only == (wanted == "standby")

    def doubt(self) -> None:
        """Something has failed, so the next connection asks all the hosts again."""
        self._is_in_doubt = True

    def begin(self, statement: Hashable) -> None:
        """The caller takes it out of `running` when it ends."""
        self.running[statement] = monotonic()
        if self._watching is None:
            self._watching = spawn(self._watch())

    async def _watch(self) -> None:
        # Waiting for a statement's timeout would take too long, and would not tell a slow server from a lost one.
        while True:
            await asyncio.sleep(self._long / 4)
            if self.lacks_standby or self._longest() > self._long:
                with suppress(Exception):  # The statements report it when their time is up.
                    await self.examine()
            elif not self.running:
                self._watching = None
                return

    def _longest(self) -> float:
        return monotonic() - min(self.running.values()) if self.running else 0.0

    @property
    def finding(self) -> Finding | None:
        """What the server has just said of itself, if it has answered."""
        return self._latest[1] if self._latest and monotonic() - self._latest[0] < 2 * self._long else None

    @property
    def obstacle(self) -> Refused | None:
        """What is holding up all statements, as far as is known."""
        if self.lacks_standby:
            return standby_missing(sent=False)
        return table_locked(self.finding, sent=False) if self._longest() > 2 * self._long else None

    async def examine(self) -> Finding:
        """Ask the hosts how they are, and move to the best. Callers share one round of questions."""
        if self._examining is None or self._examining.done():
            self._examining = spawn(self._examine())
            self._examining.add_done_callback(lambda task: task.cancelled() or task.exception())
        await asyncio.wait([round := self._examining])
        if round.cancelled():
            raise ConnectionAbortedError("the bus is closing")
        return round.result()

    async def _examine(self) -> Finding:
        try:
            finding = await (self._choose() if self._has_choice else self._ask(self._hosts.all[0]))
        except Exception as error:
            self._latest = None
            # A server that takes no more connections could never tell us that its standby is back.
            self.lacks_standby &= isinstance(error, TimeoutError)
            raise
        if finding.host is not self._host and self._host is not None:
            log.warning("Moving to another PostgreSQL host", host=finding.host.label, previous=self._host.label)
            if finding.timeline > self._timeline > "":
                self._deposed[self._host] = self._timeline
            for connection in list(self._connections):
                connection.terminate()
        self._host, self._is_in_doubt, self._latest = finding.host, False, (monotonic(), finding)
        self.lacks_standby, self._timeline = finding.lacks_standby, finding.timeline
        return finding

    async def _choose(self) -> Finding:
        answers: dict[Host, Finding | Exception] = dict.fromkeys(self._hosts.all, TimeoutError())
        answered: set[Host] = set()
        suitable: list[Finding] = []

        async def keep_asking(host: Host) -> None:
            # A standby may be promoted while a silent primary is still being waited for.
            while True:
                try:
                    answer = answers[host] = await self._ask(host)
                except Exception as error:
                    answers[host] = error
                else:
                    if self._deposed.get(host) == answer.timeline:
                        answers[host] = OSError("is an old primary, since another host was promoted")
                    elif self._suits(answer.read_only):
                        suitable.append(answer)
                answered.add(host)
                if len(answered) == len(answers):
                    all_answered.set()
                if suitable:
                    limit.reschedule(min(limit.when() or 0, asyncio.get_running_loop().time() + _GRACE))
                    return
                await asyncio.sleep(_GRACE)

        all_answered, tasks = asyncio.Event(), []
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._settings.timeout) as limit:
                    tasks = [spawn(keep_asking(host)) for host in answers]
                    await all_answered.wait()
        finally:
            await cancel(*tasks)
        if not suitable:
            raise NoServer(answers)
        return max(suitable, key=self._rank)

    def _rank(self, finding: Finding) -> tuple[Any, ...]:
        # An old primary that nobody has stopped still calls itself writable. Its timeline gives it away.
        place = self._hosts.all.index(finding.host)
        return finding.read_only, finding.timeline, finding.host is self._host, -place

    async def _ask(self, host: Host) -> Finding:
        async with asyncio.timeout(self._settings.timeout):
            connection = await host.connect(statement_cache_size=0, server_settings={"application_name": "bus"})
            try:
                [(read_only, *rest)] = await connection.fetch(_CONDITION, self._settings.schema, self._long * 0.75)
                timeline = ""
                if self._has_choice and not read_only:
                    with suppress(asyncpg.PostgresError):  # Some hosted servers have no such function.
                        timeline = await connection.fetchval(_TIMELINE)
                await connection.close()
            finally:
                connection.terminate()
        return Finding(host, read_only, rest[0], rest[1], timeline)

    async def close(self) -> None:
        await cancel(self._watching, self._examining)


def standby_missing(*, sent: bool) -> Refused:
    reason = "PostgreSQL waits for its synchronous standby"
    return Refused(
        f"{reason}, so nothing can commit. Bring the standby back, or take it out of synchronous_standby_names.",
        sent=sent,
        reason=reason,
    )


def table_locked(finding: Finding | None, *, sent: bool) -> Refused | None:
    if finding is None or finding.locked_table is None:
        return None
    reason = f"Another session of PostgreSQL has locked the table {finding.locked_table}"
    return Refused(f"{reason}. Find it in pg_locks, and let it finish or end it.", sent=sent, reason=reason)


def _described(answer: Finding | Exception) -> str:
    if isinstance(answer, Finding):
        return "takes no writes" if answer.read_only else "is no standby"
    return no_answer(answer)


def no_answer(error: BaseException) -> str:
    if isinstance(error, NoServer):
        return str(error)
    return "no answer within postgres.timeout" if isinstance(error, TimeoutError) else describe(error)
