"""Inline projections, which are applied inside the transaction that commits their events."""

from bus.errors import StreamLockedException
from bus.features.projections import queries
from bus.features.projections.apply import apply
from bus.features.projections.declare import Projection
from bus.handling.feature import Process
from bus.loops import Backoff
from bus.model.declarations import Lifecycle
from bus.model.events import StoredEvent
from bus.model.unit import UnitOfWork
from bus.postgres.connections import forget_statements_after
from bus.postgres.loader import incomplete_index
from bus.postgres.outages import Postponed, is_outdated_statement, lost_a_lock
from bus.postgres.tables.indexes import incomplete_among
from bus.postgres.transaction import Transaction
from bus.text.tracebacks import describe


class InlineProjections:
    def __init__(self, process: Process) -> None:
        self._process = process
        self._catalog = process.application.catalog
        self._inline = [each for each in process.application.each(Projection) if each.lifecycle is Lifecycle.INLINE]

    def _takes(self, projection: Projection, event: StoredEvent) -> bool:
        return event.type in self._catalog.stored_names(projection.event_classes)

    def concerns(self, unit: UnitOfWork) -> bool:
        return bool(self._inline and self._projections_of(unit))

    def _projections_of(self, unit: UnitOfWork) -> list[Projection]:
        taking = (each for event, _ in unit.events for each in self._inline if self._takes(each, event))
        return list(dict.fromkeys(taking))

    async def before(self, transaction: Transaction, unit: UnitOfWork) -> None:
        projections = self._projections_of(unit)
        # Our own transaction is given up and begun again later. A caller's cannot be, so it waits here.
        backoff = Backoff(self._process.database.settings.lock_timeout) if transaction.callers else None
        while held := await queries.lock_against_rebuilds(transaction, [each.title for each in projections]):
            if backoff is None or not await backoff.wait():
                raise Postponed(f"The inline {held[0]} is being rebuilt, and its events must wait. Try again later.")
        indexes = [index for projection in projections for index in projection.indexes(self._catalog)]
        if incomplete := await incomplete_among(transaction, indexes):
            raise incomplete_index(incomplete[0])

    async def after(self, transaction: Transaction, unit: UnitOfWork) -> None:
        projections = self._projections_of(unit)
        for projection in projections:
            path = await queries.enter_schema(transaction, projection.schema)
            for (stored, _), context in zip(unit.events, unit.contexts, strict=True):
                if not self._takes(projection, stored):
                    continue
                event = self._catalog.read(stored)  # From its JSON, so that it is what a rebuild would see.
                try:
                    await apply(self._process.host, projection, event, transaction.connection, context)
                except Exception as error:
                    if is_outdated_statement(error):
                        raise Postponed(
                            f"A table of the {projection.title} has just been altered, which outdated a prepared "
                            "statement. None of the events were stored. Try again."
                        ) from None
                    await forget_statements_after(error, transaction.connection)
                    if not lost_a_lock(error):
                        raise
                    raise StreamLockedException(
                        f"Another transaction holds rows of the {projection.title} ({describe(error)}). Try again."
                    ) from None
            if transaction.callers or projection is not projections[-1]:
                await queries.leave_schema(transaction, path)
