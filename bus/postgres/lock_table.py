"""The error for a unit of work that needs more locks than PostgreSQL has room for."""

import asyncpg

from bus.errors import BusException, past_limit

_SETTING = "max_locks_per_transaction"


def explain_full_lock_table(error: Exception) -> None:
    """Raises in place of PostgreSQL's "out of shared memory", and does nothing for any other error."""
    if isinstance(error, asyncpg.OutOfMemoryError) and _SETTING in (getattr(error, "hint", None) or ""):
        # No InvalidMessageException, which is never retried: another transaction may be what fills the table.
        explained = BusException(
            "PostgreSQL's lock table is full, so nothing was stored. A commit takes a lock for each stream, tag and "
            f"natural key that it writes. Split the work, or raise {_SETTING} in postgresql.conf and restart it."
        )
        raise past_limit(_SETTING, explained) from None
