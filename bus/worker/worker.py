"""A worker: a Bus that also consumes its queues and maintains the tables."""

from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Self

from bus.errors import ConfigurationException, UnavailableException
from bus.features.throttles import THROTTLES
from bus.handling.gates import Gate
from bus.loops import Backoff
from bus.model.unit import UnitOfWork
from bus.postgres.grouping import Grouper
from bus.postgres.loader import incomplete_index
from bus.postgres.patience import STUCK
from bus.rabbitmq.consumer import Consumer
from bus.runtime.client import Bus
from bus.runtime.wiring import FEATURES
from bus.telemetry.logs import log
from bus.worker.bindings import Bindings
from bus.worker.crash_guard import CrashGuard
from bus.worker.gauges import Gauges
from bus.worker.in_flight import QueuedJob
from bus.worker.intake import Intake
from bus.worker.maintenance import Maintenance
from bus.worker.readers import Readers
from bus.worker.rescue import Rescue


class Worker:
    """Runs inside `async with`. Leaving it drains: running handlers finish, and the rest goes back."""

    def __init__(self, bus: Bus, *, holds_back: bool = True) -> None:
        """Unless it `holds_back`, no throttle applies, and an error that would pause its handler is a dead letter."""
        self.bus = bus
        node = self.node = bus._new_node()
        config = node.config
        features = [each for each in FEATURES if holds_back or each is not THROTTLES]
        gates: list[Gate[QueuedJob]] = [gate for each in features for make in each.gates if (gate := make(node))]
        self._catching_up: Grouper[None, None] = Grouper(self._catch_up, in_order=True)
        gates.append(CrashGuard(node.database, config.limits.crashes))
        self.intake = Intake(node, gates, partial(self._catching_up.submit, None))
        if not holds_back:
            self.intake.dispatcher.pausing.watched.clear()
        self.readers = Readers(node, self.intake, partial(self._catching_up.submit, None), self._is_fit)
        self.maintenance = Maintenance(node, self.intake.loop.wake)
        rescue = Rescue(node, lambda: self.readers.has_older_peers)
        self.loops = [
            *self.maintenance.loops,
            rescue.loop,
            *Bindings(node).loops,
            *(make(node) for feature in FEATURES for make in feature.loops),
        ]
        self.consumer: Consumer | None = None
        if config.rabbitmq.url:
            listens, memory, turns = node.application.listens, config.limits.memory, self.readers.turns
            self.consumer = Consumer(config.rabbitmq, listens, self.intake.receive, max_bytes=memory, turns=turns)
            self.readers.consumer = self.intake.server = self.consumer
            self.intake.dispatcher.pausing.on_queues = self.consumer.hold
        node.heartbeat.on_wake = self._wake
        node.after_commit.observers.append(self._committed)
        self._running = False
        self._exits = AsyncExitStack()

    @property
    def not_ready(self) -> list[str]:
        """Why it cannot take, commit or send messages. Empty when it can."""
        node, obstacle = self.node, self.node.database.obstacle
        reasons = [
            None if self._running else "starting or stopping",
            obstacle.reason if obstacle else node.heartbeat.trouble,
            *node.store.storage.waits.reasons,
            *(loop.trouble(STUCK) for loop in (self.intake.loop, self.readers.loop, *self.intake.dispatcher.loops)),
            f"not consuming from RabbitMQ: {why}" if self.consumer and (why := self.consumer.not_ready) else None,
            *(node.relay.troubles(2 * STUCK) if node.relay else ()),  # A large batch takes a while to confirm.
        ]
        return list(dict.fromkeys(filter(None, reasons)))

    def _is_fit(self) -> bool:
        """Whether it should have a share of the work. Unlike readiness, a destination's trouble does not count."""
        can_consume = self.consumer is None or not self._running or self.consumer.ready
        return can_consume and not self.node.store.storage.waits.reasons

    async def _catch_up(self, callers: list[None]) -> list[None]:
        await self.maintenance.catch_up(self.readers.predecessors if self.intake.dispatcher.is_wary else None)
        return callers

    async def __aenter__(self) -> Self:
        node = self.node
        async with AsyncExitStack() as exits:
            await self.bus._open(node)
            exits.push_async_exit(self.bus)
            if node.incomplete_indexes:
                raise ConfigurationException([str(incomplete_index(name)) for name in node.incomplete_indexes])
            for provider in node.application.context.providers.values():
                if not provider.per_message:
                    await node.host.services.get(provider)
            if node.relay is not None:
                with suppress(UnavailableException):  # The consumer reports it, and both keep trying.
                    await node.relay.publisher.prepare()
            elif any(route.exchange for route in node.config.route):
                log.warning("A route names an exchange, so its messages wait in the outbox until RabbitMQ is set")
            await exits.enter_async_context(Gauges(node, lambda: not self.not_ready, self.maintenance.vacuum))
            exits.push_async_callback(self._drain)
            for loop in (*self.loops, *self.intake.dispatcher.loops):
                await loop.start()
            await Backoff().retry(self.intake.dispatcher.pausing.sync, UnavailableException)
            await Backoff().retry(self.readers.start, UnavailableException)
            # What an earlier worker left in the table is older than anything that the broker still has.
            await self.intake.claim()
            await self.intake.loop.start()
            if self.consumer is not None:
                await self.consumer.start()
            self._exits = exits.pop_all()
        self._running = True
        return self

    async def __aexit__(self, *_: object) -> None:
        self._running = False
        await self._exits.aclose()

    async def _drain(self) -> None:
        dispatcher = self.intake.dispatcher
        dispatcher.stopping = dispatcher.borrower.stopping = self.readers.stopping = True
        self.readers.loop.wake()
        if self.consumer is not None:
            await self.consumer.stop_receiving()
        for loop in self.loops:
            await loop.stop()
        await dispatcher.drain(self.node.config.service.drain_timeout)
        await self.readers.stop()
        for loop in (self.intake.loop, *dispatcher.loops):
            await loop.stop()
        await self._catching_up.close()
        await self._unless_unreachable(dispatcher.borrower.release, self.intake.release)
        if self.consumer is not None:
            # A single active consumer's successor starts the moment this closes, so all that is older goes first.
            await self.node.finish_sending()
            await self.consumer.close()
            await self._unless_unreachable(self.readers.let_go)

    async def _unless_unreachable(self, *steps: Callable[[], Awaitable[None]]) -> None:
        with suppress(UnavailableException):
            for step in steps:
                if self.node.database.reachable:
                    await step()

    async def caught_up(self) -> bool:
        """Whether its loops have done all that earlier commits call for."""
        return not self.intake.dispatcher.pausing.is_draining and all([await loop.caught_up() for loop in self.loops])

    def _wake(self, meant: str) -> None:
        if not meant:
            self.intake.loop.wake()
            self.maintenance.scheduler.wake()
        elif meant == str(self.node.id):
            self.intake.dispatcher.lender.loop.wake()
            self.intake.dispatcher.borrower.loop.wake()

    def _committed(self, unit: UnitOfWork) -> None:
        for loop in (self.intake.loop, *self.loops):
            if loop.wakes_on is not None and loop.wakes_on(unit):
                loop.wake()
