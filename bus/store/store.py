"""What every unit of work in a process shares: the storage of one schema, and its cache."""

from collections.abc import Callable

from bus.config.settings import Config
from bus.model.aggregates import AggregateType
from bus.model.catalog import Catalog
from bus.model.document_rows import DocumentRow
from bus.model.documents import DocumentType
from bus.model.identity import checked, id_text
from bus.model.indexes import Index
from bus.store.aggregates import Aggregates
from bus.store.cache import Cache, StreamRef
from bus.store.router import Router
from bus.store.storage import Storage
from bus.threads import Aside


class Store:
    def __init__(
        self, config: Config, catalog: Catalog, router: Router, storage: Storage, indexes: Callable[[], list[Index]]
    ) -> None:
        self.config = config
        self.limits = config.limits
        self.catalog = catalog
        self.router = router
        self.storage = storage
        self.aggregates = Aggregates(storage, catalog, Cache(config.service.cache_size, config.limits.memory))
        self.aside = Aside()
        self._indexes = indexes
        self._declared_for = 0

    def ref(self, aggregate: AggregateType | None, id: object, *, by_key: bool = False) -> StreamRef:
        """Raises InvalidMessageException for an id that cannot be stored."""
        text = aggregate.stream_id(id) if aggregate and not by_key else id_text(id)
        if aggregate and by_key and type(id) is not aggregate.key_type:
            text = aggregate.spelling_of(text, as_key=True)
        what = "natural key" if by_key else "stream id"
        return StreamRef(aggregate, checked(text, what, self.limits.id_length), by_key)

    def document_row(self, kind: DocumentType, id: object) -> DocumentRow:
        """An empty row for a load to fill in. Raises InvalidMessageException for an id that cannot be stored."""
        text = checked(kind.stored_id(id), "document id", self.limits.id_length)
        return DocumentRow(kind.name, text, built_from=kind.built_from)

    @property
    def indexes_are_declared(self) -> bool:
        """False once a class that discovery did not see has been used."""
        return self._declared_for == len(self.catalog.events) + len(self.catalog.aggregates)

    async def declare_indexes(self) -> list[str]:
        """Returns the names of those that are incomplete."""
        known = len(self.catalog.events) + len(self.catalog.aggregates)
        incomplete = await self.storage.declare_indexes(self._indexes())
        self._declared_for = known
        return incomplete
