"""The metrics as Prometheus scrapes them."""

from collections.abc import Iterator
from itertools import accumulate
from threading import Lock
from typing import Any

from opentelemetry.exporter.prometheus import PrometheusMetricReader
from opentelemetry.sdk.metrics import AlwaysOffExemplarFilter, MeterProvider
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector

from bus.telemetry.environment import variable
from bus.telemetry.metrics import BOUNDS, HISTOGRAMS, observe

_EDGES = [*map(str, BOUNDS), "+Inf"]
_scraping = Lock()
_own_providers: list[MeterProvider] = []
"""Held only so that they are not garbage collected."""


class _Histograms(Collector):
    """The bus's own bucket counts, unless the reader gets the same durations from the SDK."""

    def collect(self) -> Iterator[HistogramMetricFamily]:
        for each in HISTOGRAMS:
            found = list(each.series.values())
            if not found or not (each.read_directly or _own_providers):
                continue
            labels = sorted({label for series in found for label in series.labels})
            names = [label.replace(".", "_") for label in labels]
            family = HistogramMetricFamily(f"{each.name.replace('.', '_')}_seconds", each.description, labels=names)
            for series in found:
                buckets = list(zip(_EDGES, accumulate(tuple(series.buckets)), strict=True))
                family.add_metric([series.labels.get(label, "") for label in labels], buckets, series.seconds)
            yield family


# Not the default registry, which is the application's.
_registry = CollectorRegistry()
ProcessCollector(registry=_registry)
if variable("OTEL_SDK_DISABLED").lower() != "true":
    _registry.register(_Histograms())


class ScrapeReader(PrometheusMetricReader):
    """Feeds `render`."""

    attached = False

    def __init__(self) -> None:
        super().__init__(scope_info_enabled=False, registry=_registry)
        ScrapeReader.attached = True

    def shutdown(self, timeout_millis: float = 30_000, **kwargs: Any) -> None:
        super().shutdown(timeout_millis)
        ScrapeReader.attached = False


def render() -> tuple[bytes, str]:
    """The body and the content type for /metrics. It does no I/O."""
    with _scraping:
        if not ScrapeReader.attached:
            # The global provider is an application's, or there is none, and a reader cannot join it later.
            provider = MeterProvider(
                [ScrapeReader()], exemplar_filter=AlwaysOffExemplarFilter(), shutdown_on_exit=False
            )
            _own_providers.append(provider)
            observe(provider.get_meter("bus"))
        return generate_latest(_registry), "text/plain; version=0.0.4; charset=utf-8"
