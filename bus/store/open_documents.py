"""The documents that one unit of work has read or means to write."""

import secrets
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, NamedTuple

from msgspec import Raw
from msgspec.structs import replace

from bus.codec.size import LARGE
from bus.codec.strict import encode
from bus.errors import BusException, InvalidMessageException
from bus.model.document_rows import PROJECTED, DocumentRow, DocumentWrite, document_conflict
from bus.model.documents import DocumentType
from bus.model.search import Search
from bus.model.unknown_members import Unknown, unknown_in
from bus.postgres.document_sql import index_name
from bus.telemetry.logs import warn

Action = Literal["save", "insert", "delete"]


class Head(NamedTuple):
    """What a write needs of the stored document that it replaces."""

    revision: int = 0
    stamp: int | None = None
    completed_at: datetime | None = None
    unknown: Unknown | None = None
    unique: dict[str, str] | None = None
    """None if it has not been decoded."""
    is_projected: bool = False

    @classmethod
    def of(cls, row: DocumentRow, unknown: Unknown | None, unique: dict[str, str] | None = None) -> "Head":
        return cls(row.revision, row.stamp, row.completed_at, unknown, unique, row.notes == PROJECTED)


class Reading(NamedTuple):
    head: Head
    instance: Any


class Unsaved(NamedTuple):
    instance: Any
    members: dict[str, Raw] | None
    """None for a delete."""
    claimed: int
    """The revision that the instance had when it was handed in."""
    keep: float | None
    notes: str | None
    unique: dict[str, str] | None = None


def unique_values(kind: DocumentType, instance: object) -> dict[str, str]:
    """See DocumentWrite."""
    values = {}
    for index in kind.indexes:
        if index.unique:
            [unique] = index.fields
            key = unique.key(getattr(instance, unique.name))
            values[index_name(index)] = "" if key == unique.none else unique.claim(key)
    return values


def _sketch(instance: object) -> bytes:
    try:
        return encode(instance)
    except InvalidMessageException:  # It is not being stored, so that is no failure.
        return b""


@dataclass(eq=False)
class OpenDocument:
    kind: DocumentType
    id: str
    readings: list[Reading] = field(default_factory=list)
    """One for each stored state that the user's code has been given, oldest first."""
    base: Head | None = None
    """What the commit checks. Staging loads it if nothing has told."""
    is_blind: bool = False
    """Whether its write rests on nothing that was read, and so may go on top of whatever is stored."""
    claims: set[int] = field(default_factory=set)
    """The revisions that the instances to be written say they have. Each must be the stored one."""
    parameters: int = 0
    """How many of the handler's parameters were given it."""
    as_given: bytes | None = None
    """Its JSON when they were."""
    unsaved: Unsaved | None = None
    staged: DocumentWrite | None = None

    @property
    def current(self) -> Any:
        if self.unsaved is not None:
            return None if self.unsaved.members is None else self.unsaved.instance
        return self.readings[-1].instance

    def take(self, row: DocumentRow) -> Any:
        """One stored state is one object, so that two names for a document cannot undo each other's changes."""
        last = self.readings[-1].head if self.readings else None
        if self.unsaved is None and (last is None or last[:2] != (row.revision, row.stamp)):
            reading = Reading(Head(), None)
            if row.body is not None:
                instance = self.kind.read(row.id, row.revision, row.body)
                unknown = unknown_in(self.kind.cls, instance, row.body, warn)
                reading = Reading(Head.of(row, unknown, unique_values(self.kind, instance)), instance)
            self.readings.append(reading)
        return self.current

    def give_to_parameter(self, row: DocumentRow) -> None:
        self.parameters += 1
        if row.body is not None and len(row.body) <= LARGE and not self.kind.keeper:
            self.as_given = _sketch(self.current)

    @property
    def has_unsaved_edits(self) -> bool:
        return (
            self.unsaved is None and self.as_given is not None and self.as_given != _sketch(self.readings[0].instance)
        )

    def change(self, action: Action, unsaved: Unsaved, earlier: Head | None) -> None:
        """`earlier` is what the session knew of it before its last save."""
        before, instance = self.unsaved, unsaved.instance
        if before is None:
            if action == "insert" or (earlier and unsaved.claimed not in (0, earlier.revision)):
                earlier = None
            self.base, self.claims = self._read_as(instance, unsaved.claimed) or earlier, set()
            self.is_blind = self.base is None and action != "insert" and not unsaved.claimed
        elif self.parameters > 1 and before.instance is not instance:
            raise BusException(
                f"Two parameters are the same {self.kind.name} {self.id!r}, and one copy of it would overwrite "
                "another. Refuse a message that names it twice, or change it in place."
            )
        if action == "insert":
            stored = self.base.revision if self.base else 0
            if before.members is not None if before else stored:
                raise self._hopeless(0, stored or 1)
            self.base = self.base if before else Head()
        elif unsaved.claimed and not (before and before.instance is instance):
            if self.base is not None:
                self._require({unsaved.claimed}, self.base)
            self.claims.add(unsaved.claimed)
        if self.base and self.base.unknown and unsaved.members is not None:
            unsaved = unsaved._replace(members=self.base.unknown.restore(instance, unsaved.members))
        self.unsaved = unsaved

    def _read_as(self, instance: object, claimed: int) -> Head | None:
        """The state that an instance came from. If nothing tells, the oldest, which errs towards a conflict."""
        same = [each for each in self.readings if each.instance is instance]
        same = same or [each for each in self.readings if claimed and each.head.revision == claimed]
        return next((each.head for each in same or self.readings), None)

    def rest_on(self, row: DocumentRow) -> None:
        """For a write of what this unit has not read."""
        kind, unsaved, stored = self.kind, self.unsaved, None
        self._require(self.claims, head := Head.of(row, None))
        if not self.is_blind and row.body is not None and unsaved and unsaved.members is not None:
            with suppress(InvalidMessageException):  # This save may be what mends it.
                stored = kind.read(row.id, row.revision, row.body)
            if unknown := unknown_in(kind.cls, stored, row.body, warn):
                # The instance may have been changed since it was handed in.
                as_saved = kind.read(row.id, row.revision, kind.body(unsaved.members, row.revision))
                self.unsaved = unsaved._replace(members=unknown.restore(as_saved, unsaved.members))
                head = head._replace(unknown=unknown)
        self.base = head

    def _require(self, claims: set[int], head: Head) -> None:
        if stale := claims - {head.revision}:
            raise self._hopeless(min(stale), head.revision)

    def _hopeless(self, expected: int, actual: int) -> Exception:
        error = document_conflict(self.kind.name, self.id, expected, actual)
        error._hopeless = True  # Another attempt would ask for the same.
        return error

    def stage(self) -> DocumentWrite:
        """The instance gets its new revision now, so that a response which holds it is up to date."""
        kind, base, unsaved = self.kind, self.base, self.unsaved
        assert base is not None and unsaved is not None
        body, revision = None, base.revision + 1
        if unsaved.members is not None:
            body = kind.body(unsaved.members, revision)
            kind.set_revision(unsaved.instance, revision)
        stamp = secrets.randbits(62)
        self.staged = DocumentWrite(
            kind.name, self.id, base.revision, base.stamp, revision, stamp, body, unsaved.keep, unsaved.notes
        )
        if (unique := unsaved.unique or {}) or base.unique:
            freed = [value for name, value in (base.unique or {}).items() if value != unique.get(name)]
            self.staged = replace(self.staged, unique_values=unique, freed_values=freed, moves=unique != base.unique)
        if base.is_projected:  # Its class is a projection no longer. Only a row that is inserted anew loses that note.
            self.staged = replace(self.staged, moves=True)
        return self.staged


class OpenDocuments:
    def __init__(self) -> None:
        self.opened: dict[tuple[str, str], OpenDocument] = {}
        self.earlier: dict[tuple[str, str], Head] = {}
        """What a session knew before its last `save_changes`. The user's code may still hold those instances."""
        self.is_committed = False
        self.has_searched = False
        self.sought: set[str] = set()
        """The unique values that a search has found free."""

    def open(self, kind: DocumentType, id: str) -> OpenDocument:
        if (found := self.opened.get((kind.name, id))) is None:
            found = self.opened[kind.name, id] = OpenDocument(kind, id)
        return found

    def take_found(self, search: Search, rows: list[DocumentRow]) -> list[Any]:
        items = [self.open(search.kind, row.id).take(row) for row in rows]
        items = [item for item in items if item is not None]
        self.has_searched = True
        for searched, keys in search.among.items():
            if searched.indexed and searched.indexed.unique and len(search.among) + len(search.between) == 1:
                taken = {searched.key(getattr(item, searched.name)) for item in items}
                self.sought.update(searched.claim(key) for key in keys if key not in taken)
        return items

    def changed(self) -> Iterator[OpenDocument]:
        return (each for each in self.opened.values() if each.unsaved is not None)

    @property
    def has_read(self) -> bool:
        return self.has_searched or any(each.readings for each in self.opened.values())

    def discard(self) -> None:
        for each in self.opened.values():
            each.unsaved = each.base = None

    def end(self) -> None:
        """After a failure the instances get their revisions back, or a later save could pass for a rival's heir."""
        for key, each in self.opened.items():
            if each.staged and each.base and self.is_committed:
                if each.staged.body is None:
                    self.earlier[key] = Head()
                else:
                    now = each.staged
                    self.earlier[key] = each.base._replace(
                        revision=now.revision, stamp=now.stamp, unique=now.unique_values, is_projected=False
                    )
                continue
            if each.staged and each.unsaved:
                each.kind.set_revision(each.unsaved.instance, each.unsaved.claimed)
            if each.readings:
                self.earlier[key] = each.readings[0].head
