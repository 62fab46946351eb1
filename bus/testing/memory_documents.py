"""The documents of a MemoryStorage: the commit's checks on them, and searches."""

from collections import Counter
from datetime import UTC, datetime
from typing import Any

from bus.model.document_fields import Key
from bus.model.document_rows import DocumentRow, DocumentWrite, document_conflict, duplicate_among
from bus.model.search import Search

Documents = dict[tuple[str, str], DocumentRow]


def documents_after(before: Documents, writes: list[DocumentWrite], earlier: list[DocumentWrite]) -> Documents:
    """Raises if a write is refused. `earlier` are all the committed writes, which say who has each unique value."""
    documents = before.copy()
    for write in writes:
        old = documents.pop((write.type, write.id), None) or DocumentRow(write.type, write.id)
        if (old.revision, old.stamp) != (write.expected, write.expected_stamp):
            raise document_conflict(write.type, write.id, write.expected, old.revision)
        if write.body is not None:
            completed_at = old.completed_at or (None if write.keep is None else datetime.now(UTC))
            row = DocumentRow(write.type, write.id, write.revision, write.stamp, write.body, completed_at)
            row.notes, documents[write.type, write.id] = write.notes, row
    latest = {write.identity(): write for write in (*earlier, *writes)}
    holders = Counter(value for write in latest.values() for value in write.unique_values.values() if value)
    if taken := [value for value, count in holders.items() if count > 1]:
        raise duplicate_among(taken)
    return documents


def search_among(documents: Documents, search: Search) -> list[tuple[DocumentRow, Key]]:
    found: list[tuple[DocumentRow, Key]] = []
    for row in documents.values():
        if row.type == search.kind.name and row.body is not None:
            instance = search.kind.read(row.id, row.revision, row.body)
            key = search.order.key(getattr(instance, search.order.name)) if search.order else ""
            place: Any = key, row.id
            is_ahead = search.after is None or (place < search.after if search.descending else place > search.after)
            if is_ahead and _matches(instance, search):
                found.append((row, key))
    found.sort(key=lambda each: (each[1], each[0].id), reverse=search.descending)
    return found[: search.limit + 1]


def _matches(instance: object, search: Search) -> bool:
    for field, (low, high, include_high) in search.between.items():
        key: Any = field.key(getattr(instance, field.name))
        if (low is not None and key < low) or key > high or (key == high and not include_high):
            return False
    return all(field.key(getattr(instance, field.name)) in keys for field, keys in search.among.items())
