"""Counters and histograms, through the process's global meter provider. Every label is bounded."""

from opentelemetry import metrics

_meter = metrics.get_meter("bus")
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
_process = _meter.create_histogram(
    "messaging.process.duration", "s", "Attempts at a message", explicit_bucket_boundaries_advisory=_SECONDS
)
_consumed = _meter.create_counter("messaging.client.consumed.messages", "{message}", "Deliveries received")
_sent = _meter.create_counter("messaging.client.sent.messages", "{message}", "Messages published")
_dead = _meter.create_counter("bus.dead_lettered", "{message}", "Messages stored as dead letters")


def consumed(system: str, queue: str) -> None:
    _consumed.add(1, {"messaging.system": system, "messaging.destination.name": queue})


def attempted(handler: str, queue: str | None, outcome: str, error_type: str | None, seconds: float) -> None:
    """`outcome` is handled, stopped, rejected, duplicate, conflict, unavailable or failed."""
    labels = {"bus.handler": handler, "bus.outcome": outcome, "messaging.destination.name": queue or ""}
    _process.record(seconds, labels | {"error.type": error_type} if error_type else labels)


def published(destination: str, confirmed: int, refused: int, seconds: float) -> None:
    _sent.add(confirmed, {"messaging.system": "rabbitmq", "messaging.destination.name": destination})


def dead_lettered(handler: str | None, error_type: str) -> None:
    _dead.add(1, {"bus.handler": handler or "", "error.type": error_type})
