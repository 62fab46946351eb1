"""Projections into documents: which documents an event goes to, and what it makes of them."""

from collections.abc import Callable, Iterable, Sequence, Set
from typing import Any, Protocol

from bus.codec.annotations import location, name_of
from bus.errors import BusException, ConfigurationException, InvalidMessageException
from bus.model.aggregates import AggregateType
from bus.model.document_rows import DocumentRow
from bus.model.documents import DocumentType
from bus.model.events import Event
from bus.model.methods import read_methods
from bus.model.unknown_members import unknown_in
from bus.store.pages import Pace
from bus.store.store import Store
from bus.telemetry.logs import warn

_AT_ONCE = 200


class Shelf(Protocol):
    """Where the documents are kept. Whoever uses one has seen to it that nobody else changes them meanwhile."""

    async def fill(self, rows: Sequence[DocumentRow]) -> None: ...

    async def store(self, rows: Sequence[DocumentRow]) -> None: ...


class DocumentBuilder:
    def __init__(self, kind: DocumentType) -> None:
        cls, mistakes = kind.cls, list[str]()
        self.kind = kind
        self._identities = read_methods(cls, "identity", mistakes)
        self.across_streams = bool(self._identities or self._identities.fallback)
        self._state = AggregateType(cls, across_streams=self.across_streams)
        self.event_classes: list[type] = [*{**self._state.creators, **self._state.appliers}]
        if self.across_streams and not self._identities.fallback and not mistakes:
            mistakes += [
                f"{location(cls)} takes {name_of(event)}, but its `identity` does not, so no document would get it. "
                "Add it to that annotation; for the stream's id, take Event[T]."
                for event in self.event_classes
                if not self._identities.find(event)
            ]
        mistakes += [
            f"{location(cls)} is a projection, so `{field.name}` cannot be unique: stored events cannot be refused. "
            "Write Indexed(), and give the aggregate a NaturalKey."
            for field in kind.indexed
            if field.indexed and field.indexed.unique
        ]
        if mistakes:
            raise ConfigurationException(mistakes)

    def ids_of(self, store: Store, event: Event[Any]) -> list[str]:
        kind = type(event.data)
        if not self._state.takes(kind):
            return []
        if method := self._identities.find(kind) or self._identities.fallback:
            found = method.call(method.argument(event))
            given = found if type(found) in (list, tuple) or isinstance(found, Set) else [found]
            return list(dict.fromkeys(store.document_row(self.kind, id).id for id in given if id is not None))
        try:
            return [store.document_row(self.kind, event.stream_id).id]
        except InvalidMessageException:
            if self._state.can_start_from(kind):
                raise
            return []  # Some other kind of stream, which has this class of event too.

    async def project(
        self,
        store: Store,
        shelf: Shelf,
        events: Iterable[tuple[Event[Any], int]],
        at: Callable[[int | None], None] = lambda _: None,
    ) -> None:
        """Each event comes with its size. `at` is told the place of the one in hand, or None if no one is to blame."""
        by_id: dict[str, list[tuple[int, Event[Any]]]] = {}
        size, pace = 0, Pace()
        for place, (event, its_size) in enumerate(events):
            at(place)
            size = max(size, its_size)
            for id in self.ids_of(store, event):
                by_id.setdefault(id, []).append((place, event))
        ids = list(by_id)
        for start in range(0, len(ids), _AT_ONCE):
            at(None)
            await shelf.fill(rows := [DocumentRow(self.kind.name, id) for id in ids[start : start + _AT_ONCE]])
            for row in rows:
                await store.aside.if_large(size + len(row.body or ""), self._evolve, store, row, by_id[row.id], at)
                if pace.is_due():
                    await pace.rest()
            at(None)
            await shelf.store([row for row in rows if row.body is not None])

    def _evolve(
        self, store: Store, row: DocumentRow, events: list[tuple[int, Event[Any]]], at: Callable[[int], None]
    ) -> None:
        kind = self.kind
        at(events[0][0])
        state = None if row.body is None else kind.read(row.id, row.revision, row.body)
        unknown = unknown_in(kind.cls, state, row.body, warn) if row.body else None
        for place, event in events:
            at(place)
            if state is None and not self._state.can_start_from(type(event.data)):
                if not self.across_streams:
                    continue  # Until a stream has had an event that starts a document, it is not one of ours.
                raise BusException(
                    f"{kind.name} {row.id!r} does not exist, and cannot start from {type(event.data).__name__}. "
                    "Streams come in any order, so add a `create` for it, or give each field a default."
                )
            state = self._state.evolve(state, event, stream_id=row.id)
            row.revision += 1  # For each event, so that it does not depend on which of them commit together.
        if state is not None:
            for field in kind.indexed:
                field.indexed_key(state)
            members = kind.write(state, warn)
            row.body = kind.body(unknown.restore(state, members) if unknown else members, row.revision)
            store.router.check_size(kind.name, row.body.encode())
