"""The loop that deletes completed documents once their time is up."""

from bus.handling.feature import Process
from bus.loops import IDLE, Loop
from bus.postgres.patience import Portion
from bus.postgres.tables.documents import expire

_BATCH = 1000


def expiry(process: Process) -> Loop:
    portion = Portion()

    async def turn() -> float:
        if not process.application.catalog.documents:
            return IDLE
        with portion:
            limit = portion.of(_BATCH)
            return 0.02 if await expire(process.database, limit) == limit else 30.0

    return Loop("Deleting expired documents", turn)
