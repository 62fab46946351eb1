"""Hands the bus's own bucket counts to the readers that the bus sets up."""

from time import time_ns

from opentelemetry.sdk.metrics import export
from opentelemetry.sdk.util.instrumentation import InstrumentationScope

from bus.telemetry.metrics import BOUNDS, HISTOGRAMS, Series


class HistogramProducer(export.MetricProducer):
    def __init__(self) -> None:
        self._began = time_ns()

    def produce(self, timeout_millis: float = 10_000) -> list[export.ScopeMetrics]:
        cumulative = export.AggregationTemporality.CUMULATIVE
        found = [
            export.Metric(each.name, each.description, "s", export.Histogram(points, cumulative))
            for each in HISTOGRAMS
            if (points := [self._point(series) for series in list(each.series.values())])
        ]
        return [export.ScopeMetrics(InstrumentationScope("bus"), found, "")] if found else []

    def _point(self, series: Series) -> export.HistogramDataPoint:
        buckets = tuple(series.buckets)
        return export.HistogramDataPoint(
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
