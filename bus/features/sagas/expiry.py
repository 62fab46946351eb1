"""The loop that deletes the history of completed sagas once their time is up. Their state goes as a document."""

from bus.features.sagas.definition import Saga
from bus.features.sagas.queries import expire
from bus.handling.feature import Process
from bus.loops import IDLE, Loop
from bus.postgres.patience import Portion

_BATCH = 200


def expiry(process: Process) -> Loop:
    portion = Portion()

    async def turn() -> float:
        if not process.application.each(Saga):
            return IDLE
        with portion:
            limit = portion.of(_BATCH)
            return 0.02 if await expire(process.database, limit) == limit else 30.0

    return Loop("Deleting the history of completed sagas", turn)
