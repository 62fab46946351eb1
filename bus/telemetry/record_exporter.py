"""The OTLP span exporter, extended to send the bus's `Recorded` spans too."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.common.v1.common_pb2 import AnyValue, KeyValue
from opentelemetry.proto.trace.v1.trace_pb2 import SPAN_FLAGS_CONTEXT_HAS_IS_REMOTE_MASK as LOCAL
from opentelemetry.proto.trace.v1.trace_pb2 import SPAN_FLAGS_CONTEXT_IS_REMOTE_MASK as REMOTE
from opentelemetry.proto.trace.v1.trace_pb2 import Span
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExportResult
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import SpanKind

from bus.telemetry.logs import log
from bus.telemetry.recorded import Recorded

_KINDS = {kind: Span.SpanKind.Value(f"SPAN_KIND_{kind.name}") for kind in SpanKind}


class RecordExporter(OTLPSpanExporter):
    def __init__(self, resource: Resource) -> None:
        super().__init__()
        self._resource = resource

    def takes_records(self) -> bool:
        """Records rely on two things that a later SDK may change. If it has, every span is left to the SDK.

        They are sent with the base class's private HTTP client, and the batch processor must pass them on unread.
        """
        if not hasattr(getattr(self, "_client", None), "export"):
            return False
        record: Any = Recorded("probe", SpanKind.INTERNAL, {}, remote=False)
        processor = BatchSpanProcessor(passed := InMemorySpanExporter(), max_queue_size=2, max_export_batch_size=2)
        with suppress(Exception):
            processor.on_end(record)
        processor.shutdown()  # type: ignore[no-untyped-call]
        return list(passed.get_finished_spans()) == [record]

    def export(self, spans: Sequence[Any]) -> SpanExportResult:
        records = [span for span in spans if type(span) is Recorded]
        others = [span for span in spans if type(span) is not Recorded]
        sent = not records or self._send(records)
        if others and super().export(others) is not SpanExportResult.SUCCESS:
            sent = False
        return SpanExportResult.SUCCESS if sent else SpanExportResult.FAILURE

    def _send(self, records: list[Recorded]) -> bool:
        body = self._encode(records)
        try:
            return self._client.export(body).success
        except (AttributeError, TypeError) as error:
            Recorded.sink = None
            log.warning(
                "Some spans are lost: this SDK cannot send the bus's own, and records the rest", error=str(error)
            )
            return False

    def _encode(self, records: list[Recorded]) -> bytes:
        request = ExportTraceServiceRequest()
        group = request.resource_spans.add(schema_url=self._resource.schema_url)
        group.resource.attributes.extend(_pair(key, value) for key, value in self._resource.attributes.items())
        add = group.scope_spans.add(scope={"name": "bus"}).spans.add
        for record in records:
            traceparent = record.parent["traceparent"]
            span = add(
                trace_id=bytes.fromhex(traceparent[3:35]),
                span_id=record.span_id.to_bytes(8),
                name=record.name,
                kind=_KINDS[record.kind],
                start_time_unix_nano=record.began,
                end_time_unix_nano=record.ended,
                flags=LOCAL | REMOTE if record.remote and not record.root else LOCAL,
            )
            if not record.root:
                span.parent_span_id = bytes.fromhex(traceparent[36:52])
            if "tracestate" in record.parent:
                span.trace_state = record.parent["tracestate"]
            if record.attributes:
                items = record.attributes.items()
                span.attributes.extend([_cached_pair(k, v) if type(v) is str else _pair(k, v) for k, v in items])
        return bytes(request.SerializeToString())


def _pair(key: str, value: object) -> KeyValue:
    pair = KeyValue(key=key)
    _fill(pair.value, value)
    return pair


_cached_pair = lru_cache(256)(_pair)


def _fill(target: AnyValue, value: object) -> None:
    if isinstance(value, bool):
        target.bool_value = value
    elif isinstance(value, int) and -(2**63) <= value < 2**63:
        target.int_value = value
    elif isinstance(value, float):
        target.double_value = value
    elif isinstance(value, list | tuple):
        for item in value:
            _fill(target.array_value.values.add(), item)
    else:
        # One lone surrogate would otherwise make the whole batch fail to encode.
        target.string_value = str(value).encode(errors="replace").decode()
