"""No OTEL_* value stops a worker, and a provider that somebody else has set is the one that is used."""

import pytest

from tests.support.otlp import Receiver
from tests.support.waiting import eventually
from tests.telemetry.test_telemetry import ONE_SPAN, python

_HANDLERS = """
from msgspec import Struct

class Ping(Struct):
    pass

def handle_ping(message: Ping) -> None:
    pass
"""
_NUMBERS = [
    *(f"OTEL_BSP_{name}" for name in ("SCHEDULE_DELAY", "EXPORT_TIMEOUT", "MAX_QUEUE_SIZE", "MAX_EXPORT_BATCH_SIZE")),
    *(f"OTEL_{name}_COUNT_LIMIT" for name in ("ATTRIBUTE", "SPAN_ATTRIBUTE", "SPAN_EVENT", "LINK_ATTRIBUTE")),
    *(f"OTEL_EXPORTER_OTLP_{signal}TIMEOUT" for signal in ("", "TRACES_", "METRICS_")),
    *("OTEL_ATTRIBUTE_VALUE_LENGTH_LIMIT", "OTEL_METRIC_EXPORT_INTERVAL", "OTEL_METRIC_EXPORT_TIMEOUT"),
]
_NAMES = [
    *("OTEL_PROPAGATORS", "OTEL_EXPORTER_OTLP_PROTOCOL", "OTEL_METRICS_EXEMPLAR_FILTER"),
    *("OTEL_PYTHON_TRACER_PROVIDER", "OTEL_PYTHON_METER_PROVIDER"),
]
_LEFT_TO_THE_SDK = [
    *("OTEL_TRACES_SAMPLER", "OTEL_TRACES_SAMPLER_ARG", "OTEL_RESOURCE_ATTRIBUTES", "OTEL_SDK_DISABLED"),
    *("OTEL_EXPORTER_OTLP_COMPRESSION", "OTEL_EXPORTER_OTLP_HEADERS", "OTEL_EXPERIMENTAL_RESOURCE_DETECTORS"),
    *("OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE", "OTEL_EXPORTER_OTLP_METRICS_DEFAULT_HISTOGRAM_AGGREGATION"),
    *("OTEL_LOGS_EXPORTER", "OTEL_LOG_LEVEL", "OTEL_PYTHON_CONTEXT"),
]


@pytest.fixture
def otlp():
    with Receiver() as receiver:
        yield receiver


@pytest.mark.parametrize("value", ["nonsense", "-1", ""])
async def test_a_worker_with_every_variable_wrong_warns_and_exports_with_the_defaults(service, otlp, db, value):
    env = otlp.env | dict.fromkeys(_NUMBERS + _NAMES + _LEFT_TO_THE_SDK, value)
    shop = service(source=_HANDLERS, ops={"port": 0})
    worker = await shop.start(env=env)
    assert await shop.spawn("send", "Ping", "{}").exited() == 0
    await eventually(lambda: db.fetchval("SELECT count(record) FROM inbox"))  # Sending leaves a row with none.
    assert await worker.stop() == 0

    assert len(otlp.having({"bus.message.type": "Ping", "bus.outcome": "handled"})) == 1
    assert [point.count for _, point in otlp.points("messaging.process.duration")] == [1]
    if value:
        assert [name for name in _NUMBERS + _NAMES if not worker.logged(name)] == []


@pytest.mark.parametrize(
    ("env", "warning", "spans", "metrics"),
    [
        ({"EXPORTER_OTLP_PROTOCOL": "grpc"}, "Install opentelemetry-exporter-otlp-proto-grpc", False, False),
        ({"EXPORTER_OTLP_METRICS_PROTOCOL": "http/json"}, "so metrics go as http/protobuf", True, True),
        ({"TRACES_EXPORTER": "zipkin"}, "OTEL_TRACES_EXPORTER names 'zipkin'", False, True),
        ({"TRACES_EXPORTER": "zipkin, OTLP", "METRICS_EXPORTER": "otlp,statsd"}, "names 'statsd'", True, True),
        ({"EXPORTER_OTLP_TRACES_ENDPOINT": "me:secret@localhost:4318"}, "'me:***@localhost:4318'", False, True),
        ({"EXPORTER_OTLP_HEADERS": "Authorization: Bearer secret"}, "Header format invalid", True, True),
        ({"PYTHON_EXPORTER_OTLP_HTTP_CREDENTIAL_PROVIDER": "absent"}, "No traces are exported", False, False),
        ({"PROPAGATORS": "xray,B3", "BSP_MAX_QUEUE_SIZE": "10"}, "OTEL_PROPAGATORS names 'xray'", True, True),
    ],
)
def test_what_cannot_work_is_named_and_the_rest_goes_on(otlp, env, warning, spans, metrics):
    done = python(ONE_SPAN, env=otlp.env | {f"OTEL_{name}": value for name, value in env.items()})
    assert warning in done.stderr
    assert "secret" not in done.stderr
    assert (bool(otlp.spans), bool(otlp.points("messaging.process.duration"))) == (spans, metrics)


def test_a_line_break_after_a_value_is_dropped(otlp):
    python(ONE_SPAN, env={name: f"{value}\n" for name, value in otlp.env.items()})
    assert otlp.spans


def test_the_exporter_of_any_installed_package_can_be_named():
    printed = python(ONE_SPAN, env={"OTEL_TRACES_EXPORTER": "console", "OTEL_METRICS_EXPORTER": "console"}).stdout
    assert '"name": "one"' in printed
    assert '"name": "messaging.process.duration"' in printed


async def test_a_provider_set_by_a_module_of_handlers_is_used(service, otlp):
    own_provider = """
from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider, export

trace.set_tracer_provider(provider := TracerProvider(resource=Resource({"service.name": "own"})))
provider.add_span_processor(export.SimpleSpanProcessor(OTLPSpanExporter()))
"""
    shop = service(source=_HANDLERS + own_provider)
    worker = await shop.start(env=otlp.env)
    assert await shop.spawn("send", "Ping", "{}", env=otlp.env).exited() == 0
    [span] = await eventually(lambda: otlp.having({"bus.outcome": "handled"}))
    assert await worker.stop() == 0
    assert span.resource["service.name"] == "own"
    assert "Overriding" not in worker.output


@pytest.mark.parametrize(
    "change",
    [
        "RecordExporter._client = property(lambda self: None, lambda self, client: None)",
        "BatchSpanProcessor.on_end = lambda self, span: span.instrumentation_scope",
    ],
    ids=["no client", "spans are read"],
)
def test_records_are_not_used_with_an_sdk_whose_insides_differ(otlp, change):
    source = """
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from bus.telemetry.record_exporter import RecordExporter
print(RecordExporter(Resource({})).takes_records())
%s
print(RecordExporter(Resource({})).takes_records())
"""
    assert python(source % change, env=otlp.env).stdout.split() == ["True", "False"]
