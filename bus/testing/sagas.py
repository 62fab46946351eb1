"""The sagas of a scenario: those in its past, and what the message made of them."""

import secrets
from typing import Any, NamedTuple

import msgspec

from bus.features.sagas.rows import Notes, SagaStep
from bus.model.catalog import Catalog
from bus.model.declarations import noted
from bus.model.document_rows import DocumentWrite
from bus.model.documents import DocumentType
from bus.model.unit import UnitOfWork
from bus.store.changes import Changes
from bus.store.commit import save
from bus.store.documents import write_document
from bus.store.store import Store
from bus.testing.outcome import Outcome


class GivenSaga(NamedTuple):
    kind: DocumentType
    id: str
    state: Any
    completed: bool

    @classmethod
    def of(cls, catalog: Catalog, state: object, id: object, completed: bool) -> "GivenSaga":
        if not noted(type(state), "saga"):
            raise TypeError(f"given_saga() takes an instance of a @saga class, not a {type(state).__name__}.")
        kind = catalog.document(type(state))
        if id is None and kind.id_field is None:
            raise TypeError(f'{kind.name} has no field for its id. Give it one, as in given_saga(state, id="o-1").')
        id = getattr(state, kind.id_field or "") if id is None else id
        # A copy, since the test may change its own afterwards.
        state = kind.read("", 0, kind.body(kind.write(state, lambda _: None), 0))
        return cls(kind, kind.stored_id(id), state, completed)

    async def store_in(self, store: Store) -> None:
        changes, notes = Changes(store), msgspec.json.encode(Notes(secrets.token_hex(12))).decode()
        keep = store.config.service.deduplication_window if self.completed else None
        write_document(changes, "insert", self.kind, self.id, self.state, keep=keep, notes=notes)
        await save(changes)


def note_sagas(outcome: Outcome, unit: UnitOfWork, catalog: Catalog) -> None:
    for write in unit.writes.values():
        if isinstance(write, SagaStep):
            outcome.completed |= write.outcome == "completed"
        elif isinstance(write, DocumentWrite) and write.notes and write.body:
            kind = catalog.document_named(write.type)
            assert kind is not None
            outcome.sagas.append(kind.read(write.id, write.revision, write.body))
