"""A statement of the user's that runs in the commit."""

import re
from functools import lru_cache

from bus.errors import BusException

# PostgreSQL lets comments nest. One that does is not skipped here, so it cannot hide the true first word.
_FIRST_WORD = re.compile(r"(?:[\s(]|--[^\n\r]*+|/\*(?:(?!/\*|\*/).)*+\*/)*+([A-Za-z]+)\b", re.DOTALL)
_CHANGES_ROWS = ("INSERT", "UPDATE", "DELETE", "MERGE", "WITH")
_CALLS = ("SELECT", "CALL")
_SETTINGS = re.compile(r"set_config|pg_settings", re.IGNORECASE)


class Execute:
    """Run one SQL statement in the commit, if that goes through. The arguments fill `$1`, `$2` and so on."""

    __slots__ = ("arguments", "sql")

    def __init__(self, sql: str, *arguments: object) -> None:
        if not isinstance(sql, str):
            raise TypeError(f"Execute got a {type(sql).__name__}. Give it the statement as a str, then its arguments.")
        _first_word(sql)
        self.sql = sql
        self.arguments = arguments

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Execute) and (self.sql, self.arguments) == (other.sql, other.arguments)

    def __repr__(self) -> str:
        return f"Execute({', '.join(map(repr, (self.sql, *self.arguments)))})"


@lru_cache(maxsize=1024)
def _first_word(sql: str) -> str:
    word = found[1].upper() if (found := _FIRST_WORD.match(sql)) else ""
    if word not in (*_CHANGES_ROWS, *_CALLS) or "\0" in sql:
        raise BusException(
            f"Execute cannot run {sql.strip()[:30]!r}, since the transaction is the bus's. Give it one statement that "
            f"begins with {', '.join(_CHANGES_ROWS)}, SELECT or CALL. For anything else, take an asyncpg.Connection."
        )
    return word


def may_change_settings(sql: str) -> bool:
    """A setting lasts until the transaction ends, so it would apply to the statements of other messages."""
    return _first_word(sql) in _CALLS or _SETTINGS.search(sql) is not None
