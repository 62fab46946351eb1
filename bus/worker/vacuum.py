"""Warns while something keeps vacuum from the bus's dead rows."""

from time import monotonic

from bus.postgres.statements import Statements
from bus.postgres.tables import vacuum
from bus.telemetry.logs import log

_INTERVAL = 10.0


class VacuumWatch:
    """It keeps the time itself, since PostgreSQL hides the age of other roles' transactions and has none for a slot."""

    def __init__(self, db: Statements) -> None:
        self.held_for = 0.0
        """Seconds for which the same transaction has been the oldest that somebody needs, as of the last look."""
        self._db = db
        self._xmin: int | None = None
        self._since = 0.0
        self._has_warned = False

    async def look(self) -> float:
        holder = await vacuum.oldest_holder(self._db)
        if holder is None or holder.xmin != self._xmin:
            if self._has_warned:
                log.info("Vacuum can go on")
            self._xmin, self._since = holder.xmin if holder else None, monotonic()
            self.held_for, self._has_warned = 0.0, False
            return _INTERVAL
        self.held_for = monotonic() - self._since
        if self.held_for >= vacuum.LONG and not self._has_warned:
            self._has_warned = True
            log.warning(
                "Vacuum is held back, which slows every command; see BusVacuumHeldBack in docs/runbooks.md",
                by=holder.who,
                dead_rows=holder.dead_rows,
            )
        return _INTERVAL
