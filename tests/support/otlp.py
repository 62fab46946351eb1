"""An OTLP/HTTP receiver on loopback."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest


class Receiver:
    def __init__(self):
        self.spans = []
        self.metrics = {}
        """The latest of each, by name."""
        self.requests = []
        self.answering = threading.Event()
        self.answering.set()
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                receiver.requests.append((self.headers, body))
                if take := {"/v1/traces": receiver._take_spans, "/v1/metrics": receiver._take_metrics}.get(self.path):
                    take(body)
                if not receiver.answering.is_set():
                    receiver.answering.wait(60)
                    return
                self.send_response(200)
                self.send_header("Content-Length", "0")
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.env = {
            "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{self._server.server_port}",
            "OTEL_BSP_SCHEDULE_DELAY": "50",
        }

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.answering.set()
        self._server.shutdown()
        self._server.server_close()

    def having(self, attributes):
        return [span for span in list(self.spans) if attributes.items() <= span.attributes.items()]

    def children(self, parent):
        return sorted((span for span in self.spans if span.parent == parent.id), key=lambda span: span.start)

    def points(self, name):
        """(labels, data point) pairs."""
        if (metric := self.metrics.get(name)) is None:
            return []
        return [(_plain(point.attributes), point) for point in getattr(metric, metric.WhichOneof("data")).data_points]

    def _take_spans(self, body):
        for group in ExportTraceServiceRequest.FromString(body).resource_spans:
            self.spans += [
                SimpleNamespace(
                    name=span.name,
                    trace=span.trace_id.hex(),
                    id=span.span_id.hex(),
                    parent=span.parent_span_id.hex(),
                    kind=span.SpanKind.Name(span.kind).removeprefix("SPAN_KIND_"),
                    state=span.trace_state,
                    flags=span.flags,
                    start=span.start_time_unix_nano,
                    end=span.end_time_unix_nano,
                    error=span.status.message,
                    attributes=_plain(span.attributes),
                    events={event.name: _plain(event.attributes) for event in span.events},
                    resource=_plain(group.resource.attributes),
                )
                for scope in group.scope_spans
                for span in scope.spans
            ]

    def _take_metrics(self, body):
        for group in ExportMetricsServiceRequest.FromString(body).resource_metrics:
            self.metrics |= {metric.name: metric for scope in group.scope_metrics for metric in scope.metrics}


def _plain(pairs):
    return {pair.key: _value(pair.value) for pair in pairs}


def _value(value):
    kind = value.WhichOneof("value")
    return [_value(item) for item in value.array_value.values] if kind == "array_value" else getattr(value, kind)
