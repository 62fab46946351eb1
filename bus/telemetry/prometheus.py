"""The metrics as Prometheus scrapes them."""

from dataclasses import replace
from threading import Lock
from typing import Any

from opentelemetry.exporter.prometheus import PrometheusMetricReader
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import MetricsData
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from bus.telemetry.histograms import HistogramProducer
from bus.telemetry.metrics import observe

# Not the default registry, which is the application's.
_registry = CollectorRegistry()
ProcessCollector(registry=_registry)
_scraping = Lock()
_own_providers: list[MeterProvider] = []
"""Held only so that they are not garbage collected."""


class ScrapeReader(PrometheusMetricReader):
    """Feeds `render`. The base class takes no metric producers, so the histograms are added here."""

    attached = False

    def __init__(self) -> None:
        super().__init__(scope_info_enabled=False, registry=_registry)
        self._histograms = HistogramProducer()
        ScrapeReader.attached = True

    def _receive_metrics(self, metrics_data: MetricsData, timeout_millis: float = 10_000, **kwargs: Any) -> None:
        [resource] = metrics_data.resource_metrics
        own = self._histograms.produce()
        # The SDK may have recorded the same durations too. Drop its copy.
        names = {metric.name for scope in own for metric in scope.metrics}
        others = [replace(s, metrics=[m for m in s.metrics if m.name not in names]) for s in resource.scope_metrics]
        super()._receive_metrics(MetricsData([replace(resource, scope_metrics=[*others, *own])]), timeout_millis)

    def shutdown(self, timeout_millis: float = 30_000, **kwargs: Any) -> None:
        super().shutdown(timeout_millis)
        ScrapeReader.attached = False


def render() -> tuple[bytes, str]:
    """The body and the content type for /metrics. It does no I/O."""
    with _scraping:
        if not ScrapeReader.attached:
            # The global provider is an application's, or there is none, and a reader cannot join it later.
            _own_providers.append(provider := MeterProvider([ScrapeReader()], shutdown_on_exit=False))
            observe(provider.get_meter("bus"))
        return generate_latest(_registry), "text/plain; version=0.0.4; charset=utf-8"
