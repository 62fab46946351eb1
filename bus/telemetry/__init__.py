"""Logs, traces and metrics."""

from bus.telemetry.environment import load_api

load_api()  # Before any module here imports OpenTelemetry, which raises over a name that it does not know.
