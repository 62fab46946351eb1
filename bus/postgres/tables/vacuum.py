"""What keeps vacuum from removing the bus's dead rows."""

from msgspec import Struct

from bus.postgres.statements import Statements

LONG = 30.0
"""Seconds. Any running statement holds back vacuum for a moment."""
_DEAD_ROWS = 10_000
"""Fewer slow nothing down, however long they stay."""
_MANY_TRANSACTIONS = 1000
# A transaction that has written holds back every snapshot, in any database. So if their ages tie, it is the cause.
_OLDEST = """SELECT who, horizon::text::bigint, age(horizon), extract(epoch FROM now() - since)::float8, dead_rows
FROM (
    SELECT format('the session with pid %s', pid), backend_xid, xact_start, 0 FROM pg_stat_activity
    UNION ALL SELECT format('the prepared transaction %L', gid), transaction, prepared, 0 FROM pg_prepared_xacts
    UNION ALL SELECT format('the replication slot %s', slot_name), xmin, NULL, 1 FROM pg_replication_slots
    UNION ALL SELECT format('the %s with pid %s', CASE WHEN datname IS NULL THEN 'standby' ELSE 'session' END, pid),
                     backend_xmin, xact_start, 2
    FROM pg_stat_activity WHERE coalesce(datname = current_database(), true) AND pid <> pg_backend_pid()
        AND pid NOT IN (SELECT pid FROM pg_stat_progress_vacuum)
) holders (who, horizon, since, rank), (
    SELECT sum(pg_stat_get_dead_tuples(c.oid))::bigint FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE n.nspname = $1 AND c.relkind = 'r'
) dead (dead_rows)
WHERE horizon IS NOT NULL AND dead_rows >= $2 ORDER BY age(horizon) DESC, rank, since LIMIT 1"""


class Holder(Struct, frozen=True):
    who: str
    xmin: int
    """The oldest transaction whose rows it may need."""
    transactions: int
    """How many have begun since that one."""
    seconds: float | None
    """The age of its own transaction. PostgreSQL does not tell that of a slot, a standby or another role's session."""
    dead_rows: int
    """In the bus's tables, as PostgreSQL estimates them."""

    @property
    def is_old(self) -> bool:
        """As far as one look can tell."""
        return self.transactions >= _MANY_TRANSACTIONS if self.seconds is None else self.seconds >= LONG

    @property
    def warning(self) -> str:
        return (
            f"Vacuum is held back by {self.who}, and {self.dead_rows:,} dead rows slow every command. "
            "See BusVacuumHeldBack in docs/runbooks.md."
        )


async def oldest_holder(db: Statements) -> Holder | None:
    """None if there is none, or the tables have too few dead rows for it to matter."""
    return next((Holder(*row) for row in await db.fetch(_OLDEST, db.schema, _DEAD_ROWS)), None)
