"""`session.documents`, and the reads and writes behind it."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import msgspec

from bus.errors import BusException
from bus.model.document_rows import DocumentRow
from bus.model.documents import DocumentType
from bus.model.search import Page, search_for
from bus.model.unit import UnitOfWork
from bus.postgres.loader import LoadRequest
from bus.store.changes import Changes
from bus.store.open_documents import Action, Unsaved, unique_values
from bus.telemetry.logs import warn

T = TypeVar("T")


class DocumentStore:
    """Writes are buffered, and commit with the session's events and messages."""

    def __init__(self, changes: Callable[[], Changes]) -> None:
        self._changes = changes

    async def load(self, document: type[T], id: object) -> T | None:
        """The latest state, or what this session has saved and not yet committed."""
        changes = self._changes()
        kind = changes.store.catalog.document(document)
        row = changes.store.document_row(kind, id)
        await _declare_sources(changes, kind)
        await changes.store.storage.load(LoadRequest(documents=[row]), changes.transaction)
        if changes is not self._changes():  # Another task has saved the session meanwhile.
            return await self.load(document, id)
        return cast("T | None", await take_document(changes, kind, row))

    async def find(
        self,
        document: type[T],
        where: Mapping[str, object] | None = None,
        *,
        order_by: str | None = None,
        limit: int = 50,
        after: str | None = None,
    ) -> Page[T]:
        """A page of the committed documents that match. Each value in `where` is a value, a list of them or a Range.

        `order_by` names a field, with `-` before it for descending order. `after` is the last page's `next`.
        """
        changes = self._changes()
        kind = changes.store.catalog.document(document)
        search = search_for(kind, where or {}, order_by, limit, after)
        if kind.built_from:  # A projection that has missed events refuses this load.
            await _declare_sources(changes, kind)
            await changes.store.storage.load(LoadRequest(indexes=kind.built_from), changes.transaction)
        found = await changes.store.storage.search(search, changes.transaction)
        if changes is not self._changes():
            return await self.find(document, where, order_by=order_by, limit=limit, after=after)
        rows = [row for row, _ in found[:limit]]
        size = sum(len(row.body or "") for row in rows)
        items = await changes.store.aside.if_large(size, changes.documents.take_found, search, rows)
        return Page(items, search.cursor(found[limit - 1][1], rows[-1].id) if len(found) > limit else None)

    def save(self, document: object) -> None:
        """Store it, new or not. The commit is refused if it has changed since it was read."""
        change_document(self._changes(), "save", document)

    def insert(self, document: object) -> None:
        """The commit raises ConcurrencyException if its id is taken."""
        change_document(self._changes(), "insert", document)

    def delete(self, document: object) -> None:
        """The commit is refused if it has changed since it was read."""
        change_document(self._changes(), "delete", document)


async def _declare_sources(changes: Changes, kind: DocumentType) -> None:
    """An inline projection counts as incomplete until some process has declared it, which may fall to a reader."""
    if kind.built_from and not changes.store.indexes_are_declared:
        await changes.store.declare_indexes()


async def take_document(changes: Changes, kind: DocumentType, row: DocumentRow) -> Any:
    """The instance for a loaded row, or None. A later write of it is checked against that row."""
    return await changes.store.aside.if_large(len(row.body or ""), changes.documents.open(kind, row.id).take, row)


def change_document(changes: Changes, action: Action, instance: object) -> None:
    """A write that the user's code asks for."""
    if isinstance(instance, type) or instance is None:
        raise BusException(f"There is no document to {action}: got {instance!r}. Give it the instance.")
    kind = changes.store.catalog.document(type(instance))
    if kind.keeper or kind.id_field is None:
        raise BusException(f"{kind.name} is written only by {kind.keeper or 'the bus'}. Send a message to change it.")
    write_document(changes, action, kind, getattr(instance, kind.id_field), instance)


def write_document(
    changes: Changes,
    action: Action,
    kind: DocumentType,
    id: object,
    instance: object,
    *,
    keep: float | None = None,
    notes: str | None = None,
) -> None:
    """Encodes now, so that an error points at the caller. For `keep` and `notes`, see DocumentWrite."""
    changes.require_open()
    text, members = changes.store.document_row(kind, id).id, None
    if action != "delete":
        members = kind.write(instance, warn)
        changes.store.router.check_size(kind.name, msgspec.json.encode(members))
        for field in kind.indexed:
            field.indexed_key(instance)
    changes.require_open()  # Again, since a large one is encoded in a thread while the unit goes on.
    documents = changes.documents
    unsaved = Unsaved(instance, members, 0 if action == "insert" else kind.revision_of(instance), keep, notes)
    unsaved = unsaved._replace(unique=unique_values(kind, instance) if members else {})
    documents.open(kind, text).change(action, unsaved, documents.earlier.get((kind.name, text)))


async def load_bases(changes: Changes) -> None:
    """Find what is stored under each document that is to be written and has not been read."""
    changed = changes.documents.changed()
    if unread := {each: DocumentRow(each.kind.name, each.id) for each in changed if each.base is None}:
        await changes.store.storage.load(LoadRequest(documents=list(unread.values())), changes.transaction)
        for each, row in unread.items():
            each.rest_on(row)


async def stage_documents(changes: Changes, unit: UnitOfWork) -> None:
    await load_bases(changes)
    for each in changes.documents.changed():
        unit.add(each.stage())
