"""The documents that a scenario is given, and those that its message leaves."""

from collections.abc import Iterable
from typing import Any

from bus.codec.clone import clone
from bus.model.catalog import Catalog
from bus.model.document_rows import DocumentWrite
from bus.model.unit import UnitOfWork
from bus.store.changes import Changes
from bus.store.commit import save
from bus.store.documents import write_document
from bus.store.store import Store
from bus.testing.memory_documents import Documents
from bus.testing.memory_storage import MemoryStorage


async def give_documents(store: Store, storage: MemoryStorage, documents: Iterable[object]) -> None:
    """Each keeps its revision, if it has one."""
    changes, revisions = Changes(store), {}
    for document in documents:
        kind = store.catalog.document(type(document))
        id = getattr(document, kind.id_field or "id")
        write_document(changes, "insert", kind, id, clone(document))
        revisions[kind.name, kind.stored_id(id)] = kind.revision_of(document) or 1
    if revisions:
        await save(changes)
    for key, revision in revisions.items():
        storage.documents[key].revision = revision


def written_in(units: list[UnitOfWork], past: Documents, catalog: Catalog) -> tuple[list[Any], list[Any]]:
    """The documents that were saved, and the last states of those that were deleted. Not a saga's or a projection's."""
    saved: list[Any] = []
    deleted: list[Any] = []
    states = {key: (row.revision, row.body) for key, row in past.items()}
    for write in (each for unit in units for each in unit.writes.values() if isinstance(each, DocumentWrite)):
        before = states.get((write.type, write.id), (0, None))
        after = states[write.type, write.id] = write.revision, write.body
        revision, body = before if write.body is None else after
        if (kind := catalog.document_named(write.type)) and not kind.keeper and body is not None:
            (deleted if write.body is None else saved).append(kind.read(write.id, revision, body))
    return saved, deleted
