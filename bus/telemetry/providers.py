"""The SDK's providers, for a process that the bus runs itself.

Each `install_` function returns what flushes and stops its provider, or nothing if no exporter could be made.
"""

import os
from collections.abc import Callable
from functools import cache
from random import Random
from typing import Any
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

from bus.telemetry import exporters, metrics, propagation, tracing
from bus.telemetry.environment import variable
from bus.telemetry.recorded import Recorded
from bus.telemetry.unsampled import next_ids

_random = Random()


@cache
def _resource(service: str) -> Resource:
    # Without an instance id, two workers' counters would overwrite each other in a backend.
    defaults = {"service.name": service, "service.instance.id": str(uuid4())}
    return Resource.create({**defaults, **OTELResourceDetector().detect().attributes})


def install_metrics(service: str, names: list[str], *, scraped: bool) -> list[Callable[[], object]]:
    # The bus's own histograms are cumulative, with fixed buckets. If another kind is asked for, the SDK counts.
    defaults = {"TEMPORALITY_PREFERENCE": "cumulative", "DEFAULT_HISTOGRAM_AGGREGATION": "explicit_bucket_histogram"}
    is_usual = all(variable(f"OTEL_EXPORTER_OTLP_METRICS_{k}").lower() in ("", v) for k, v in defaults.items())
    use_own = not names or (names == [exporters.HTTP] and is_usual)
    found: list[Any]
    if names and use_own:
        from bus.telemetry.histograms import HistogramExporter

        found = [HistogramExporter()]
    else:
        found = [each for name in names if (each := exporters.made("metrics", name)) is not None]
    readers = [each if isinstance(each, MetricReader) else PeriodicExportingMetricReader(each) for each in found]
    if scraped:
        from bus.telemetry.prometheus import ScrapeReader

        readers.append(ScrapeReader())
    if not readers:
        return []
    set_meter_provider(provider := MeterProvider(readers, _resource(service), shutdown_on_exit=False))
    for histogram in metrics.HISTOGRAMS:
        histogram.read_directly = use_own
    return [provider.shutdown]


class _IdGenerator(RandomIdGenerator):
    """Uses the ids in `next_ids` where they are set, and otherwise random ones."""

    def generate_trace_id(self) -> int:
        return next_ids.get()[0] or _random.getrandbits(128) or 1

    def generate_span_id(self) -> int:
        return next_ids.get()[1] or _random.getrandbits(64) or 1


def install_traces(service: str, names: list[str]) -> list[Callable[[], object]]:
    found: list[Any]
    if names == [exporters.HTTP]:
        from bus.telemetry.record_exporter import RecordExporter

        found = [own := RecordExporter(_resource(service))]
        limited = any(name.startswith("OTEL_") and name.endswith("_LIMIT") for name in os.environ)
        use_records = not limited and own.takes_records()
    else:
        found = [each for name in names if (each := exporters.made("traces", name)) is not None]
        use_records = False
    if not found:
        return []
    provider = TracerProvider(resource=_resource(service), shutdown_on_exit=False, id_generator=_IdGenerator())
    # One group commit can end 3,000 spans at once, and the SDK's default queue drops all past 2,048.
    queue_size = int(variable("OTEL_BSP_MAX_QUEUE_SIZE") or 16_384)
    batch_size = min(int(variable("OTEL_BSP_MAX_EXPORT_BATCH_SIZE") or 512), queue_size)
    for exporter in found:
        processor = BatchSpanProcessor(exporter, max_queue_size=queue_size, max_export_batch_size=batch_size)
        provider.add_span_processor(processor)
    set_tracer_provider(provider)
    if isinstance(provider.sampler, ParentBased) and propagation.is_w3c():
        tracing.Sampling.follows_parent = True
        tracing.Sampling.root_bound = _root_bound(provider.sampler)
        if use_records:
            Recorded.sink = processor.on_end
    return [provider.shutdown]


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
