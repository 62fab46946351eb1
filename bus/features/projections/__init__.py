"""Projections and subscriptions."""
