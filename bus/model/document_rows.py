"""Documents as a load reads them and as a commit writes them."""

from collections.abc import Hashable, Sequence
from datetime import datetime

import msgspec
from msgspec import Struct

from bus.errors import ConcurrencyException, ConfigurationException, DuplicateNaturalKeyException
from bus.model.unit import Write

PROJECTED = "projected"
"""The `notes` of a document that a projection has built, and so may replace."""


class DocumentRow(Struct, eq=False):
    """A load is given the type and the id, and fills in the rest. Revision 0 means that there is no such document."""

    type: str
    id: str
    revision: int = 0
    stamp: int | None = None
    """Random, and new with each write. After a delete or a lost commit, the same revision can hold another state."""
    body: str | None = None
    completed_at: datetime | None = None
    notes: str | None = None
    built_from: Sequence[str] = ()
    """The load is refused unless these indexes are complete."""


class DocumentWrite(Write, frozen=True):
    """Refuses the unit unless the document is at revision `expected` with that stamp."""

    kind = "document"
    ends_batch = True

    type: str
    id: str
    expected: int
    expected_stamp: int | None
    revision: int
    stamp: int
    body: str | None
    """None deletes it."""
    keep: float | None = None
    """Marks it completed, and has it deleted this many seconds later. Later writes leave both as they are."""
    notes: str | None = None
    """What its keeper stores beside the state. Give the same with every write."""
    unique_values: dict[str, str] = {}
    """By the name of its index, which must exist, each unique value that it has. Empty for None."""
    freed_values: list[str] = []
    moves: bool = False
    """Whether its row is deleted and inserted again, as it must be if it may give up a unique value."""

    def identity(self) -> Hashable:
        return self.type, self.id

    def locks(self) -> list[str]:
        # The values too, or an open transaction that has written one would stall a whole group in the index.
        values = filter(None, (*self.unique_values.values(), *self.freed_values))
        return [document_lock(self.type, self.id), *(f"unique:{value}" for value in values)]

    def size(self) -> int:
        return len(self.body or "")

    @classmethod
    def refusal(cls, subject: str) -> Exception:
        match msgspec.json.decode(subject):
            case [name, id, expected, actual]:
                return document_conflict(name, id, expected, actual)
            case found:
                return ConfigurationException(
                    f"{found[0]} has a unique field, but its index {found[1]} is missing or unfinished, so a "
                    "duplicate would go unnoticed. Run `bus migrate`, with the class under service.handlers."
                )


class DocumentGuard(Write, frozen=True):
    """The check of a DocumentWrite, for a document that the unit does not write."""

    kind = "document_guard"

    type: str
    id: str
    expected: int
    expected_stamp: int | None

    def locks(self) -> list[str]:
        return [document_lock(self.type, self.id)]

    @classmethod
    def refusal(cls, subject: str) -> Exception:
        return DocumentWrite.refusal(subject)


def document_lock(name: str, id: str) -> str:
    return f"document:{name}:{id}"


def document_conflict(name: str, id: str, expected: int, actual: int) -> ConcurrencyException:
    wanted = f"at revision {expected}" if expected else "not to exist"
    found = f"is at revision {actual}" if actual else "does not exist"
    if expected == actual:
        found = "has been replaced by another at that revision"
    error = ConcurrencyException(
        f"Expected {name} {id!r} {wanted}, but it {found}", expected_version=expected, actual_version=actual
    )
    error._document = name, id
    return error


def duplicate_among(values: list[str]) -> DuplicateNaturalKeyException:
    error = DuplicateNaturalKeyException(f"{' or '.join(values[:3])}{' or another' * (len(values) > 3)} is taken")
    error._claims = tuple(values)
    return error
