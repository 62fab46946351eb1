"""The running service: two buses, a worker, and connections of the test's own. All sequences share it."""

import asyncio
import contextlib
import itertools

import asyncpg

from bus.worker.worker import Worker
from tests.promises.model.backups import Backups
from tests.support.schemas import new_name
from tests.support.service import Service
from tests.support.waiting import eventually

BUSES = ("east", "west", "worker")
CONNECTIONS = 3
_MODULES = ("domain", "handlers", "documents", "sagas")

# Other users of the server have other schemas.
_BUSY = """
SELECT wait_event_type FROM pg_stat_activity
WHERE pid <> pg_backend_pid() AND state <> 'idle' AND (
    strpos(query, current_schema()) > 0 OR pid IN (
        SELECT pid FROM pg_locks JOIN pg_class c ON c.oid = relation
        WHERE c.relnamespace = current_schema()::regnamespace
    )
)
"""


class World:
    """Hypothesis is synchronous, so the event loop runs only inside `run`."""

    def __init__(self, postgres_url, folder):
        self.schema = new_name()
        self.sequence_numbers = itertools.count(1)
        self._url, self._folder = postgres_url, folder
        self._runner = asyncio.Runner()
        self._exits = contextlib.AsyncExitStack()

    def __enter__(self):
        try:
            self.run(self._open())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        with self._runner:
            self.run(self._exits.aclose())

    def run(self, coroutine):
        return self._runner.run(asyncio.wait_for(coroutine, 60))

    async def queue_emptied(self):
        """Gives the error of each command that became a dead letter, by message id, and removes those."""
        is_empty = "SELECT NOT EXISTS (SELECT FROM queued WHERE queue NOT IN ('out', 'other.broadcast'))"
        await eventually(lambda: self.db.fetchval(is_empty))
        letters = await self.db.fetch("DELETE FROM dead_letters RETURNING message_id, error_type")
        return {message_id: error.rpartition(".")[2] for message_id, error in letters}

    @contextlib.asynccontextmanager
    async def paused(self, handler, messages):
        """So many messages, sent inside the block, are set aside. After it they are back in their queue."""
        pausing = self._worker.intake.dispatcher.pausing
        await self.db.execute("INSERT INTO pauses (service, kind, name) VALUES ('model', 'handler', $1)", handler)
        await pausing.sync()
        yield
        await eventually(lambda: self.db.fetchval("SELECT count(*) = $1 FROM set_aside", messages))
        await self.db.execute("DELETE FROM pauses")
        await pausing.sync()
        pausing.loop.wake()
        await eventually(lambda: not pausing.backlogs)

    async def somebody_waits(self):
        return ("Lock",) in map(tuple, await self.db.fetch(_BUSY))

    async def is_quiet(self):
        return not await self.db.fetch(_BUSY)

    async def _open(self):
        self.db = await self._connect(server_settings={"search_path": self.schema})
        self._exits.push_async_callback(self.db.execute, f"DROP SCHEMA IF EXISTS {self.schema} CASCADE")
        self.connections = [await self._connect() for _ in range(CONNECTIONS)]
        service, enter = self._service("patient"), self._exits.enter_async_context
        self.buses = {name: await enter(service.client()) for name in BUSES if name != "worker"}
        self._worker = await enter(Worker(service.client()))
        self.buses["worker"] = self._worker.bus
        # For a rival that may meet a lock which is held until the rival has finished.
        self.impatient = await enter(self._service("impatient", lock_timeout="20ms").client())
        await self.db.execute("CREATE TABLE own_rows (n bigint)")
        await self.db.execute("INSERT INTO broadcast_subscribers VALUES ('Bulletin', 'other', now())")
        self.backups = await Backups.of(self.db)
        self.empty = await self.backups.take()

    async def _connect(self, **options):
        connection = await asyncpg.connect(self._url, **options)
        self._exits.push_async_callback(connection.close, timeout=10)
        return connection

    def _service(self, name, **postgres):
        (folder := self._folder / name).mkdir()
        sections = {
            "service": {
                "name": "model",
                "handlers": [f"{__package__}.{name}" for name in _MODULES],
            },
            "postgres": {"url": self._url, "schema": self.schema, **postgres},
            "route": [{"message": message, "queue": "out"} for message in ("Notice", "Painted")],
            # More retries than a script has rivals, and none that is stored, so each rule ends with nothing pending.
            "on_error": [{"exception": "ConcurrencyException", "retry": ["1ms"] * 8}],
        }
        return Service(folder, sections)
