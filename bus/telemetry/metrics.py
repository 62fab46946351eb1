"""What the bus counts. Every label comes from the code or the configuration, so the series are bounded.

An SDK instrument takes about 9 µs a measurement. So counts are plain numbers, read when somebody collects them.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Literal

from opentelemetry import metrics
from opentelemetry.metrics import CallbackOptions, Meter, Observation

Labels = Mapping[str, str]
Gauge = Literal[
    "bus.ready",
    "bus.outbox.depth",
    "bus.outbox.age",
    "bus.queue.depth",
    "bus.queue.consumers",
    "bus.scheduled",
    "bus.scheduled.overdue",
    "bus.recurring.failed",
    "bus.dead_letters",
    "bus.rejections",
    "bus.sagas.running",
    "bus.sagas.stalled",
    "bus.sagas.age",
    "bus.paused",
    "bus.set_aside",
    "bus.projection.lag",
    "bus.projection.paused",
    "bus.vacuum.held_back",
]
Readings = Mapping[Gauge, list[tuple[float, Labels]]]

OUTCOMES = ("handled", "stopped", "rejected", "duplicate", "conflict", "unavailable", "waiting", "failed")
BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0)
_GAUGES: dict[Gauge, tuple[str, str]] = {
    "bus.ready": ("", "1 while the worker is consuming"),
    "bus.outbox.depth": ("{message}", "Committed messages that RabbitMQ has not confirmed"),
    "bus.outbox.age": ("s", "Age of the oldest message in the outbox"),
    "bus.queue.depth": ("{message}", "Messages waiting in a queue"),
    "bus.queue.consumers": ("{consumer}", "Consumers of a RabbitMQ queue"),
    "bus.scheduled": ("{message}", "Messages and retries that wait for their time"),
    "bus.scheduled.overdue": (
        "s",
        "How long ago a scheduled message or a tick should have been sent",
    ),
    "bus.recurring.failed": ("", "1 while a recurring message's last tick is dead-lettered or rejected"),
    "bus.dead_letters": ("{message}", "Dead letters that wait for a replay or a discard"),
    "bus.rejections": ("{message}", "Queued messages refused in the last hour, with no caller waiting"),
    "bus.sagas.running": ("{saga}", "Instances of a saga that have not completed"),
    "bus.sagas.stalled": ("{saga}", "Running instances that have had no message, and no timeout to come, for an hour"),
    "bus.sagas.age": ("s", "Age of a saga's oldest running instance"),
    "bus.paused": ("", "1 while a handler or a queue is paused"),
    "bus.set_aside": ("{message}", "Messages that wait for a paused or throttled handler"),
    "bus.projection.lag": ("{event}", "Events that a projection or subscription has yet to read"),
    "bus.projection.paused": ("", "1 while a projection or subscription is stopped by an error"),
    "bus.vacuum.held_back": ("s", "How long one transaction or slot has kept vacuum from the bus's dead rows"),
}
_ERROR_TYPES = 100


class Series:
    """The durations that share one set of labels."""

    __slots__ = ("buckets", "labels", "seconds")

    def __init__(self, labels: Labels) -> None:
        self.labels = labels
        self.buckets = [0] * (len(BOUNDS) + 1)
        self.seconds = 0.0


class Durations:
    """A histogram. OpenTelemetry cannot read one on demand, so an application's provider is sent each value."""

    def __init__(self, name: str, description: str) -> None:
        self.name = name
        self.description = description
        self.series: dict[tuple[str | None, ...], Series] = {}
        self.read_directly = False
        """True if every metric reader reads `series` itself, so that `record` can skip the slow SDK instrument."""
        self._instrument = _meter.create_histogram(name, "s", description, explicit_bucket_boundaries_advisory=BOUNDS)

    def record(self, series: Series, seconds: float) -> None:
        series.buckets[bisect_left(BOUNDS, seconds)] += 1
        series.seconds += seconds
        if not self.read_directly:
            self._instrument.record(seconds, series.labels)


_meter = metrics.get_meter("bus")
_attempts = Durations("messaging.process.duration", "Attempts at a message, from the load to the commit")
_sends = Durations("messaging.client.operation.duration", "Publishing a batch, up to its last confirm")
HISTOGRAMS = (_attempts, _sends)

_consumed: Counter[tuple[str, str]] = Counter()
_sent: Counter[tuple[str, bool]] = Counter()
_dead: Counter[tuple[str, str]] = Counter()
_reused: Counter[str] = Counter()
_saga_steps: Counter[tuple[str, str]] = Counter()
_error_types: set[str] = set()
gauge_sources: list[Callable[[], Readings]] = []
"""Each running worker's latest readings. The collecting thread calls these, so they must not block."""


def is_on() -> bool:
    """Whether the process has a meter provider that collects. The API's own providers do not."""
    return not type(metrics.get_meter_provider()).__module__.startswith("opentelemetry.metrics")


def consumed(system: str, queue: str) -> None:
    _consumed[system, queue] += 1


def attempted(
    system: str, handler: str, queue: str | None, outcome: str, error_type: str | None, seconds: float
) -> None:
    """`outcome` is one of OUTCOMES."""
    key = handler, queue, outcome, error_type and _bounded(error_type), system
    if (series := _attempts.series.get(key)) is None:
        labels = {"bus.handler": handler, "bus.outcome": outcome, "messaging.operation.name": "process"}
        optional = {"messaging.system": system, "messaging.destination.name": queue, "error.type": key[3]}
        series = _attempts.series[key] = Series(labels | {name: value for name, value in optional.items() if value})
    _attempts.record(series, seconds)


def published(destination: str, confirmed: int, refused: int, seconds: float) -> None:
    _sent[destination, False] += confirmed
    _sent[destination, True] += refused
    if (series := _sends.series.get((destination,))) is None:
        series = _sends.series[destination,] = Series(_messaging("rabbitmq", "send", destination))
    _sends.record(series, seconds)


def dead_lettered(handler: str | None, error_type: str) -> None:
    _dead[handler or "", _bounded(error_type)] += 1


def id_reused(handler: str) -> None:
    _reused[handler] += 1


def saga_stepped(saga: str, outcome: str) -> None:
    _saga_steps[saga, outcome] += 1


def totals() -> dict[str, int]:
    """Attempts in this process so far, for each of OUTCOMES."""
    counts = dict.fromkeys(OUTCOMES, 0)
    for series in list(_attempts.series.values()):
        outcome = series.labels["bus.outcome"]
        counts[outcome] = counts.get(outcome, 0) + sum(series.buckets)
    return counts


def observe(meter: Meter) -> None:
    """Have a meter read the counters and the gauges."""
    for name, read, description in (
        ("bus.attempts", _read_attempts, "Attempts at a message, by outcome. Each series starts at 0"),
        ("messaging.client.consumed.messages", _read_consumed, "Deliveries taken from a queue"),
        ("messaging.client.sent.messages", _read_sent, "Messages published to RabbitMQ"),
        ("bus.dead_lettered", _read_dead, "Messages stored as dead letters"),
        ("bus.reused_ids", _read_reused, "Messages ignored because their id had been used for a different one"),
        ("bus.saga.steps", _read_saga_steps, "Messages that a saga has taken, by what they did to its instance"),
    ):
        meter.create_observable_counter(name, [read], "{message}", description)
    for gauge, (unit, description) in _GAUGES.items():
        meter.create_observable_gauge(gauge, [_gauge_reader(gauge)], unit, description)


def _bounded(error_type: str) -> str:
    """Limit the number of labels: some libraries make an exception class for each error code of a server."""
    if len(_error_types) < _ERROR_TYPES:
        _error_types.add(error_type)
    return error_type if error_type in _error_types else "_OTHER"


def _messaging(system: str, operation: str, destination: str) -> dict[str, str]:
    return {
        "messaging.system": system,
        "messaging.operation.name": operation,
        "messaging.destination.name": destination,
    }


# These run in the collecting thread, so each works on a copy.


def _read_attempts(_: CallbackOptions) -> Iterable[Observation]:
    return [Observation(count, {"bus.outcome": outcome}) for outcome, count in totals().items()]


def _read_consumed(_: CallbackOptions) -> Iterable[Observation]:
    for (system, queue), count in dict(_consumed).items():
        yield Observation(count, _messaging(system, "receive", queue))


def _read_sent(_: CallbackOptions) -> Iterable[Observation]:
    for (destination, refused), count in dict(_sent).items():
        labels = _messaging("rabbitmq", "send", destination)
        yield Observation(count, labels | {"error.type": "refused"} if refused else labels)


def _read_dead(_: CallbackOptions) -> Iterable[Observation]:
    for (handler, error_type), count in dict(_dead).items():
        yield Observation(count, {"bus.handler": handler, "error.type": error_type})


def _read_reused(_: CallbackOptions) -> Iterable[Observation]:
    return [Observation(count, {"bus.handler": handler}) for handler, count in dict(_reused).items()]


def _read_saga_steps(_: CallbackOptions) -> Iterable[Observation]:
    for (saga, outcome), count in dict(_saga_steps).items():
        yield Observation(count, {"bus.saga": saga, "bus.outcome": outcome})


def _gauge_reader(gauge: Gauge) -> Callable[[CallbackOptions], Iterable[Observation]]:
    return lambda _: [Observation(*reading) for source in list(gauge_sources) for reading in source().get(gauge, ())]


observe(_meter)
