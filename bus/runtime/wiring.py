"""The one place that wires a process together, whether it goes on to be a client or a worker."""

import asyncio
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from typing import Any
from uuid import uuid4

from bus.config.settings import Config
from bus.errors import UnavailableException
from bus.features.boundaries import BOUNDARIES
from bus.features.documents import DOCUMENTS
from bus.features.projections import PROJECTIONS
from bus.features.recurring import RECURRING
from bus.features.rejections import REJECTIONS
from bus.features.sagas import SAGAS
from bus.features.throttles import THROTTLES
from bus.handling.apply_results import RESULTS
from bus.handling.call_step import StepHost
from bus.handling.feature import Feature
from bus.handling.pipeline import Pipeline
from bus.loops import Backoff
from bus.outbox.after_commit import AfterCommit
from bus.outbox.relay import Relay
from bus.planning.application import Application
from bus.planning.discovery import discover
from bus.planning.loads import AGGREGATES
from bus.planning.release import release_of
from bus.postgres.database import Database
from bus.postgres.document_indexes import require_indexes
from bus.postgres.loader import Page
from bus.postgres.neighbourhood import Neighbourhood
from bus.postgres.outages import Outage
from bus.postgres.schema import prepare_schema
from bus.postgres.storage import PostgresStorage
from bus.postgres.tables import releases, subscribers
from bus.postgres.tables.status import refusals_explained
from bus.rabbitmq.exchanges import has_one_consumer
from bus.rabbitmq.publisher import Publisher
from bus.rabbitmq.requests import Requester
from bus.rabbitmq.url_options import option_warnings
from bus.runtime.heartbeat import Heartbeat
from bus.store.storage import Storage
from bus.store.store import Store
from bus.telemetry.logs import log, warn

FEATURES = [
    Feature(suppliers=[AGGREGATES], results=RESULTS),
    BOUNDARIES,
    DOCUMENTS,
    PROJECTIONS,
    REJECTIONS,
    SAGAS,
    RECURRING,  # After the sagas, since one may be a tick's only handler.
    THROTTLES,
]


def discover_service(config: Config, per_process: set[type]) -> Application:
    result_types = {result.cls: result.pure for feature in FEATURES for result in feature.results}
    suppliers = [supplier for feature in FEATURES for supplier in feature.suppliers]
    finders = [find for feature in FEATURES for find in feature.finders]
    handlers = [find for feature in FEATURES for find in feature.handlers]
    return discover(config, per_process, result_types, suppliers, finders, handlers)


def pipeline_on(storage: Storage, application: Application, supplied: Mapping[Any, Any]) -> Pipeline:
    application.catalog.warn = warn
    store = Store(application.config, application.catalog, application.router, storage, application.indexes)
    results = [result for feature in FEATURES for result in feature.results]
    return Pipeline(StepHost(application, supplied, results), store)


class Node:
    """A process's connections, and all that runs on them."""

    def __init__(self, application: Application, supplied: Mapping[Any, Any]) -> None:
        config = self.config = application.config
        self.id = uuid4()
        self.application = application
        self.release = release_of(application)
        self.database = Database(config.postgres, config.folder)
        self.database.label = f"bus {self.id}"
        self.neighbours = Neighbourhood(self.release, self.database)
        self.relay: Relay | None = None
        self.requester: Requester | None = None
        if config.rabbitmq.url:
            for warning in option_warnings(config.rabbitmq):
                log.warning(warning)
            # A listened queue is declared by its consumer, with that listener's options.
            declare = {route.queue for route in config.route if route.queue and route.declare}
            declare -= {listen.queue for listen in config.listen if has_one_consumer(listen, config.rabbitmq)}
            publisher = Publisher(config.rabbitmq, declare, config.route, application.broadcast_listen)
            self.relay = Relay(self.database, self.id, publisher, config.limits.memory)
            self.requester = Requester(config.rabbitmq)
        self.after_commit = AfterCommit(self.database, self.relay)
        page = Page.under(config.limits.memory)
        self._storage = PostgresStorage(self.database, self.id, self.after_commit, page, self.neighbours)
        self.pipeline = pipeline_on(self._storage, application, supplied)
        self.store, self.host = self.pipeline.store, self.pipeline.host
        self._storage.callbacks += [make(self) for feature in FEATURES for make in feature.write_callbacks]
        self.heartbeat = Heartbeat(self.database, self.id, config.service.name)
        self.incomplete_indexes: list[str] = []
        self._exits = AsyncExitStack()

    async def open(self) -> None:
        async with AsyncExitStack() as exits:
            exits.push_async_callback(self.database.close)
            exits.push_async_callback(self.heartbeat.stop)
            await self._connect_patiently()
            for closeable in (self._storage, self.relay, self.requester):
                if closeable is not None:
                    exits.push_async_callback(closeable.close)
            await self.after_commit.start()
            if self.relay is not None:
                await self.relay.start()
            exits.push_async_callback(self.finish_sending)
            exits.push_async_callback(self.host.services.close)
            self._exits = exits.pop_all()

    async def close(self) -> None:
        await self._exits.aclose()

    async def _connect_patiently(self) -> None:
        """A worker waits out an outage, until it is cancelled. A client's caller hears of it at once."""
        try:
            await self._connect()
        except Outage as outage:
            if not self._is_worker:
                raise
            if not self.database.outages:
                log.warning("Waiting for PostgreSQL", reason=str(outage))
            await Backoff().retry(self._connect, Outage)

    async def _connect(self) -> None:
        await self.database.open()
        await prepare_schema(self.database, migrate=self.config.postgres.migrate)
        if self.config.postgres.migrate:
            await self.set_up()
        else:
            await require_indexes(self.database, self.application.catalog.documents.values())
        with refusals_explained(self.database):
            self.incomplete_indexes = await self.store.declare_indexes()
            await (releases.declare if self._is_worker else releases.declare_if_allowed)(self.database, self.release)
            if self._is_worker:
                await releases.note_worker(self.database, self.release)
        if self._is_worker:
            self.neighbours.warn_of(await self.neighbours.problems())
        service, subscribe = self.config.service, subscribers.keep if self._is_worker else subscribers.add_if_allowed
        await subscribe(self.database, service.name, self.application.subscribed, service.wait_for_start)
        # A client that holds no outbox rows has nothing that another process would need to take over.
        if self.relay is not None or self._is_worker:
            await self.heartbeat.start()

    async def set_up(self) -> None:
        for feature in FEATURES:
            for set_up in feature.set_up:
                await set_up(self)

    @property
    def _is_worker(self) -> bool:
        return self.heartbeat.on_wake is not None

    async def finish_sending(self) -> None:
        with suppress(TimeoutError, UnavailableException):
            async with asyncio.timeout(self.config.rabbitmq.timeout):
                await self.after_commit.finish()
