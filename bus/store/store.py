"""What every unit of work in a process shares: the database, its cache and its services."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any
from uuid import UUID

from bus.features.projections.declare import Projection
from bus.handling.threads import Threads
from bus.model.indexes import Index, tag_index_name
from bus.planning.services import Services
from bus.postgres.committer import Committer, Listener
from bus.postgres.database import Database
from bus.postgres.loader import Loader
from bus.postgres.schema import declare_indexes
from bus.store.aggregates import Cache, States

if TYPE_CHECKING:
    from bus.planning.application import Application


class Store:
    def __init__(
        self,
        application: "Application",
        database: Database,
        node: UUID,
        listener: Listener,
        supplied: Mapping[Any, Any],
    ) -> None:
        config = application.config
        self.application = application
        self.catalog = application.catalog
        self.limits = config.limits
        self.database = database
        self.node = node
        self.loader = Loader(database)
        self.committer = Committer(database, node, listener)
        cache = Cache(config.service.cache_size, config.limits.memory)
        self.states = States(database, self.loader, self.catalog, cache)
        self.services = Services(supplied)
        self.threads = Threads()
        self.tag_indexes: dict[str, list[str]] = {}
        """By tag name, the indexes that a query for it relies on."""
        self.inline_indexes: dict[Projection, list[Index]] = {}
        self.inline: dict[str, list[Projection]] = {}
        """By stored name, the inline projections that take an event."""
        self._declared_for = 0

    @property
    def indexes_are_declared(self) -> bool:
        """False once a class that discovery did not see has been used."""
        return self._declared_for == len(self.catalog.events) + len(self.catalog.aggregates)

    async def declare_indexes(self) -> list[str]:
        """Returns the names of those that are incomplete."""
        known, indexes = len(self.catalog.events) + len(self.catalog.aggregates), self.application.indexes
        self.inline_indexes = {each: each.indexes(self.catalog) for each in self.application.projections}
        self.inline = {}
        for projection, own in self.inline_indexes.items():
            for index in own:
                self.inline.setdefault(index.event_types[0], []).append(projection)
        self.committer.indexes = [index.name for index in indexes]
        incomplete = await declare_indexes(self.database, indexes)
        self.tag_indexes = {}
        for cls, fields in self.catalog.events.items():
            for name in {field.tag.name for field in fields}:
                self.tag_indexes.setdefault(name, []).append(tag_index_name(self.catalog, cls))
        self._declared_for = known
        return incomplete

    async def close(self) -> None:
        await self.committer.close()
        await self.loader.close()
