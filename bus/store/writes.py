"""The two kinds of write that go with an aggregate's events: its natural key and its snapshot."""

from collections.abc import Hashable
from datetime import datetime

from bus.errors import DuplicateNaturalKeyException
from bus.model.unit import Write


class KeyChange(Write, frozen=True):
    kind = "key"
    ends_batch = True  # Only the commit can say whether the key is free.

    aggregate: str
    stream_id: str | None
    """None only checks that `new_key` is free."""
    old_key: str | None
    new_key: str | None

    def identity(self) -> Hashable:
        return self.aggregate, self.new_key or (self.stream_id,), self.stream_id is None

    def locks(self) -> list[str]:
        return [f"key:{self.aggregate}:{key}" for key in (self.old_key, self.new_key) if key]

    @classmethod
    def refusal(cls, subject: str) -> Exception:
        return DuplicateNaturalKeyException(f"The natural key {subject} belongs to another stream")


class Snapshot(Write, frozen=True):
    kind = "snapshot"

    stream_id: str
    aggregate: str
    fingerprint: str
    version: int
    state: str
    stamp: datetime | None

    def identity(self) -> Hashable:
        return self.stream_id, self.aggregate

    def size(self) -> int:
        return len(self.state)
