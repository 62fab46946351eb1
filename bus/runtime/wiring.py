"""The one place that wires a process together, whether it goes on to be a client or a worker."""

import asyncio
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from typing import Any
from uuid import uuid4

from bus.errors import UnavailableException
from bus.features.projections.apply import set_up
from bus.handling.lanes import Lanes
from bus.outbox.after_commit import Release
from bus.outbox.relay import Relay
from bus.planning.application import Application
from bus.postgres.database import Database, Patience
from bus.postgres.outages import Outage
from bus.postgres.schema import prepare_schema
from bus.rabbitmq.publisher import Publisher
from bus.rabbitmq.requests import Requester
from bus.runtime.heartbeat import Presence
from bus.store.store import Store
from bus.telemetry.logs import log


class Node:
    def __init__(self, application: Application, supplied: Mapping[Any, Any]) -> None:
        config = self.config = application.config
        self.id = uuid4()
        self.application = application
        self.database = Database(config.postgres, config.folder)
        self.relay: Relay | None = None
        self.requester: Requester | None = None
        if config.rabbitmq.url:
            # A listened queue is declared by its consumer, with that listener's options.
            declare = {route.queue for route in config.route if route.queue and route.declare}
            declare -= {listen.queue for listen in config.listen if listen.single_active_consumer}
            self.relay = Relay(self.database, self.id, Publisher(config.rabbitmq, declare), config.limits.memory)
            self.requester = Requester(config.rabbitmq)
        self.release = Release(self.database, self.relay)
        self.store = Store(application, self.database, self.id, self.release, supplied)
        self.presence = Presence(self.database, self.id, config.service.name)
        self.lanes = Lanes()
        self.incomplete_indexes: list[str] = []
        self._exits = AsyncExitStack()

    async def open(self) -> None:
        async with AsyncExitStack() as exits:
            exits.push_async_callback(self.database.close)
            exits.push_async_callback(self.presence.stop)
            await self._connect_patiently()
            for closeable in (self.store, self.relay, self.requester):
                if closeable is not None:
                    exits.push_async_callback(closeable.close)
            await self.release.start()
            if self.relay is not None:
                await self.relay.start()
            exits.push_async_callback(self.finish_sending)
            exits.push_async_callback(self.store.services.close)
            self._exits = exits.pop_all()

    async def close(self) -> None:
        await self._exits.aclose()

    async def _connect_patiently(self) -> None:
        """A worker waits out an outage, until it is cancelled. A client's caller hears of it at once."""
        patience, told = Patience(None), False
        while True:
            try:
                await self._connect()
                return
            except Outage as outage:
                if not self._is_worker:
                    raise
                if not told and not self.database.outages:
                    log.warning("Waiting for PostgreSQL", reason=str(outage))
                told = True
            await patience.pause()

    async def _connect(self) -> None:
        await self.database.open()
        await prepare_schema(self.database, migrate=self.config.postgres.migrate)
        if self.config.postgres.migrate:
            await set_up(self.store)
        self.incomplete_indexes = await self.store.declare_indexes()
        # A client that holds no outbox rows has nothing that another process would need to take over.
        if self.relay is not None or self._is_worker:
            await self.presence.start()

    @property
    def _is_worker(self) -> bool:
        return self.presence.on_wake is not None

    async def finish_sending(self) -> None:
        with suppress(TimeoutError, UnavailableException):
            async with asyncio.timeout(self.config.rabbitmq.timeout):
                await self.release.finish()
