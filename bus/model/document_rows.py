"""Documents as a load reads them and as a commit writes them."""

from collections.abc import Hashable
from datetime import datetime

import msgspec
from msgspec import Struct

from bus.errors import ConcurrencyException, ConfigurationException
from bus.model.unit import Write


class DocumentRow(Struct, eq=False):
    """A load is given the type and the id, and fills in the rest. Revision 0 means that there is no such document."""

    type: str
    id: str
    revision: int = 0
    stamp: int | None = None
    """Random, and new with each write. After a delete or a lost commit, the same revision can hold another state."""
    body: str | None = None
    completed_at: datetime | None = None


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
    unique_indexes: list[str] = []
    """The unit is refused unless these indexes exist."""
    unique_values: list[str] = []
    """Those that it takes or gives up. They are locked, or an open transaction could stall a group in the index."""
    moves: bool = False
    """Whether it may give one up."""

    def identity(self) -> Hashable:
        return self.type, self.id

    def locks(self) -> list[str]:
        return [document_lock(self.type, self.id), *(f"unique:{value}" for value in self.unique_values)]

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
                    "duplicate would go unnoticed. Run `bus migrate`."
                )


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
