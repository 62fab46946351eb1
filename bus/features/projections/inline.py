"""Committing a unit together with the inline projections of its events."""

from functools import partial

from bus.errors import StreamLockedException, UnavailableException
from bus.features.projections.apply import apply
from bus.features.projections.declare import Projection
from bus.model.unit import UnitOfWork
from bus.postgres.database import Patience
from bus.postgres.event_log import lost_a_lock
from bus.postgres.loader import incomplete_index
from bus.postgres.outages import Outage
from bus.postgres.transaction import Transaction
from bus.store.store import Store
from bus.text.tracebacks import describe


class Rebuilding(UnavailableException):
    """Like an outage, it passes, and is no fault of the message."""


def projections_of(store: Store, unit: UnitOfWork) -> list[Projection]:
    if not store.inline:
        return []
    return list(dict.fromkeys(p for event, _ in unit.events for p in store.inline.get(event.type, ())))


async def commit_projected(
    store: Store, transaction: Transaction | None, unit: UnitOfWork, patience: float | None
) -> None:
    if transaction is None:
        await _commit_alone(store, unit, patience)
    elif not transaction.callers:
        await _commit(store, transaction, unit, patience, None)
    elif transaction.connection.is_in_transaction():
        # The caller may catch a projection's error and commit, which must not store the events without it.
        await transaction.fetch("begin_inline")
        try:
            await _commit(store, transaction, unit, patience, store.database.settings.lock_timeout)
        except BaseException:
            if not transaction.connection.is_closed():
                await transaction.fetch("undo_inline")
                await transaction.fetch("end_inline")
            raise
        await transaction.fetch("end_inline")
    else:
        async with transaction.connection.transaction(isolation="read_committed"):
            await _commit(store, transaction, unit, patience, store.database.settings.lock_timeout)


async def _commit_alone(store: Store, unit: UnitOfWork, patience: float | None) -> None:
    """It waits for a rebuild without a connection, which other handlers need meanwhile."""
    waiting = Patience(patience)
    while True:
        try:
            transaction = await Transaction.begin(store.database, store.node)
            try:
                await _commit(store, transaction, unit, patience, None)
                return
            finally:
                await transaction.rollback()
        except (Outage, Rebuilding):
            if not await waiting.pause():
                raise


async def _commit(
    store: Store, transaction: Transaction, unit: UnitOfWork, patience: float | None, wait: float | None
) -> None:
    projections = projections_of(store, unit)
    titles, waiting = [projection.title for projection in projections], Patience(wait)
    while held := await transaction.fetch("share_projections", store.database.settings.schema, titles):
        if wait is None or not await waiting.pause():
            raise Rebuilding(f"The inline {held[0][0]} is being rebuilt, and its events must wait. Try again later.")
    names = [index.name for projection in projections for index in store.inline_indexes[projection]]
    if incomplete := await transaction.fetch("incomplete_among", names):
        raise incomplete_index(incomplete[0][0])
    then = partial(_project, store, transaction, unit, projections)
    await store.committer.commit_within(transaction, unit, patience, then)


async def _project(store: Store, transaction: Transaction, unit: UnitOfWork, projections: list[Projection]) -> None:
    for projection in projections:
        [(path, _)] = await transaction.fetch("enter_schema", projection.schema)
        for stored, _ in unit.events:
            if projection in store.inline.get(stored.type, ()):
                try:
                    # Read back from its JSON, so that it is what a rebuild would see.
                    await apply(store, projection, store.catalog.read(stored), transaction.connection)
                except Exception as error:
                    if not lost_a_lock(error):
                        raise
                    raise StreamLockedException(
                        f"Another transaction holds rows of the {projection.title} ({describe(error)}). Try again."
                    ) from None
        if transaction.callers or projection is not projections[-1]:
            await transaction.fetch("leave_schema", path)
