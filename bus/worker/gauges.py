"""Keeps the backlog gauges fresh, so that a scrape never waits for a server."""

from collections import Counter
from collections.abc import Callable
from typing import Self

from bus.errors import ConfigurationException, UnavailableException
from bus.features.pauses.queries import Standing, standings
from bus.features.recurring.queries import list_schedules
from bus.features.rejections.queries import summary
from bus.features.sagas import queries as sagas
from bus.features.sagas.description import saga_names
from bus.loops import Loop
from bus.model.envelope import Destination
from bus.postgres.tables.status import status
from bus.rabbitmq.queues import queue_depths
from bus.runtime.wiring import Node
from bus.telemetry import metrics
from bus.telemetry.metrics import Labels, Readings
from bus.worker.vacuum import VacuumWatch

_INTERVAL = 10.0


class Gauges:
    """Polls inside `async with`, if anybody collects metrics.

    A server that cannot be asked has no readings: old ones would say that all is well.
    """

    def __init__(self, node: Node, is_ready: Callable[[], bool], vacuum: VacuumWatch | None = None) -> None:
        self._node = node
        self._is_ready = is_ready
        self._vacuum = vacuum
        self._stored: Readings = {}
        self._broker: Readings = {}
        self._loops: list[Loop] = []
        self._sagas = saga_names(node.application)
        # A series that has emptied says 0, where it would otherwise vanish from the chart.
        self._queues = {node.application.router.local.name}
        self._destinations: set[str] = set()
        if node.config.rabbitmq.url:
            self._destinations = {route.queue or route.exchange or "" for route in node.config.route}
        else:
            self._queues |= {listen.queue for listen in node.application.listens}

    async def __aenter__(self) -> Self:
        config = self._node.config
        if config.ops is not None or metrics.is_on():
            metrics.gauge_sources.append(self._readings)
            self._loops.append(Loop("Measuring the backlog in PostgreSQL", self._ask_postgres))
            if config.rabbitmq.url and self._node.application.listens:
                self._loops.append(Loop("Measuring the queues in RabbitMQ", self._ask_rabbitmq))
        for loop in self._loops:
            await loop.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._loops:
            metrics.gauge_sources.remove(self._readings)
        for loop in self._loops:
            await loop.stop()

    def _readings(self) -> Readings:
        stored, broker = self._stored, self._broker
        depths = [*stored.get("bus.queue.depth", ()), *broker.get("bus.queue.depth", ())]
        return {**stored, **broker, "bus.queue.depth": depths, "bus.ready": [(int(self._is_ready()), {})]}

    async def _ask_postgres(self) -> float:
        neighbours = self._node.neighbours
        try:
            now = await status(self._node.database, neighbours.local_queues_of_others())
            rejected = await summary(self._node.database, self._node.config.service.name)
            running = await sagas.summary(self._node.database, self._node.config.service.name, self._sagas)
            schedules = await list_schedules(self._node.database, self._node.config.service.name)
            waits = await standings(self._node.database, self._node.config.service.name)
        except Exception:
            self._stored = {}
            raise
        readers = [each for each in now.checkpoints if not neighbours.is_foreign_reader(each.name)]
        queued = {queue.name: queue.depth for queue in now.queues}
        waiting: Counter[str] = Counter()
        ages: dict[str, float] = {}
        for outbox in now.outbox:
            name = Destination.parse(outbox.destination).label
            waiting[name] += outbox.depth
            ages[name] = max(ages.get(name, 0.0), outbox.oldest_age)
        self._queues |= queued.keys()
        self._destinations |= waiting.keys()
        unseen: list[tuple[float, Labels]] = [
            (kind.recent, {"bus.handler": kind.handler, "bus.status": str(kind.status)})
            for kind in rejected.kinds
            if not kind.answered
        ]
        overdue: list[tuple[float, Labels]] = [(max(-(now.next_due or 0), 0), {})]
        overdue += [(each.overdue, {"bus.recurring": each.name}) for each in schedules]
        self._stored = {
            "bus.queue.depth": [(queued.get(name, 0), _queue("postgresql", name)) for name in self._queues],
            "bus.outbox.depth": [(waiting[name], _destination(name)) for name in self._destinations],
            "bus.outbox.age": [(ages.get(name, 0.0), _destination(name)) for name in self._destinations],
            "bus.scheduled": [(now.scheduled, {})],
            "bus.scheduled.overdue": overdue,
            "bus.recurring.failed": [
                (int(each.last_outcome in ("dead-lettered", "rejected")), {"bus.recurring": each.name})
                for each in schedules
            ],
            "bus.dead_letters": [(now.dead_letters, {})],
            "bus.rejections": unseen or [(0, {})],
            "bus.sagas.running": [(each.count, {"bus.saga": each.saga}) for each in running] or [(0, {})],
            "bus.sagas.stalled": [(each.stalled, {"bus.saga": each.saga}) for each in running] or [(0, {})],
            "bus.sagas.age": [(each.oldest_age, {"bus.saga": each.saga}) for each in running],
            "bus.paused": [(1, _pause(each)) for each in waits if each.paused_for is not None] or [(0, {})],
            "bus.set_aside": [(e.waiting, {"bus.handler": e.name}) for e in waits if e.waiting] or [(0, {})],
            "bus.projection.lag": [(c.lag, {"bus.projection": c.name}) for c in readers],
            "bus.projection.paused": [(int(bool(c.error)), {"bus.projection": c.name}) for c in readers],
            "bus.vacuum.held_back": [(self._vacuum.held_for, {})] if self._vacuum else [],
        }
        return _INTERVAL

    async def _ask_rabbitmq(self) -> float:
        config = self._node.config
        try:
            depths = await queue_depths(config.rabbitmq, [listen.queue for listen in self._node.application.listens])
        except (UnavailableException, ConfigurationException):
            depths = {}  # The consumer meets the same trouble, and logs it.
        found = [(counts, _queue("rabbitmq", name)) for name, counts in depths.items() if counts is not None]
        self._broker = {
            "bus.queue.depth": [(counts[0], labels) for counts, labels in found],
            "bus.queue.consumers": [(counts[1], labels) for counts, labels in found],
        }
        return _INTERVAL


def _pause(paused: Standing) -> Labels:
    return {"bus.kind": paused.kind, "bus.name": paused.name, "bus.cause": "error" if paused.error else "operator"}


def _destination(name: str) -> Labels:
    return {"messaging.destination.name": name}


def _queue(system: str, name: str) -> Labels:
    return {"messaging.system": system, "messaging.destination.name": name}
