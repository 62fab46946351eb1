"""Setting telemetry up, in the `bus` command and inside an application, and the metrics that come of it."""

import json
import os
import subprocess
import sys
from datetime import timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from bus.telemetry.prometheus import render
from bus.worker import gauges
from handlers.accounts.withdraw import SendReceipt
from tests.support.otlp import Receiver
from tests.support.proxy import TcpProxy
from tests.support.service import ROOT
from tests.support.traced import Arrive
from tests.support.waiting import eventually


@pytest.fixture
def otlp():
    with Receiver() as receiver:
        yield receiver


def python(source, *arguments, env=None):
    """The global providers can be set only once, so each case needs a process."""
    command = [sys.executable, "-c", source, *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | (env or {}), capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return done


PATIENCE = "setup._FLUSH_SECONDS = 30"
"""On a busy machine even a collector that answers can take longer than the default."""
ONE_SPAN = f"""
import sys, types
from opentelemetry import trace
from bus.telemetry import metrics, setup
{PATIENCE}
with setup.telemetry(types.SimpleNamespace(service=types.SimpleNamespace(name="from-config"), ops=None)):
    trace.get_tracer("test").start_span("one").end()
    metrics.attempted("rabbitmq", "Handler", None, "handled", None, 0.02)
print([name for name in ("opentelemetry.sdk", "google.protobuf", "requests") if name in sys.modules])
"""


def test_with_nothing_configured_the_sdk_is_not_even_imported():
    assert python(ONE_SPAN).stdout == "[]\n"


@pytest.mark.parametrize(
    ("env", "service", "temporality"),
    [
        ({"OTEL_SERVICE_NAME": "named"}, "named", 2),
        ({"OTEL_RESOURCE_ATTRIBUTES": "service.name=listed"}, "listed", 2),
        ({"OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE": "delta"}, "from-config", 1),
    ],
)
def test_the_standard_variables_apply_and_the_exit_flushes(otlp, env, service, temporality):
    python(ONE_SPAN, env=otlp.env | env | {"OTEL_BSP_SCHEDULE_DELAY": "600000"})

    assert [(span.name, span.resource["service.name"]) for span in otlp.spans] == [("one", service)]
    [(_, point)] = otlp.points("messaging.process.duration")
    assert (point.count, point.sum, point.explicit_bounds[list(point.bucket_counts).index(1)]) == (1, 0.02, 0.025)
    assert otlp.metrics["messaging.process.duration"].histogram.aggregation_temporality == temporality


def test_a_silent_collector_does_not_hold_up_the_exit(otlp):
    otlp.answering.clear()
    done = python(ONE_SPAN.replace(PATIENCE, ""), env=otlp.env | {"OTEL_EXPORTER_OTLP_TIMEOUT": "600"})
    assert "did not take the last telemetry in time" in done.stderr


def test_an_application_s_own_providers_get_the_spans_and_the_metrics(service):
    done = python(
        """
import asyncio, json, sys
from opentelemetry import metrics, trace
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from bus import Bus
from bus.telemetry.prometheus import render
from handlers.accounts.open_account import OpenAccount

metrics.set_meter_provider(MeterProvider([reader := InMemoryMetricReader()]))
trace.set_tracer_provider(provider := TracerProvider())
provider.add_span_processor(SimpleSpanProcessor(exporter := InMemorySpanExporter()))

async def main():
    async with Bus.from_config(sys.argv[1]) as bus:
        with trace.get_tracer("shop").start_as_current_span("request"):
            await bus.invoke(OpenAccount("a-1", "owner"))

asyncio.run(main())
names = {span.context.span_id: span.name for span in exporter.get_finished_spans()}
[scope] = reader.get_metrics_data().resource_metrics[0].scope_metrics
print(json.dumps([
    {span.name: span.parent and names[span.parent.span_id] for span in exporter.get_finished_spans()},
    [p.count for m in scope.metrics if m.name == "messaging.process.duration" for p in m.data.data_points],
    render()[0].decode(),
]))
""",
        service(["handlers.accounts"]).config,
    )
    parents, counts, scraped = json.loads(done.stdout)
    assert (parents["commit"], parents["invoke OpenAccount"]) == ("invoke OpenAccount", "request")
    assert counts == [1]
    assert 'bus_attempts_total{bus_outcome="handled"} 1.0' in scraped
    assert scraped.count("messaging_process_duration_seconds_count") == 1


def test_exception_classes_made_at_run_time_cannot_flood_the_labels():
    done = python("""
from bus.telemetry import metrics
from bus.telemetry.prometheus import render
for number in range(1000):
    metrics.attempted("rabbitmq", "Handler", "queue", "failed", f"Error{number}", 0.1)
print(metrics.totals()["failed"], render()[0].count(b"messaging_process_duration_seconds_count"))
""")
    assert done.stdout == "1000 101\n"


async def test_metrics_count_what_happened_and_carry_nothing_from_a_message(
    service, otlp, rabbitmq_url, amqp, queue_name
):
    queue, out = queue_name("in"), queue_name("out")
    shop = service(
        ["handlers.accounts"],
        rabbitmq={"url": rabbitmq_url},
        listen=[{"queue": queue}],
        route=[{"message": "SendReceipt", "queue": out}],
    )
    worker = await shop.start(env=otlp.env | {"OTEL_TRACES_EXPORTER": "none", "OTEL_METRIC_EXPORT_INTERVAL": "100"})
    amqp.declare(reply_queue := queue_name("wild"))
    for number in range(10):
        account = {"account_id": f"wild-{number}"}
        amqp.publish(queue, "OpenAccount", account | {"owner": "wild"}, reply_to=reply_queue)
        amqp.publish(queue, "Deposit", account | {"amount": 10}, message_id=f"wild-{number}")
        amqp.publish(queue, "Deposit", account | {"amount": 10}, message_id=f"wild-{number}")
        amqp.publish(queue, "Withdraw", account | {"amount": 1})
        amqp.publish(queue, "Withdraw", account | {"amount": 1000})
        amqp.publish(queue, "Withdraw", account | {"amount": 1, "version": 1})
        amqp.publish(queue, f"wild{number}", {})

    def values(name, label):
        return {labels.get(label): point.as_int for labels, point in otlp.points(name) if point.as_int}

    await eventually(lambda: len(worker.logged("Dead-lettered")) == 20)
    await eventually(lambda: len(amqp.received(out)) == len(amqp.received(reply_queue)) == 10)
    await eventually(lambda: values("bus.ready", None) == {None: 1})
    assert await worker.stop() == 0

    destination = "messaging.destination.name"
    assert values("bus.attempts", "bus.outcome") == {"handled": 30, "duplicate": 10, "rejected": 10, "conflict": 10}
    assert sum(point.count for _, point in otlp.points("messaging.process.duration")) == 60
    assert {labels["messaging.system"] for labels, _ in otlp.points("messaging.process.duration")} == {"rabbitmq"}
    assert values("messaging.client.consumed.messages", destination) == {queue: 70}
    assert values("messaging.client.sent.messages", destination) == {out: 10, "(reply)": 10}
    assert sorted(values("bus.dead_lettered", "error.type").values()) == [10, 10]
    assert "wild" not in str([labels for name in otlp.metrics for labels, _ in otlp.points(name)])
    assert otlp.spans == []


def scraped(name):
    """The samples of one metric, by their label values."""
    lines = [line for line in render()[0].decode().splitlines() if line.startswith(name)]
    families = text_string_to_metric_families("\n".join(lines))
    return {" ".join(s.labels.values()): s.value for family in families for s in family.samples if s.name == name}


async def test_gauges_show_the_backlog_and_go_blank_in_an_outage(service, postgres_url, db, monkeypatch):
    monkeypatch.setattr(gauges, "_INTERVAL", 0.05)
    with TcpProxy(postgres_url) as proxy:
        shop = service(
            ["handlers.accounts", "tests.support.traced"],
            postgres={"url": proxy.url()},
            # With no RabbitMQ, what is routed to an exchange stays in the outbox.
            route=[{"message": "SendReceipt", "exchange": "receipts"}, {"message": "Arrive", "queue": "elsewhere"}],
            ops={},
        )
        async with shop.worker() as bus:
            for _ in range(3):
                await bus.send(SendReceipt("a", 1))
            for _ in range(2):
                await bus.send(Arrive("now"))
            await bus.schedule(Arrive("later"), delay=timedelta(hours=1))
            await db.execute("UPDATE outbox SET created_at = now() - interval '1 hour'")
            await eventually(lambda: scraped("bus_outbox_age_seconds").get("receipts", 0) >= 3600)
            assert scraped("bus_outbox_depth") == {"receipts": 3}
            # One reading takes several statements, so its other figures may be from a moment earlier.
            await eventually(lambda: scraped("bus_queue_depth").get("elsewhere postgresql") == 2)
            await eventually(lambda: scraped("bus_scheduled") == {"": 1})
            assert scraped("bus_dead_letters") == {"": 0}

            proxy.refuse()
            await eventually(lambda: (scraped("bus_ready"), scraped("bus_outbox_depth")) == ({"": 0}, {}))
            await db.execute("DELETE FROM outbox")
            proxy.restore()
            await eventually(lambda: (scraped("bus_ready"), scraped("bus_outbox_depth")) == ({"": 1}, {"receipts": 0}))
    assert scraped("bus_ready") == {}
