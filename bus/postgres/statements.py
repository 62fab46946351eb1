"""Where a statement can run: on any connection, on one connection, or inside one transaction."""

import re
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import TYPE_CHECKING, Any, TypeAlias

import asyncpg

if TYPE_CHECKING:
    Connection: TypeAlias = asyncpg.Connection[Any]
else:
    Connection = asyncpg.Connection


def quoted(identifier: str) -> str:
    return '"' + identifier.replace('"', '""') + '"'


def literal(text: str) -> str:
    """For where SQL takes no parameter. It has no braces, so `qualified` leaves it alone."""
    escaped = re.sub(r"[^\w +.-]", lambda found: f"\\x{ord(found[0]):02x}" if found[0] < "\x7f" else found[0], text)
    return f"E'{escaped}'"


@lru_cache(maxsize=1000)
def qualified(sql: str, schema: str) -> str:
    """Fills in `{schema}`. Names are qualified because search_path is session state, which PgBouncer does not keep."""
    return sql.replace("{schema}", quoted(schema))


class Statements(ABC):
    schema: str

    @abstractmethod
    async def fetch(self, sql: str, *arguments: Any) -> list[Any]: ...

    async def column(self, sql: str, *arguments: Any) -> list[Any]:
        return [row[0] for row in await self.fetch(sql, *arguments)]

    async def value(self, sql: str, *arguments: Any) -> Any:
        return (await self.fetch(sql, *arguments))[0][0]


class Untimed(Statements):
    """For statements that read a whole table or wait for a lock, which no timeout should cut short."""

    def __init__(self, connection: Connection, schema: str) -> None:
        self.connection, self.schema = connection, schema

    async def fetch(self, sql: str, *arguments: Any) -> list[Any]:
        return await self.connection.fetch(qualified(sql, self.schema), *arguments)
