"""Dynamic consistency boundaries."""
