"""Sagas: processes that span several messages. The state of each instance is a document."""

from bus.features.sagas.discover import finish_sagas, saga_handlers
from bus.features.sagas.expiry import expiry
from bus.features.sagas.turn import RESULTS
from bus.handling.feature import Feature

SAGAS = Feature(results=RESULTS, handlers=[saga_handlers], finders=[finish_sagas], loops=[expiry])
