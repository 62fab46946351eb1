"""`@throttle`: limits on a handler's queued messages, which all workers share."""

from bus.features.throttles.gate import check_throttles, throttle_gate
from bus.handling.feature import Feature

THROTTLES = Feature(finders=[check_throttles], gates=[throttle_gate])
