"""What one connection needs beyond running a statement."""

from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import asyncpg

from bus.postgres.outages import may_be_outdated_statement
from bus.postgres.statements import Connection

_typed: WeakKeyDictionary[Connection, set[str]] = WeakKeyDictionary()


async def learn_types(connection: Connection, sql: str) -> None:
    """asyncpg turns JIT off around its look-up of new types, which otherwise takes seconds.

    A pooler would give each of those three statements another session, unless they share a transaction.
    """
    if sql not in (known := _typed.setdefault(connection, set())):
        await connection.execute("BEGIN")
        try:
            await connection.prepare(sql, name="")
        except BaseException:
            abandon(connection)
            raise
        await connection.execute("COMMIT")
        known.add(sql)


async def fetch_without_writing(connection: Connection, sql: str, arguments: tuple[Any, ...]) -> list[Any]:
    """Reads go on while the standby is missing. The server refuses anything that would wait for it."""
    await connection.execute("BEGIN READ ONLY")
    try:
        rows: list[Any] = await connection.fetch(sql, *arguments)
    except Exception:
        if not connection.is_closed():
            await connection.execute("ROLLBACK")
        raise
    await connection.execute("COMMIT")
    return rows


def abandon(connection: Connection) -> None:
    """asyncpg would wait, on the next use, for the answer that a silent network never gives."""
    with suppress(asyncpg.InterfaceError):  # A pool takes a broken connection back by itself.
        connection.terminate()


def is_gone(connection: Connection) -> bool:
    try:
        return connection.is_closed()
    except asyncpg.InterfaceError:  # The pool has taken it back.
        return True


async def forget_statements_after(error: Exception, connection: Connection) -> None:
    """Empty the statement cache of the connection, and of its pool, if the error may come from it. Sends nothing."""
    if may_be_outdated_statement(error):
        with suppress(asyncpg.InterfaceError):  # The pool has taken a broken connection back.
            await connection.reload_schema_state()
