"""Messages that the workers send by themselves, on a schedule."""

from bus.features.recurring.discover import find_recurring
from bus.features.recurring.ticker import Ticker
from bus.handling.feature import Feature

RECURRING = Feature(finders=[find_recurring], loops=[Ticker])
