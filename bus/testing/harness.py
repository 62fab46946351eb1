"""A real worker on a schema of its own, and the means to wait until it has nothing left to do."""

import asyncio
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AsyncExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial
from os import PathLike
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any, Self, TypeVar, overload
from uuid import uuid4

import msgspec

from bus.config.settings import Postgres
from bus.errors import BusException, ProblemException
from bus.features.projections.declare import Projection
from bus.features.projections.rebuild import Rebuildable, rebuild
from bus.model.envelope import Envelope, new_id
from bus.model.unit import Handled, UnitOfWork
from bus.postgres.database import Database
from bus.postgres.embedded.shared import EmbeddedPostgres
from bus.runtime.client import Bus
from bus.telemetry.logs import log
from bus.testing import queries
from bus.testing.clock import Clock, Waiting
from bus.testing.isolation import decoded, isolated_buses, sent_in, unrouted_in
from bus.text.tracebacks import describe
from bus.worker.worker import Worker

if TYPE_CHECKING:
    import httpx

T = TypeVar("T")


@contextmanager
def postgres_for_tests() -> Iterator[str]:
    """BUS_TEST_POSTGRES_URL, or else an embedded server in a temporary folder, apart from the project's own."""
    if url := os.environ.get("BUS_TEST_POSTGRES_URL"):
        yield url
        return
    with tempfile.TemporaryDirectory(prefix="bus-tests-") as folder:
        server = EmbeddedPostgres(Path(folder))
        try:
            yield server.start()
        finally:
            server.release()


class Harness:
    """Use it with `async with`. Every queue is in PostgreSQL, and scheduled messages wait for `advance`.

    `services` replaces what `options.provide` declared, by type. `timeout` bounds each wait, in seconds.
    `beside` has the config files of other services, which run on the same schema.
    """

    def __init__(
        self,
        config: str | PathLike[str] = "config.toml",
        *,
        beside: Iterable[str | PathLike[str]] = (),
        services: Mapping[Any, object] | None = None,
        postgres_url: str | None = None,
        timeout: float = 30,
    ) -> None:
        self.timeout = timeout
        self.sent: list[Any] = []
        """What the service has sent or published, in order, wherever it went. Clear it as you like."""
        self.rejections: list[str] = []
        """The detail of each problem that stopped a queued message, since nobody else hears of it."""
        self._configs = [config, *([beside] if isinstance(beside, str | PathLike) else beside)]
        self._services, self._url = services or {}, postgres_url
        self._running: list[Worker] = []
        self._exits = AsyncExitStack()
        self._own_ids: set[str] = set()
        self._failures: list[Exception] = []
        self._stuck = False
        self._clock = Clock()

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as exits:
            url = self._url or await asyncio.to_thread(exits.enter_context, postgres_for_tests())
            schema = f"bus_test_{uuid4().hex}"
            workers = [
                Worker(bus, holds_back=False) for bus in isolated_buses(Bus, self._configs, self._services, url, schema)
            ]
            # A worker would wait for ever for a server that is down. This connection says so at once.
            database = Database(Postgres(url=url, schema=schema), Path())
            exits.push_async_callback(database.close)
            await database.open()
            exits.push_async_callback(queries.drop_schema, database)
            self._running = workers
            exits.callback(setattr, self, "_running", [])
            for worker in workers:
                worker.node.database.handlers_see_schema = True
                worker.intake.dispatcher.settler.on_failure = self._failures.append
                worker.node.after_commit.observers.append(partial(self._committed, worker))
                self._clock.drive(worker.loops)
                await exits.enter_async_context(worker)
                await worker.maintenance.scheduler.stop()
                for each in worker.node.application.each(Projection):
                    if each.schema != schema and each.reset is not None:  # Its tables outlive a test, so empty them.
                        await rebuild(worker.node, Rebuildable(each.name, each.kind, each.cls), lambda *_: None)
            await self._clock.tick()
            if hidden := await queries.hidden_tables(database):
                log.warning("In a test, these names mean the test's own tables. Qualify yours", tables=hidden)
            self._exits = exits.pop_all()
        return self

    async def __aexit__(self, kind: object, *_: object) -> None:
        async with self._exits:
            # pytest does not tell a fixture that its test failed, and a second wait would only fail again.
            if kind is None and not self._stuck:
                await self.settle()

    @property
    def _worker(self) -> Worker:
        if not self._running:
            raise BusException("This Harness is not open. Use it inside `async with Harness(...) as harness`.")
        return self._running[0]

    @property
    def bus(self) -> Bus:
        """For the code under test. Await `settle()` after using it."""
        return self._worker.bus

    def bus_of(self, service: str) -> Bus:
        """The Bus of one of the services, by its name. The other methods act as the first service."""
        buses = {worker.node.config.service.name: worker.bus for worker in (self._worker, *self._running)}
        if service not in buses:
            raise BusException(f"This Harness runs {', '.join(buses)}, but not {service!r}. Add it to `beside`.")
        return buses[service]

    async def given(self, stream_id: object, *events: object) -> None:
        """Append events to a stream, with no handler."""
        async with self.bus.session() as session:
            session.events.append(stream_id, *events)
            await session.save_changes()
        await self.settle()

    async def send(
        self, message: object, *, message_id: str | None = None, headers: Mapping[str, str] | None = None
    ) -> None:
        """Queue a message, and wait for it and for all that follows from it."""
        self._own_ids.add(message_id := message_id or new_id())
        await self.bus.send(message, message_id=message_id, headers=headers)
        await self.settle()

    @overload
    async def invoke(self, message: object, response_type: type[T], **options: Any) -> T | Any: ...
    @overload
    async def invoke(self, message: object, response_type: None = None, **options: Any) -> Any: ...
    async def invoke(self, message: object, response_type: Any = None, **options: Any) -> Any:
        """Like `Bus.invoke`, but it also waits for all that follows."""
        try:
            response = await self.bus.invoke(message, response_type, **options)
        except ProblemException:
            await self.settle()  # A stop can send messages.
            raise
        await self.settle()
        return response

    def http(self, caller: object = None) -> "httpx.AsyncClient":
        """A client of the service's endpoints, with no port. Each request also waits for all that follows.

        `caller` stands in for what the function of `options.authenticate` would return. Without one, that runs.
        """
        from bus.testing.http_client import client_of  # Here, so that other tests load no web framework.

        return client_of(self.bus, caller, self._failures.append, self.settle)

    async def events(self, stream_id: object) -> list[Any]:
        async with self.bus.session() as session:
            return [event.data for event in await session.events.fetch_stream(stream_id)]

    async def query(self, sql: str, *arguments: object) -> list[tuple[Any, ...]]:
        """Run SQL in the test's schema, where projections and handlers look for their tables first."""
        return await queries.run_in_schema(self._worker.node.database, sql, arguments)

    async def scheduled(self) -> list[Any]:
        """The messages that wait for their time, the soonest first. A scheduled retry is one too."""
        return [self._decoded(each.envelope) for each in await self._clock.waiting(self._worker.node.database)]

    @property
    def now(self) -> datetime:
        """The time at which the harness was made, plus all that `advance` has added."""
        return self._clock.now

    async def advance(self, time: timedelta | datetime) -> None:
        """Move the clock on by that much, or to that time. All that falls due on the way is handled in its turn.

        What a handler raises is raised at the end, so that its stored retries get their turn too.
        """
        __tracebackhide__ = True
        clock = self._clock
        end = clock.now + time if isinstance(time, timedelta) else time
        if not isinstance(end, datetime) or end.utcoffset() is None or end < clock.now:
            raise BusException(
                f"advance() got {time!r}, and the clock is at {clock.now}. It only goes forward: "
                "give it a timedelta such as timedelta(hours=1), or a later datetime with a time zone."
            )
        await self._until_idle()
        moved_at = monotonic()
        while True:
            first = next(iter(await clock.waiting(self._worker.node.database)), None)
            if (due := min(filter(None, [first and first.due, clock.next_tick]), default=None)) is None or due > end:
                break
            if due > clock.now:
                clock.now, moved_at = due, monotonic()
            elif first and monotonic() - moved_at > self.timeout:
                raise TimeoutError(
                    f"The clock has not moved for {self.timeout:g} s, and {first.envelope.message_type} is due. "
                    "Look for a message that schedules itself with no delay, or raise the harness's `timeout`."
                )
            await (self._fire([first]) if first and first.due == due else clock.tick())
            await self._until_idle()
        clock.now = end.astimezone(UTC)
        self._raise_failures()

    async def fire_scheduled(self, within: timedelta | None = None) -> None:
        """Send at once the messages that now wait, or those due `within` that time. The clock stays where it is."""
        await self.settle()
        waiting = await self._clock.waiting(self._worker.node.database)
        await self._fire(waiting if within is None else self._clock.hasten(waiting, within))
        await self.settle()

    async def _fire(self, messages: list[Waiting]) -> None:
        self.sent += [self._decoded(each.envelope) for each in messages if not each.is_retry]
        await queries.fire(self._worker.node.database, [row for each in messages for row in each.rows])

    async def settle(self) -> None:
        """Wait until no message is queued and every projection has caught up. Raises what a handler raised."""
        __tracebackhide__ = True
        await self._until_idle()
        self._raise_failures()

    async def _until_idle(self) -> None:
        __tracebackhide__ = True
        self._stuck = True
        try:
            async with asyncio.timeout(self.timeout) as limit:
                # A handler feeds the followers and a subscription feeds the queues, so both must be idle at once.
                previous = None
                while (state := await self._state()) is None or state != previous:
                    previous = state
                    await asyncio.sleep(0.005 if state is None else 0)
        except TimeoutError:
            if not limit.expired():
                raise
            self._raise_failures()
            busy = sorted({held.envelope.message_type for each in self._running for held in each.intake.in_flight})
            raise TimeoutError(
                f"The bus was still busy after {self.timeout:g} s, with {', '.join(busy) or 'queues or projections'}. "
                "Look for a step that hangs or messages that cause each other, or raise the harness's `timeout`. "
                "If a command is to wait for its stream, queue it with `bus.send`, which does not settle."
            ) from None
        self._stuck = False

    async def _state(self) -> int | None:
        """How many events there are, if nothing is left to do."""
        queues = [queue for worker in self._running for queue in worker.intake.windows]
        busy, events = await queries.progress(self._worker.node.database, queues)
        for worker in self._running if busy else ():
            worker.intake.loop.wake()
        return None if busy or not all([await worker.caught_up() for worker in self._running]) else events

    def _committed(self, sender: Worker, unit: UnitOfWork) -> None:
        self._clock.note(unit)
        self._failures += unrouted_in(unit)
        for envelope, is_scheduled in sent_in(unit):
            if not is_scheduled and envelope.message_id not in self._own_ids:
                try:
                    self.sent.append(decoded([sender.node.application], envelope))
                except Exception as error:  # Raised here, it would look like a failed commit.
                    self._failures.append(error)
        for mark in unit.marks:
            if mark.record and (record := msgspec.json.decode(mark.record, type=Handled)).outcome == "rejected":
                self.rejections.append(record.detail or "")

    def _decoded(self, envelope: Envelope) -> Any:
        return decoded([worker.node.application for worker in self._running], envelope)

    def _raise_failures(self) -> None:
        __tracebackhide__ = True
        if self._failures:
            first, *others = self._failures
            self._failures.clear()
            for other in others[:10]:
                first.add_note(f"Another message failed too: {describe(other)}")
            raise first
