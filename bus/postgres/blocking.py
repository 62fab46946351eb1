"""Storing messages through a blocking connection of the caller's: Django's, psycopg's or SQLAlchemy's.

None of those libraries is imported here. Whoever has such a connection has imported its library already.
"""

import sys
from base64 import b64encode
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from uuid import UUID

from bus.errors import BusException
from bus.model.unit import UnitOfWork
from bus.postgres.statements import Statements, quoted
from bus.postgres.unit_rows import Entry, rows_of

_Run = Callable[[str, tuple[str, ...]], Sequence[Any]]
"""Runs a statement whose parameters are written %s, and gives its one row."""

# A copy or a standby has the same names and ids as its original, but did not start in the same microsecond.
_IDENTITY = "extract(epoch FROM pg_postmaster_start_time())::text || ' ' || current_database()"
_ROW_TYPES = (
    *("unit_lock", "unit_mark", "stamped_stream", "unit_event", "unit_outgoing"),
    *("unit_queued", "unit_scheduling", "unit_letter", "unit_writes"),
)


async def identity_of(db: Statements) -> str:
    """What tells this database from any other, until its server restarts."""
    return str(await db.value(f"SELECT {_IDENTITY}"))


class BlockingConnection:
    """Use it only in the caller's thread. A statement that fails raises the caller's library's own error."""

    def __init__(self, given: Any) -> None:
        self._run = _runner(given)

    def examine(self) -> str:
        """The identity of its database. Asked first, since a failed write would abort the caller's transaction."""
        identity, isolation = self._run(f"SELECT {_IDENTITY}, current_setting('transaction_isolation')", ())
        if isolation != "read committed":
            raise BusException(
                f"The bus writes only at READ COMMITTED, and this transaction is {isolation.upper()}. "
                "Begin it at READ COMMITTED."
            )
        return str(identity)

    def write(self, schema: str, node: UUID, stamp: str, unit: UnitOfWork) -> int:
        """Store a unit that has only messages, and so no guard that could refuse it. Gives the transaction's id."""
        schema, arguments, values = quoted(schema).replace("%", "%%"), [], [str(node)]
        for kind, rows in zip(_ROW_TYPES, rows_of([Entry(unit, 0)], stamp), strict=True):
            if rows is None:
                arguments.append("NULL")
            else:
                # Base64 passes unchanged through every driver and client encoding.
                arguments.append(f"convert_from(decode(%s, 'base64'), 'UTF8')::{schema}.{kind}[]")
                values.append(b64encode(_array(rows).encode()).decode())
        call = f"{schema}.commit_units(%s::uuid, NULL, '{{}}', {', '.join(arguments)})"
        return int(self._run(f"SELECT pg_current_xact_id()::text FROM {call}", tuple(values))[0])


def _array(rows: list[tuple[Any, ...]]) -> str:
    """PostgreSQL's text for an array of rows."""
    return "{" + ",".join(_in_quotes("(" + ",".join(map(_field, row)) + ")") for row in rows) + "}"


def _field(value: object) -> str:
    return "" if value is None else _in_quotes("\\x" + value.hex() if isinstance(value, bytes) else str(value))


def _in_quotes(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _is(given: object, module: str, *classes: str) -> bool:
    return module in sys.modules and isinstance(given, tuple(getattr(sys.modules[module], name) for name in classes))


def _runner(given: Any) -> _Run:
    if _is(given, "sqlalchemy.orm", "Session", "scoped_session"):
        given = given.connection()
    if _is(given, "sqlalchemy.engine", "Connection") and not given.dialect.is_async:
        _require_postgres(given.dialect.name)
        return lambda sql, values: given.exec_driver_sql(sql, values).one()
    if hasattr(given, "in_atomic_block"):  # Not by class, since `django.db.connection` is a proxy.
        _require_postgres(given.vendor)
        return partial(_on_cursor, given.cursor)
    # A plain cursor, whatever kind of rows or placeholders the caller has chosen for its own.
    if _is(given, "psycopg", "Connection"):
        psycopg = sys.modules["psycopg"]
        return partial(_on_cursor, partial(psycopg.Cursor, given, row_factory=psycopg.rows.tuple_row), prepare=False)
    if _is(given, "psycopg2.extensions", "connection"):
        return partial(_on_cursor, partial(given.cursor, cursor_factory=sys.modules["psycopg2.extensions"].cursor))
    raise TypeError(
        f"connection= got a {type(given).__module__}.{type(given).__name__}. Pass django.db.connection, a psycopg "
        "connection, or a synchronous SQLAlchemy Session or Connection. In async code, use Bus.session(connection=...)."
    )


def _on_cursor(open_cursor: Callable[[], Any], sql: str, values: tuple[str, ...], **options: bool) -> Sequence[Any]:
    with open_cursor() as cursor:
        cursor.execute(sql, values, **options)
        row: Sequence[Any] = cursor.fetchone()
        return row


def _require_postgres(vendor: str) -> None:
    if vendor != "postgresql":
        raise BusException(
            f"connection= leads to {vendor}, but a message can only commit with a transaction in the bus's own "
            "PostgreSQL database. Pass a connection to that, or leave connection= out."
        )
