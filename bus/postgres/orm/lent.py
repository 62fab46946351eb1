"""What SQLAlchemy gets in place of an asyncpg connection.

Given the real one, it would commit it, close it, and install JSON codecs that change what every later user reads.
"""

import json
import re
from collections.abc import Sequence
from typing import Any

import asyncpg

from bus.errors import BusException
from bus.postgres.connections import is_gone
from bus.postgres.statements import Connection

_JSON = {114, 199, 3802, 3807}
"""The ids of json, jsonb and their arrays, which are the same on every server."""
_ENDS_TRANSACTION = re.compile(
    r"(?:[\s;]|--[^\n]*|/\*.*?\*/)*+(?:COMMIT|END|ABORT|PREPARE\s+TRANSACTION|ROLLBACK(?!(?:\s+\w+)?\s+TO\b))\b",
    re.IGNORECASE | re.DOTALL,
)


class LentConnection:
    """It runs statements on the real connection, and only takes note of everything else."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.has_ended = False
        self.is_undone = False
        """Whether SQLAlchemy believes that it has rolled back. The real transaction must then never commit."""
        self._gives_json_as_text: bool | None = None

    def require_usable(self) -> None:
        if self.has_ended:
            raise BusException(
                "The unit of work of this AsyncSession has ended, so it can neither load nor store anything. "
                "Read and change its objects in `handle` or `after`."
            )
        if self.is_undone:
            raise BusException(
                "The AsyncSession was rolled back, and its rows commit with the rest of the unit of work or not at "
                "all. Raise or stop after a rollback. To undo only a part, use `async with session.begin_nested()`."
            )

    async def prepare(self, sql: str, *, name: str | None = None) -> "_Statement":
        self.require_usable()
        if _ENDS_TRANSACTION.match(sql):
            raise BusException("That statement would end the unit's transaction. Leave COMMIT and ROLLBACK to the bus.")
        # With no name, nothing stays on the server, and a pooler has nothing to lose track of.
        prepared = await self.connection.prepare(sql, name="")
        columns = [place for place, column in enumerate(prepared.get_attributes()) if column.type.oid in _JSON]
        if self._gives_json_as_text is None and (columns or any(t.oid in _JSON for t in prepared.get_parameters())):
            await self._examine_codecs()
        return _Statement(prepared, columns if self._gives_json_as_text else [])

    async def _examine_codecs(self) -> None:
        """An inline projection runs on the connection of whoever appends, which may have codecs of its own."""
        sql = "SELECT $1::json::text, $2::jsonb::text, '1'::json, '1'::jsonb"
        found = tuple((await self.connection.fetch(sql, "1", "1"))[0])
        if found not in (("1", "1", "1", "1"), ("1", "1", 1, 1)):
            raise BusException(
                "This connection has JSON codecs that would garble SQLAlchemy's values. Use it without set_type_codec."
            )
        self._gives_json_as_text = found[-1] == "1"

    async def executemany(self, sql: str, rows: Sequence[Sequence[Any]]) -> None:
        await self.prepare(sql)  # For its checks.
        await self.connection.executemany(sql, rows)

    def transaction(self, *, isolation: str | None = None, readonly: bool = False, **_: object) -> "LentConnection":
        if isolation not in (None, "read_committed") or readonly:
            raise BusException(
                "The unit's transaction has begun already, at READ COMMITTED and for writing. "
                "Take out that option, and lock rows with with_for_update()."
            )
        return self

    async def start(self) -> None:
        """The bus has begun the transaction."""

    async def commit(self) -> None:
        """The bus commits, once all steps have run."""

    async def rollback(self) -> None:
        self.is_undone = True

    async def close(self, timeout: float | None = None) -> None:
        self.is_undone = True

    def terminate(self) -> None:
        self.is_undone = True

    def is_closed(self) -> bool:
        return is_gone(self.connection)

    async def set_type_codec(self, *_: object, **__: object) -> None:
        """SQLAlchemy asks for JSON to be decoded, which `_Statement` does instead."""

    async def reload_schema_state(self) -> None:
        self.require_usable()
        await self.connection.reload_schema_state()


class _Statement:
    def __init__(self, prepared: "asyncpg.prepared_stmt.PreparedStatement[Any]", json_columns: list[int]) -> None:
        self.get_attributes, self.get_statusmsg = prepared.get_attributes, prepared.get_statusmsg
        self._prepared = prepared
        self._json_columns = json_columns

    async def fetch(self, *arguments: Any) -> list[Any]:
        return _with_json(await self._prepared.fetch(*arguments), self._json_columns)

    async def cursor(self, *arguments: Any) -> "_Cursor":
        return _Cursor(await self._prepared.cursor(*arguments), self._json_columns)


class _Cursor:
    def __init__(self, cursor: "asyncpg.cursor.Cursor[Any]", json_columns: list[int]) -> None:
        self._cursor = cursor
        self._json_columns = json_columns

    async def fetch(self, count: int) -> list[Any]:
        return _with_json(await self._cursor.fetch(count), self._json_columns)


def _with_json(rows: list[Any], columns: list[int]) -> list[Any]:
    if not columns:
        return rows
    return [tuple(_decoded(value) if place in columns else value for place, value in enumerate(row)) for row in rows]


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    return None if value is None else json.loads(value)
