"""The SDK's providers, for a process that the bus runs itself. One that is already set is left alone."""

import os
from collections.abc import Callable
from uuid import uuid4

from opentelemetry.metrics import set_meter_provider
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import MetricReader, PeriodicExportingMetricReader
from opentelemetry.sdk.resources import OTELResourceDetector, Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.trace.id_generator import RandomIdGenerator
from opentelemetry.trace import set_tracer_provider

from bus.telemetry import metrics as bus_metrics
from bus.telemetry import tracing
from bus.telemetry.histograms import Histograms


def install(service: str, *, traces: bool, metrics: bool, scraped: bool) -> list[Callable[[], object]]:
    """Gives the calls that flush and stop what it set up."""
    # Without an instance id, two workers' counters would overwrite each other in a backend.
    defaults = {"service.name": service, "service.instance.id": str(uuid4())}
    resource = Resource.create({**defaults, **OTELResourceDetector().detect().attributes})
    shutdowns: list[Callable[[], object]] = []
    if (metrics or scraped) and not bus_metrics.is_on():
        shutdowns.append(_meter_provider(resource, exported=metrics, scraped=scraped).shutdown)
    if traces and not tracing.is_on():
        shutdowns.append(_tracer_provider(resource).shutdown)
    return shutdowns


def _meter_provider(resource: Resource, *, exported: bool, scraped: bool) -> MeterProvider:
    readers: list[MetricReader] = []
    # The bus's own bucket counts only ever grow. For any other shape, the SDK has to do the counting.
    shapes = {"TEMPORALITY_PREFERENCE": "cumulative", "DEFAULT_HISTOGRAM_AGGREGATION": "explicit_bucket_histogram"}
    plain = not exported or all(
        os.environ.get(f"OTEL_EXPORTER_OTLP_METRICS_{name}", "").lower() in ("", usual)
        for name, usual in shapes.items()
    )
    if exported:
        from opentelemetry.exporter.otlp.proto.http.metric_exporter import OTLPMetricExporter

        producers = [Histograms()] if plain else []
        readers.append(PeriodicExportingMetricReader(OTLPMetricExporter(), metric_producers=producers))
    if scraped:
        from bus.telemetry.prometheus import Reader

        readers.append(Reader())
    for histogram in bus_metrics.HISTOGRAMS:
        histogram.collected = plain
    set_meter_provider(provider := MeterProvider(readers, resource, shutdown_on_exit=False))
    return provider


def _tracer_provider(resource: Resource) -> TracerProvider:
    from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter

    provider = TracerProvider(resource=resource, shutdown_on_exit=False, id_generator=RandomIdGenerator())
    provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
    set_tracer_provider(provider)
    return provider
