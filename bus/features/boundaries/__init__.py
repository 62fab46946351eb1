"""Dynamic consistency boundaries: state that is built from tagged events, across streams."""

from bus.features.boundaries.marker import BoundaryModel, boundary_load, check_tags
from bus.handling.feature import Feature
from bus.model.streams import EventBoundary
from bus.planning.suppliers import StateSupplier

BOUNDARIES = Feature(suppliers=[StateSupplier(BoundaryModel, EventBoundary, boundary_load)], finders=[check_tags])
