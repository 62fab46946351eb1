"""The OTLP metric exporter, extended to send the bus's own bucket counts too."""

from dataclasses import replace
from time import time_ns
from typing import Any

from opentelemetry.exporter.otlp.proto.http.metric_exporter import OTLPMetricExporter
from opentelemetry.sdk.metrics import export as sdk
from opentelemetry.sdk.util.instrumentation import InstrumentationScope

from bus.telemetry.metrics import BOUNDS, HISTOGRAMS, Series


class HistogramExporter(OTLPMetricExporter):
    def __init__(self) -> None:
        super().__init__()
        self._began = time_ns()

    def export(self, metrics_data: sdk.MetricsData, *args: Any, **kwargs: Any) -> sdk.MetricExportResult:
        cumulative = sdk.AggregationTemporality.CUMULATIVE
        own = [
            sdk.Metric(each.name, each.description, "s", sdk.Histogram(points, cumulative))
            for each in HISTOGRAMS
            if each.read_directly and (points := [self._point(series) for series in list(each.series.values())])
        ]
        if own:
            first, *others = metrics_data.resource_metrics
            scopes = [*first.scope_metrics, sdk.ScopeMetrics(InstrumentationScope("bus"), own, "")]
            metrics_data = sdk.MetricsData([replace(first, scope_metrics=scopes), *others])
        return super().export(metrics_data, *args, **kwargs)

    def _point(self, series: Series) -> sdk.HistogramDataPoint:
        buckets = tuple(series.buckets)
        return sdk.HistogramDataPoint(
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
