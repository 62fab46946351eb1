"""The documents table, apart from the load and the commit."""

from decimal import Decimal
from typing import Any

import asyncpg
import msgspec

from bus.errors import ConcurrencyException, DuplicateNaturalKeyException
from bus.model.document_fields import Key
from bus.model.document_rows import DocumentRow, DocumentWrite, duplicate_among
from bus.model.search import Search
from bus.model.unit import UnitOfWork
from bus.postgres.database import Database
from bus.postgres.document_sql import index_prefix, search_sql
from bus.postgres.outages import Outage, TooSlow
from bus.postgres.statements import Statements, qualified
from bus.postgres.tables.expiry import delete_expired
from bus.postgres.transaction import Transaction, enclosing_transactions

SEARCH = "SELECT * FROM {schema}.search_documents($1, $2, $3)"


async def search(database: Database, wanted: Search, within: Transaction | None) -> list[tuple[DocumentRow, Key]]:
    """One more than the limit, if there are more. Each has its key in the order."""
    sql, values = search_sql(wanted)
    arguments = qualified(sql, database.schema), msgspec.json.encode(values).decode(), within is None
    if within is not None:
        rows = await within.fetch(SEARCH, *arguments)
    else:
        try:
            rows = await _search_apart(database, arguments)
        except Outage as outage:
            if not outage.sent or isinstance(outage, TooSlow):
                raise
            rows = await _search_apart(database, arguments)  # A connection that died while idle shows it only now.
    is_text = wanted.order is None or wanted.order.scale == "text"
    return [(DocumentRow(wanted.kind.name, *row), key if is_text else Decimal(key)) for *row, key in rows]


async def _search_apart(database: Database, arguments: tuple[object, ...]) -> list[Any]:
    """On a handler's connection: a slow search must not take those that loads and commits share."""
    connection = await database.borrow(len(enclosing_transactions()))
    try:
        return await database.fetch_on(connection, SEARCH, arguments, is_plain=True)
    finally:
        await database.give_back(connection)


async def expire(db: Statements, limit: int) -> int:
    return await delete_expired(db, "documents", limit)


def has_unique_values(unit: UnitOfWork) -> bool:
    return any(isinstance(write, DocumentWrite) and write.unique_values for write in unit.writes.values())


def explain_refused_document(error: Exception, unit: UnitOfWork) -> None:
    """Raises the bus's own exception for what only the write, and no check before it, can find."""
    if isinstance(error, asyncpg.PostgresError) and error.sqlstate == "BUS02":
        raise ConcurrencyException(error.args[0]) from None
    if isinstance(error, asyncpg.UniqueViolationError):
        index = error.as_dict().get("constraint_name", "")
        writes = [write for write in unit.writes.values() if isinstance(write, DocumentWrite)]
        if values := [write.unique_values[index] for write in writes if write.unique_values.get(index)]:
            raise duplicate_among(list(dict.fromkeys(values))) from None
        for write in writes:
            if index.startswith(index_prefix(write.type)):
                raise DuplicateNaturalKeyException(
                    f"A {write.type} is refused by {index}, the unique index of another release. "
                    "If the field is no longer unique, drop the index."
                ) from None
