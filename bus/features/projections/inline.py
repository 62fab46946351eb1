"""Inline projections, which are applied inside the transaction that commits their events."""

from collections.abc import Collection, Sequence
from contextvars import Context
from time import monotonic

from bus.errors import StreamLockedException
from bus.features.projections import queries
from bus.features.projections.apply import apply
from bus.features.projections.declare import Projection
from bus.features.projections.document_queries import TableShelf
from bus.handling.feature import Process
from bus.loops import Backoff
from bus.model.declarations import Lifecycle
from bus.model.document_rows import document_lock
from bus.model.events import StoredEvent
from bus.model.execute import Execute
from bus.model.unit import UnitOfWork
from bus.postgres.callbacks import execute, forbidding_commit, runs_of
from bus.postgres.connections import forget_statements_after
from bus.postgres.loader import incomplete_index
from bus.postgres.outages import Postponed, is_outdated_statement, lost_a_lock
from bus.postgres.tables.indexes import incomplete_among
from bus.postgres.transaction import Transaction
from bus.text.tracebacks import describe

_EVENT_TIME = 0.002
"""A group applies its events one by one. If each takes longer than this, transactions side by side get more done."""
_GROUP_SLACK = 0.25
_APART_IF_SLOW = 10.0


class InlineProjections:
    def __init__(self, process: Process) -> None:
        self._process = process
        self._catalog = process.application.catalog
        self._inline = [each for each in process.application.each(Projection) if each.lifecycle is Lifecycle.INLINE]
        self._slow_until: dict[Projection, float] = {}

    def concerns(self, unit: UnitOfWork) -> bool:
        return bool(self._inline and self._projections_of([unit]))

    def locks(self, unit: UnitOfWork) -> Collection[str]:
        """An event gets its number while its documents are locked, so a rebuild applies them in the same order."""
        return {
            document_lock(builder.kind.name, id)
            for projection in self._inline
            if (builder := projection.documents) and builder.across_streams
            for stored, _ in unit.events
            if stored.type in self._names(projection)
            for id in builder.ids_of(self._process.store, self._catalog.read(stored))
        }

    def shared_as(self, unit: UnitOfWork) -> Collection[str] | None:
        projections = self._projections_of([unit])
        if unit.statements and self._lends_for(unit):
            return None  # A group's statements all run first, so the projection would see those of later commands.
        return [each.title for each in projections] if all(map(self._shares, projections)) else None

    @property
    def may_go_alone(self) -> bool:
        return not all(map(self._shares, self._inline))

    def _lends_for(self, unit: UnitOfWork) -> bool:
        return any(each.takes_connection for each in self._projections_of([unit]))

    def _shares(self, projection: Projection) -> bool:
        return projection.can_share and self._slow_until.get(projection, 0) < monotonic()

    def _projections_of(self, units: Sequence[UnitOfWork]) -> list[Projection]:
        """In the order of their first events."""
        names = dict.fromkeys(event.type for unit in units for event, _ in unit.events)
        return list(dict.fromkeys(each for name in names for each in self._inline if name in self._names(each)))

    def _names(self, projection: Projection) -> list[str]:
        return self._catalog.stored_names(projection.event_classes)

    async def before(self, transaction: Transaction, units: Sequence[UnitOfWork]) -> None:
        projections = self._projections_of(units)
        # Our own transaction is given up and begun again later. A caller's cannot be, so it waits here.
        backoff = Backoff(self._process.database.settings.lock_timeout) if transaction.callers else None
        while held := await queries.lock_against_rebuilds(transaction, [each.title for each in projections]):
            if backoff is None or not await backoff.wait():
                transaction.doing = held[0]
                raise Postponed(f"The inline {held[0]} is being rebuilt, and its events must wait. Try again later.")
        indexes = [index for projection in projections for index in projection.indexes(self._catalog)]
        if incomplete := await incomplete_among(transaction, indexes):
            raise incomplete_index(incomplete[0])

    async def after(self, transaction: Transaction, units: Sequence[UnitOfWork]) -> None:
        lent = [unit for unit in units if transaction.has_lock_wait and self._lends_for(unit)]
        await self._project(transaction, [unit for unit in units if unit not in lent] if lent else units)
        if lent:
            await self._project_in_turn(transaction, lent)

    async def _project_in_turn(self, transaction: Transaction, units: list[UnitOfWork]) -> None:
        """A method with the connection finds what it would alone: no unit half applied, and none's settings."""
        began = monotonic()
        async with forbidding_commit(transaction):
            for unit in units:
                first, *others = {each.schema for each in self._projections_of([unit]) if not each.documents}
                await transaction.reset_settings(None if others else first)
                await self._project(transaction, [unit], has_entered=not others)
        allowed = _GROUP_SLACK + _EVENT_TIME * sum(len(unit.events) for unit in units)
        if transaction.is_shared and monotonic() - began > allowed:
            slow = [each for each in self._projections_of(units) if each.takes_connection]
            self._slow_until |= dict.fromkeys(slow, monotonic() + _APART_IF_SLOW)

    async def _project(
        self, transaction: Transaction, units: Sequence[UnitOfWork], *, has_entered: bool = False
    ) -> None:
        projections = self._projections_of(units)
        for projection in projections:
            transaction.doing, names = projection.title, self._names(projection)
            events = [
                (stored, context)
                for unit in units
                for (stored, _), context in zip(unit.events, unit.contexts, strict=True)
                if stored.type in names
            ]
            if projection.documents:
                read = [(self._catalog.read(stored), len(stored.data)) for stored, _ in events]
                await projection.documents.project(self._process.store, TableShelf(transaction), read)
                continue
            path = None if has_entered else await queries.enter_schema(transaction, projection.schema)
            try:
                await self._apply(transaction, projection, events)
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
            if path is not None and (transaction.callers or projection is not projections[-1]):
                await queries.leave_schema(transaction, path)

    async def _apply(
        self, transaction: Transaction, projection: Projection, events: list[tuple[StoredEvent, Context]]
    ) -> None:
        statements: list[Execute] = []
        for place, (stored, context) in enumerate(events, 1):
            event = self._catalog.read(stored)  # From its JSON, so that it is what a rebuild would see.
            outputs = await apply(self._process.host, projection, event, transaction.connection, context)
            statements += outputs.statements
            # A method that has the connection must find the rows of the events before its own.
            if place == len(events) or projection.takes_connection or not projection.can_share:
                for sql, arguments in runs_of(statements):
                    await execute(transaction, sql, arguments)
                statements = []
