"""What the store needs of a database. PostgreSQL provides it, and so does the test kit's memory."""

from collections.abc import Awaitable
from typing import Protocol
from uuid import UUID

from bus.model.document_fields import Key
from bus.model.document_rows import DocumentRow
from bus.model.indexes import Index
from bus.model.search import Search
from bus.model.unit import UnitOfWork
from bus.postgres.loader import LoadRequest
from bus.postgres.outages import Outage
from bus.postgres.patience import Waits
from bus.postgres.shared_locks import SharedLock
from bus.postgres.transaction import Transaction


class Storage(Protocol):
    has_other_writers: bool
    """Without any, locking a stream needs no transaction."""
    waits: Waits

    def load(self, request: LoadRequest, within: Transaction | None = None) -> Awaitable[LoadRequest]:
        """Answer the request in place, all from one snapshot. Events come a page at a time."""

    async def search(self, wanted: Search, within: Transaction | None) -> list[tuple[DocumentRow, Key]]:
        """The matching documents with their keys in the order: one more than the limit, if there are more."""

    async def begin(self) -> Transaction: ...

    async def share_lock(self, name: str, sender: UUID | None) -> SharedLock | None:
        """A lock in a transaction that others share, if it can be had at once."""

    async def commit(self, unit: UnitOfWork, within: Transaction | SharedLock | None, patience: float | None) -> None:
        """Store all of the unit, or raise why not. An outage is waited out for `patience` seconds, or for ever."""

    async def declare_indexes(self, indexes: list[Index]) -> list[str]:
        """Returns the names of those that miss stored events."""

    async def cancel_scheduled(self, message_id: str, token: int, within: Transaction | None = None) -> bool:
        """`within` is the caller's transaction that the message was written in, if it was."""

    async def explain(self, error: Exception) -> None:
        """If another service or release is behind an unknown event or a taken stream id, make the error name it."""

    async def subscriptions(self, service: str) -> dict[str, bool]:
        """Each broadcast that the service has ever subscribed to, and whether it still does."""

    def outage_behind(self, error: BaseException) -> Outage | None:
        """The outage that explains an error from the user's own SQL, if one does."""
