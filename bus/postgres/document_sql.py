"""The SQL of a document's indexes and of a search. They are spelt in one place, since they must match to the letter.

Only what the class declares goes into the text. The values of a search are one parameter, a JSON array.
"""

import hashlib
import re
from functools import cache
from typing import Any

from bus.model.document_fields import Field, FieldIndex, Key
from bus.model.documents import DocumentType
from bus.model.search import Search
from bus.postgres.statements import literal


def _type_of(field: Field) -> str:
    return "text" if field.scale == "text" else "numeric"


def _key_of(field: Field) -> str:
    if field.name == "revision":
        return "(revision::numeric)"
    key = f"{{schema}}.document_{field.scale}(data #>> ARRAY[{', '.join(map(literal, field.path))}])"
    if (default := field.key(field.default)) != field.none:
        absent = f"{literal(str(default))}::{_type_of(field)}"
        key = f"CASE WHEN data ? {literal(field.path[0])} THEN {key} ELSE {absent} END"
    return f'({key} COLLATE "C")' if field.scale == "text" else f"({key})"


def _rows_of(index: FieldIndex) -> str:
    """`type = ...`, in a form that only this index can serve.

    PostgreSQL keeps no statistics for a partial index. Given the choice, it would take another and sort every match.
    """
    tag = f" by {index}"
    return f"type || {literal(tag)} = {literal(index.fields[0].owner + tag)}"


def index_definition(index: FieldIndex) -> str:
    """What follows the index's name in CREATE INDEX."""
    first = index.fields[0]
    if index.unique:
        columns = f"(nullif({_key_of(first)}, {literal(str(first.none))}::{_type_of(first)}))"
    else:
        columns = ", ".join([*map(_key_of, index.fields), "id"])
    return f"ON {{schema}}.documents ({columns}) WHERE {_rows_of(index)}"


def index_prefix(type_name: str) -> str:
    return f"documents_{_slug(type_name, 16)}_{_digest(type_name)}_"


@cache
def index_name(index: FieldIndex) -> str:
    """It changes with the definition, so two releases that differ each have their own index."""
    return f"{index_prefix(index.fields[0].owner)}{_slug(str(index), 18)}_{_digest(index_definition(index))}"


def _slug(text: str, length: int) -> str:
    return re.sub("[^a-z0-9]+", "_", text.lower())[:length]


def _digest(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=4).hexdigest()


def _is_id(kind: DocumentType, field: Field) -> bool:
    return field.name == kind.id_field


def _best_index(search: Search) -> FieldIndex | None:
    """That of the filter which promises the fewest matches, or else that of a range or of the order."""
    by_fields = {index.fields: index for index in search.kind.indexes if not index.unique}
    filters = [field for field in search.among if field.indexed]
    if filters:
        first = min(filters, key=lambda field: (not (field.indexed and field.indexed.unique), field.is_choice))
        return (search.order and by_fields.get((first, search.order))) or by_fields[first,]
    ranges = [field for field in search.between if field.indexed]
    leader = ranges[0] if ranges and search.order not in ranges else search.order
    return by_fields.get((leader,)) if leader else None


def search_sql(search: Search) -> tuple[str, list[Any]]:
    """A query for `search_documents`, and its values."""
    values: list[Any] = []
    kind, order, among = search.kind, search.order, dict(search.among)

    def one(value: Key | int, type: str) -> str:
        values.append(str(value))
        return f"($1 ->> {len(values) - 1})::{type}"

    def each(keys: list[Any], type: str) -> str:
        values.append(list(map(str, keys)))
        return f"SELECT jsonb_array_elements_text($1 -> {len(values) - 1})::{type}"

    source, ids = "(SELECT)", next((field for field in among if _is_id(kind, field)), None)
    index = None if ids else _best_index(search)
    conditions = [_rows_of(index) if index else f"type = {one(kind.name, 'text')}"]
    # One scan for each value, since a scan for several would not be in order.
    if ids:
        texts = [key[1:] if isinstance(key, str) else ids.claim(key).rpartition(" ")[2] for key in among.pop(ids)]
        source = f"({each(texts, 'text')} AS value)"
        conditions.append("id = wanted.value")
    elif index and (leader := index.fields[0]) in among:
        source = f"({each(among.pop(leader), _type_of(leader))} AS value)"
        conditions.append(f"{_key_of(leader)} = wanted.value")
    conditions += [f"({_key_of(f)} IN ({each(keys, _type_of(f))})) IS TRUE" for f, keys in among.items()]
    for field, (low, high, include_high) in search.between.items():
        for sign, end in ((">=", low), ("<=" if include_high else "<", high)):
            if end is not None:
                bound = f"{_key_of(field)} {sign} {one(end, _type_of(field))}"
                # Hidden from the index, or the scan might start here rather than where the last page ended.
                is_passed = search.after and field is order and (sign == ">=") != search.descending
                conditions.append(f"({bound}) IS TRUE" if is_passed else bound)
    key, way = _key_of(order) if order else "''", "DESC" if search.descending else "ASC"
    if search.after:
        sign, last_id = "<" if search.descending else ">", one(search.after[1], "text")
        last = f"({one(search.after[0], _type_of(order))}, {last_id})" if order else last_id
        conditions.append(f"{f'({key}, id)' if order else 'id'} {sign} {last}")
    # A limit that the planner cannot see makes it favour a scan that starts at once.
    page = f"ORDER BY {f'key {way}, ' if order else ''}id {way} LIMIT (SELECT {one(search.limit + 1, 'bigint')})"
    sql = f"""SELECT id, revision, stamp, body::text, completed_at, key::text AS spelt FROM {source} wanted, LATERAL (
        SELECT *, {key} AS key FROM {{schema}}.documents WHERE {" AND ".join(conditions)} {page}
    ) found {page}"""
    return sql, values
