"""The store's Storage, on PostgreSQL."""

from collections.abc import Awaitable
from contextlib import nullcontext
from uuid import UUID

from bus.model.document_fields import Key
from bus.model.document_rows import DocumentRow
from bus.model.indexes import Index
from bus.model.search import Search
from bus.model.unit import UnitOfWork
from bus.postgres.callbacks import WriteCallback
from bus.postgres.committer import CommitListener, Committer
from bus.postgres.database import Database
from bus.postgres.loader import Loader, LoadRequest, Page
from bus.postgres.lock_table import explain_full_lock_table
from bus.postgres.neighbourhood import Neighbourhood
from bus.postgres.outages import Outage, Postponed
from bus.postgres.patience import Patience, Waits
from bus.postgres.shared_locks import SharedLock
from bus.postgres.tables import scheduled, subscribers
from bus.postgres.tables.documents import explain_refused_document, has_unique_values, search
from bus.postgres.tables.indexes import declare_indexes
from bus.postgres.transaction import Transaction, ended_among


class PostgresStorage:
    has_other_writers = True

    def __init__(
        self, database: Database, node: UUID, listener: CommitListener, page: Page, neighbours: Neighbourhood
    ) -> None:
        self._database = database
        self._node = node
        self._loader = Loader(database, page)
        self.waits = Waits(database.takes_writes)
        self._committer = Committer(database, node, listener, self.waits, neighbours.own.sender.stamp)
        self.callbacks = self._committer.callbacks
        self._neighbours = neighbours

    def load(self, request: LoadRequest, within: Transaction | None = None) -> Awaitable[LoadRequest]:
        return self._loader.load(request, within)

    async def search(self, wanted: Search, within: Transaction | None) -> list[tuple[DocumentRow, Key]]:
        return await search(self._database, wanted, within)

    async def begin(self) -> Transaction:
        return await Transaction.begin(self._database, self._node)

    async def share_lock(self, name: str, sender: UUID | None) -> SharedLock | None:
        if any(each.may_go_alone for each in self.callbacks):
            return None
        return await self._committer.locks.take(name, sender)

    async def commit(self, unit: UnitOfWork, within: Transaction | SharedLock | None, patience: float | None) -> None:
        callbacks = [each for each in self.callbacks if each.concerns(unit)]
        if callbacks:
            unit.callback_locks = [name for each in callbacks for name in each.locks(unit)]
        try:
            if isinstance(within, Transaction):
                may_fail = callbacks or has_unique_values(unit)
                async with within.all_or_nothing() if may_fail and within.callers else nullcontext():
                    await self._commit_within(within, unit, callbacks, patience)
            elif callbacks:
                kinds = [each.shared_as(unit) for each in callbacks]
                if None in kinds:
                    if within is not None:
                        within.give_up()
                    unit.took_transaction = True
                    await self._commit_alone(unit, callbacks, patience)
                else:
                    names = [name for own in kinds for name in own or ()]
                    await self._committer.commit(unit, patience, callbacks, names, within)
            elif not unit.empty:
                await self._committer.commit(unit, patience, lock=within)
        except Exception as error:
            explain_full_lock_table(error)
            explain_refused_document(error, unit)
            raise

    async def _commit_alone(self, unit: UnitOfWork, callbacks: list[WriteCallback], patience: float | None) -> None:
        """It holds no connection while it waits, since other handlers need them meanwhile."""
        outages: Patience | None = None
        try:
            while True:
                transaction = None
                try:
                    transaction = await self.begin()
                    try:
                        return await self._commit_within(transaction, unit, callbacks, patience)
                    finally:
                        await transaction.rollback()
                except Exception as error:
                    if not isinstance(outage := self.outage_behind(error) or error, Outage | Postponed):
                        raise
                    outages = outages or Patience(self.waits, patience)
                    if not await outages.wait(outage, in_transaction=transaction is not None):
                        raise outage from None
        finally:
            if outages is not None:
                outages.end()

    async def _commit_within(
        self, transaction: Transaction, unit: UnitOfWork, callbacks: list[WriteCallback], patience: float | None
    ) -> None:
        async def after() -> None:
            for callback in callbacks:
                await callback.after(transaction, [unit])

        for callback in callbacks:
            await callback.before(transaction, [unit])
        await self._committer.commit_within(transaction, unit, patience, after if callbacks else None)

    async def declare_indexes(self, indexes: list[Index]) -> list[str]:
        self._committer.indexes = [index.name for index in indexes]
        return await declare_indexes(self._database, indexes)

    async def cancel_scheduled(self, message_id: str, token: int, within: Transaction | None = None) -> bool:
        # Until the caller commits, only that transaction sees the row. Afterwards its connection may be another's.
        if within is not None and within.written_as and not await ended_among(self._database, [within.written_as]):
            return await scheduled.cancel(within, message_id, token)
        return await scheduled.cancel(self._database, message_id, token)

    async def explain(self, error: Exception) -> None:
        await self._neighbours.explain(error)

    async def subscriptions(self, service: str) -> dict[str, bool]:
        return await subscribers.of_service(self._database, service)

    def outage_behind(self, error: BaseException) -> Outage | None:
        return self._database.outage_behind(error)

    async def close(self) -> None:
        await self._committer.close()
        await self._loader.close()
