"""The SDK's providers, for a process that the bus runs itself. One that is already set is left alone."""

import os
from collections.abc import Callable
from random import Random
from uuid import uuid4

from opentelemetry.context import Context
from opentelemetry.metrics import set_meter_provider
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import MetricReader, PeriodicExportingMetricReader
from opentelemetry.sdk.resources import OTELResourceDetector, Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.trace.id_generator import RandomIdGenerator
from opentelemetry.sdk.trace.sampling import Decision, ParentBased, Sampler
from opentelemetry.trace import set_tracer_provider

from bus.telemetry import metrics as bus_metrics
from bus.telemetry import tracing
from bus.telemetry.histograms import HistogramProducer
from bus.telemetry.recorded import Recorded
from bus.telemetry.unsampled import next_ids

_random = Random()


def install(service: str, *, traces: bool, metrics: bool, scraped: bool) -> list[Callable[[], object]]:
    """Returns a function for each provider that it set up, which flushes and stops it."""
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
    # The bus's own histograms are cumulative, with fixed buckets. If another kind is asked for, the SDK counts.
    defaults = {"TEMPORALITY_PREFERENCE": "cumulative", "DEFAULT_HISTOGRAM_AGGREGATION": "explicit_bucket_histogram"}
    use_own = not exported or all(
        os.environ.get(f"OTEL_EXPORTER_OTLP_METRICS_{name}", "").lower() in ("", usual)
        for name, usual in defaults.items()
    )
    if exported:
        from opentelemetry.exporter.otlp.proto.http.metric_exporter import OTLPMetricExporter

        producers = [HistogramProducer()] if use_own else []
        readers.append(PeriodicExportingMetricReader(OTLPMetricExporter(), metric_producers=producers))
    if scraped:
        from bus.telemetry.prometheus import ScrapeReader

        readers.append(ScrapeReader())
    for histogram in bus_metrics.HISTOGRAMS:
        histogram.read_directly = use_own
    set_meter_provider(provider := MeterProvider(readers, resource, shutdown_on_exit=False))
    return provider


class _IdGenerator(RandomIdGenerator):
    """Uses the ids in `next_ids` where they are set, and otherwise random ones."""

    def generate_trace_id(self) -> int:
        return next_ids.get()[0] or _random.getrandbits(128) or 1

    def generate_span_id(self) -> int:
        return next_ids.get()[1] or _random.getrandbits(64) or 1


def _tracer_provider(resource: Resource) -> TracerProvider:
    from bus.telemetry.exporting import RecordExporter

    provider = TracerProvider(resource=resource, shutdown_on_exit=False, id_generator=_IdGenerator())
    # One group commit can end 3,000 spans at once, and the SDK's default queue drops all past 2,048.
    queue_size = None if os.environ.get("OTEL_BSP_MAX_QUEUE_SIZE") else 16_384
    exporter = RecordExporter(resource)
    provider.add_span_processor(processor := BatchSpanProcessor(exporter, max_queue_size=queue_size))
    set_tracer_provider(provider)
    if isinstance(provider.sampler, ParentBased) and not os.environ.get("OTEL_PROPAGATORS"):
        tracing.Sampling.follows_parent = True
        tracing.Sampling.root_bound = _root_bound(provider.sampler)
        limited = any(name.startswith("OTEL_") and name.endswith("_LIMIT") for name in os.environ)
        if exporter.takes_records and not limited:
            Recorded.sink = processor.on_end
    return provider


def _root_bound(sampler: Sampler) -> int:
    """The lowest id that the sampler drops. Each built-in sampler keeps exactly the ids below some bound."""
    low, high = 0, 2**64
    while low < high:
        middle = (low + high) // 2
        if sampler.should_sample(Context(), middle, "").decision is not Decision.DROP:
            low = middle + 1
        else:
            high = middle
    return low
