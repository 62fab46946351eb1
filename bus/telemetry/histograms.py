"""Hands the bus's own bucket counts to the readers that the bus sets up."""

from time import time_ns

from opentelemetry.sdk.metrics.export import (
    AggregationTemporality,
    Histogram,
    HistogramDataPoint,
    Metric,
    MetricProducer,
    ScopeMetrics,
)
from opentelemetry.sdk.util.instrumentation import InstrumentationScope

from bus.telemetry.metrics import BOUNDS, HISTOGRAMS, Series


class Histograms(MetricProducer):
    def __init__(self) -> None:
        self._began = time_ns()

    def produce(self, timeout_millis: float = 10_000) -> list[ScopeMetrics]:
        found = [
            Metric(each.name, each.description, "s", Histogram(points, AggregationTemporality.CUMULATIVE))
            for each in HISTOGRAMS
            if (points := [self._point(series) for series in list(each.series.values())])
        ]
        return [ScopeMetrics(InstrumentationScope("bus"), found, "")] if found else []

    def _point(self, series: Series) -> HistogramDataPoint:
        buckets = tuple(series.buckets)
        return HistogramDataPoint(
            attributes=series.labels,
            start_time_unix_nano=self._began,
            time_unix_nano=time_ns(),
            count=sum(buckets),
            sum=series.seconds,
            bucket_counts=buckets,
            explicit_bounds=BOUNDS,
            min=None,
            max=None,
        )
