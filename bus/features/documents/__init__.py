"""Documents in handlers, and their upkeep. Their storage is in `store/`, since other features stand on it."""

from bus.features.documents.expiry import expiry
from bus.features.documents.results import RESULTS
from bus.handling.feature import Feature, Process
from bus.planning.loads import ENTITIES
from bus.postgres.document_indexes import build_indexes


async def _index(process: Process) -> None:
    await build_indexes(process.database, process.application.catalog.documents.values())


DOCUMENTS = Feature(suppliers=[ENTITIES], results=RESULTS, set_up=[_index], loops=[expiry])
