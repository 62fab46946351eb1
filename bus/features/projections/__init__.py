"""Projections, subscriptions and async snapshots, and rebuilding what is derived from events."""

from bus.features.projections.apply import set_up
from bus.features.projections.discover import find_projections
from bus.features.projections.follower import Followers
from bus.features.projections.inline import InlineProjections
from bus.handling.feature import Feature

PROJECTIONS = Feature(
    finders=[find_projections], set_up=[set_up], write_callbacks=[InlineProjections], loops=[Followers]
)
