"""The loop that deletes rejections once their time is up."""

from bus.features.rejections.queries import expire
from bus.handling.feature import Process
from bus.loops import Loop
from bus.postgres.patience import Portion

_BATCH = 1000


def expiry(process: Process) -> Loop:
    portion = Portion()

    async def turn() -> float:
        with portion:
            limit = portion.of(_BATCH)
            return 0.02 if await expire(process.database, limit) == limit else 30.0

    return Loop("Deleting old rejections", turn)
