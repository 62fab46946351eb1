"""Documents in handlers, and their upkeep. Their storage is in `store/`, since other features stand on it."""

from bus.features.documents.expiry import expiry
from bus.features.documents.results import RESULTS
from bus.handling.feature import Feature
from bus.planning.loads import ENTITIES

DOCUMENTS = Feature(suppliers=[ENTITIES], results=RESULTS, loops=[expiry])
