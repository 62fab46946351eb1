"""Queued messages that a step refused: counting, listing and expiring what `handling/rejection.py` stores."""

from bus.features.rejections.expiry import expiry
from bus.handling.feature import Feature

REJECTIONS = Feature(loops=[expiry])
