"""Reads the backlog, and keeps the last hour of readings in this worker's memory for the charts."""

import asyncio
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

from bus.console.inputs import database_of
from bus.errors import BusException
from bus.features.pauses.queries import Standing, standings
from bus.features.rejections.queries import Summary, summary
from bus.features.sagas import queries as saga_queries
from bus.features.sagas.description import saga_names
from bus.loops import Loop
from bus.postgres.tables.status import Status, status
from bus.rabbitmq.queues import queue_depths
from bus.telemetry.metrics import totals
from bus.text.tracebacks import error_text
from bus.worker.worker import Worker

INTERVAL = 10.0
SAMPLES = 360
_TIMEOUT = 3.0


class Reading(NamedTuple):
    stored: Status | None
    """None if PostgreSQL did not answer."""
    broker: dict[str, tuple[int, int] | None] | None
    """Ready messages and consumers of each listened queue; None if RabbitMQ did not answer."""
    broker_error: str | None = None
    rejected: Summary | None = None
    sagas: Sequence[saga_queries.Running] = ()
    pauses: Sequence[Standing] = ()

    @property
    def queued(self) -> int | None:
        if self.stored is None or self.broker is None:
            return None
        return sum(q.depth for q in self.stored.queues) + sum(depth[0] for depth in self.broker.values() if depth)

    @property
    def outbox(self) -> int | None:
        return None if self.stored is None else sum(each.depth for each in self.stored.outbox)

    @property
    def lag(self) -> int | None:
        return None if self.stored is None else max((each.lag for each in self.stored.checkpoints), default=0)


class Sample(NamedTuple):
    at: float
    queued: int | None
    outbox: int | None
    lag: int | None
    handled: float | None
    """`handled` and `failed` are messages per second since the previous sample."""
    failed: float | None


async def read(worker: Worker) -> Reading:
    (stored, rejected, pauses), (broker, error) = await asyncio.gather(_stored(worker), _broker(worker))
    return Reading(stored, broker, error, rejected, await _sagas(worker) if stored else (), pauses)


async def _sagas(worker: Worker) -> list[saga_queries.Running]:
    with suppress(BusException, TimeoutError):
        async with asyncio.timeout(_TIMEOUT):
            names = saga_names(worker.node.application)
            return await saga_queries.summary(database_of(worker), worker.node.config.service.name, names)
    return []


async def _stored(worker: Worker) -> tuple[Status | None, Summary | None, list[Standing]]:
    with suppress(BusException, TimeoutError):
        async with asyncio.timeout(_TIMEOUT):
            database, service = database_of(worker), worker.node.config.service.name
            return await status(database), await summary(database, service), await standings(database, service)
    return None, None, []


async def _broker(worker: Worker) -> tuple[dict[str, tuple[int, int] | None] | None, str | None]:
    config, listens = worker.node.config, worker.node.application.listens
    if not (config.rabbitmq.url and listens):
        return {}, None
    try:
        async with asyncio.timeout(_TIMEOUT):
            return await queue_depths(config.rabbitmq, [listen.queue for listen in listens]), None
    except TimeoutError:
        return None, f"RabbitMQ gave no answer within {_TIMEOUT:.0f} s."
    except BusException as error:
        return None, error_text(error)


class History:
    def __init__(self, worker: Worker) -> None:
        self.samples: deque[Sample] = deque(maxlen=SAMPLES)
        self.loop = Loop("Sampling for the console", self.sample)
        self._worker = worker
        self._counts = _counts()

    async def sample(self) -> float:
        reading = await read(self._worker)
        now, before, self._counts = monotonic(), self._counts, _counts()
        handled = failed = None
        if self.samples and (seconds := now - self.samples[-1].at) > 0:
            handled, failed = ((count - was) / seconds for count, was in zip(self._counts, before, strict=True))
        self.samples.append(Sample(now, reading.queued, reading.outbox, reading.lag, handled, failed))
        return INTERVAL


def _counts() -> tuple[int, int]:
    """Returns (handled, failed). A conflict or an outage counts as neither, because the message is tried again."""
    counts = totals()
    return sum(counts[outcome] for outcome in ("handled", "stopped", "rejected", "duplicate")), counts["failed"]
