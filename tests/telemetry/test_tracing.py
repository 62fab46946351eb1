"""Traces and logs, as a collector and a log reader get them from a real worker."""

import json
from collections import Counter

import pika
import pytest
from opentelemetry import trace
from yarl import URL

from handlers.accounts.account import Account, AccountOpened, Deposited
from tests.support.otlp import Receiver
from tests.support.traced import Depart
from tests.support.waiting import eventually

CALLER = "b7ad6b7169203331"
ROUTING_KEY = "messaging.rabbitmq.destination.routing_key"
# A span limit leaves every span to the SDK, as an application's provider does.
BOTH_RECORDERS = pytest.mark.parametrize("env", [{}, {"OTEL_SPAN_EVENT_COUNT_LIMIT": "128"}], ids=["records", "sdk"])


@pytest.fixture
def otlp():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture
def shop(service, rabbitmq_url, queue_name, amqp):
    amqp.declare(queue_name("in"))
    return service(
        ["handlers.accounts", "tests.support.traced"],
        rabbitmq={"url": rabbitmq_url},
        listen=[{"queue": queue_name("in")}],
        route=[{"message": "SendReceipt", "queue": queue_name("out")}],
    )


@pytest.fixture
def publish(amqp, queue_name):
    def publish(type, body, number=None, flags="01", message_id=None, **headers):
        if number is not None:
            headers["traceparent"] = f"00-{number:032x}-{CALLER}-{flags}"
        amqp.publish(queue_name("in"), type, body, message_id=message_id or f"m-{number}", headers=headers)

    return publish


def address(url):
    return {"server.address": URL(url).host, "server.port": URL(url).port}


async def open_accounts(shop, count):
    async with shop.client() as bus, bus.session() as session:
        for number in range(count):
            session.events.start_stream(Account, f"a-{number}", AccountOpened("owner"), Deposited(10**6))
        await session.save_changes()


@pytest.mark.parametrize("system", ["rabbitmq", "postgresql"])
async def test_one_trace_survives_the_outbox_a_retry_a_schedule_a_crash_and_a_replay(
    system, service, otlp, rabbitmq_url, queue_name, db, postgres_url
):
    queue = queue_name("in")
    shop = service(
        ["tests.support.traced"],
        rabbitmq={"url": rabbitmq_url} if system == "rabbitmq" else {},
        listen=[{"queue": queue}],
        route=[{"message": name, "queue": queue} for name in ("Depart", "Stumble", "Hang", "Break", "Arrive")],
    )
    first = await shop.start(env=otlp.env | {"HANG": "1"})
    async with shop.client() as bus:
        await bus.send(Depart("untraced"))
        for trip, trace_id, flags in (("sampled", 1, 1), ("unsampled", 2, 0)):
            caller = trace.SpanContext(trace_id, int(CALLER, 16), True, trace.TraceFlags(flags))
            with trace.use_span(trace.NonRecordingSpan(caller)):
                await bus.send(Depart(trip))

    await eventually(lambda: len(first.logged("At hang")) == 3)
    await eventually(lambda: len(otlp.having({"bus.message.type": "Stumble", "bus.outcome": "handled"})) == 2)
    if system == "rabbitmq":
        await eventually(lambda: len(otlp.having({"bus.message.type": "Hang"})) == 2)
    await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM outbox"))
    first.kill()
    second = await shop.start(env=otlp.env)
    await eventually(lambda: len(second.logged("Dead-lettered")) == 3)
    assert await shop.spawn("dead-letters", "replay", "--all").exited() == 0
    await eventually(lambda: len(second.logged("At arrive")) == 3)
    assert await second.stop() == 0

    traces = {}
    for trip in ("sampled", "unsampled", "untraced"):
        lines = [line for line in first.logged("At ") + second.logged("At ") if line["trip"] == trip]
        stops = Counter(line["event"].removeprefix("At ") for line in lines)
        assert stops == {"depart": 1, "stumble": 3, "hang": 2, "break": 2, "arrive": 1}
        [traces[trip]] = {line["trace_id"] for line in lines}
    assert (traces["sampled"], traces["unsampled"]) == (f"{1:032x}", f"{2:032x}")
    assert {span.trace for span in otlp.spans} == {traces["sampled"], traces["untraced"]}
    for trip, root in (("sampled", CALLER), ("untraced", "")):
        spans = sorted((span for span in otlp.spans if span.trace == traces[trip]), key=lambda span: span.start)
        attempts = [span.attributes for span in spans if span.kind == "CONSUMER"]
        attempts = [each for each in attempts if each["bus.outcome"] != "duplicate"]  # The kill may beat an ack.
        assert [f"{each['bus.message.type']} {each['bus.outcome']}" for each in attempts] == [
            *("Depart handled", "Stumble failed", "Stumble failed", "Stumble handled"),
            *("Hang handled", "Break failed", "Break handled", "Arrive handled"),
        ]
        assert {each["messaging.system"] for each in attempts} == {system}
        server = address(rabbitmq_url if system == "rabbitmq" else postgres_url)
        assert [each for each in attempts if not server.items() <= each.items()] == []
        # The attempt that was killed took its span with it, but its load had ended.
        orphans = [span for span in spans if span.parent not in {other.id for other in spans}]
        assert [span.parent for span in orphans if span.name != "load"] == [root]


async def test_a_message_that_came_with_no_trace_keeps_its_new_one_through_a_crash(shop, otlp, publish):
    for number in range(40):
        publish("Hang", {"trip": f"t-{number}"}, message_id=f"m-{number}")
    env = otlp.env | {"OTEL_TRACES_SAMPLER": "parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG": "0.5"}
    first = await shop.start(env=env | {"HANG": "1"})
    await eventually(lambda: len(first.logged("At hang")) == 40)
    first.kill()
    second = await shop.start(env=env)
    await eventually(lambda: len(second.logged("At break")) == 40)
    assert await second.stop() == 0

    before = {line["trip"]: line["trace_id"] for line in first.logged("At hang")}
    assert {line["trip"]: line["trace_id"] for line in second.logged("At break")} == before
    assert len(set(before.values())) == 40
    kept = {trace_id for trace_id in before.values() if int(trace_id[16:], 16) < 2**63}
    assert {span.trace for span in otlp.spans} == kept
    assert 0 < len(kept) < 40


@BOTH_RECORDERS
async def test_spans_show_the_steps_the_stream_and_each_conflict(
    shop, otlp, publish, amqp, queue_name, env, rabbitmq_url
):
    await open_accounts(shop, 1)
    worker = await shop.start(env=otlp.env | env | {"OTEL_EXPORTER_OTLP_HEADERS": "x-key=abc"})
    publish("Withdraw", {"account_id": "a-0", "amount": 5}, 1, tracestate="shop=1")
    [(receipt, _)] = await eventually(lambda: amqp.received(queue_name("out")))
    publish("Withdraw", {"account_id": "a-0", "amount": 5, "version": 1}, 2)
    publish("Annotate", {}, 3)
    publish("Annotate", {}, 4, baggage="tenant=acme")
    publish("Annotate", {}, message_id="root")
    publish("Annotate", {}, message_id="junk", traceparent="00-junk-01")
    publish("Withdraw", b"{not json", 5)
    await eventually(lambda: len(worker.logged("Dead-lettered")) == 2)
    await eventually(lambda: len(otlp.having({"bus.message.type": "Annotate"})) == 4)
    assert await worker.stop() == 0

    [process] = otlp.having({"messaging.message.id": "m-1"})
    assert (process.name, process.kind, process.parent) == (f"process {queue_name('in')}", "CONSUMER", CALLER)
    assert (process.state, process.flags, process.resource["service.name"]) == ("shop=1", 0x300, "test")
    assert process.attributes == address(rabbitmq_url) | {
        ROUTING_KEY: queue_name("in"),
        "messaging.system": "rabbitmq",
        "messaging.operation.name": "process",
        "messaging.operation.type": "process",
        "messaging.destination.name": queue_name("in"),
        "messaging.message.id": "m-1",
        "bus.message.type": "Withdraw",
        "bus.handler": "WithdrawHandler",
        "bus.attempt": 1,
        "bus.outcome": "handled",
        "bus.stream.id": ["a-0"],
        "bus.stream.expected_version": [2],
        "bus.stream.version": [3],
    }
    load, *_, commit, send = children = otlp.children(process)
    names = ["load", "WithdrawHandler.validate", "WithdrawHandler.handle", "commit", f"send {queue_name('out')}"]
    assert [span.name for span in children] == names
    assert load.attributes == {"bus.stream.id": ["a-0"], "bus.stream.version": [2]}
    assert (load.flags, send.kind) == (0x100, "PRODUCER")
    assert process.start <= load.start < load.end <= commit.start < commit.end <= process.end
    assert receipt.headers["traceparent"] == f"00-{1:032x}-{send.id}-01"
    assert otlp.having(address(rabbitmq_url) | {ROUTING_KEY: queue_name("out")}) == [send]
    assert receipt.headers["tracestate"] == "shop=1"

    [stale] = otlp.having({"messaging.message.id": "m-2"})
    assert (stale.attributes["bus.outcome"], stale.attributes["error.type"]) == ("conflict", "ConcurrencyException")
    assert stale.events == {
        "conflict": {"bus.stream.id": "a-0", "bus.stream.expected_version": 1, "bus.stream.actual_version": 3}
    }
    [unread] = otlp.having({"messaging.message.id": "m-5"})
    assert (unread.trace, unread.attributes["error.type"]) == (f"{5:032x}", "InvalidMessageException")
    assert unread in otlp.having(address(rabbitmq_url))
    lines = {line["message_id"]: line for line in worker.logged("Dead-lettered")}
    assert [lines["m-2"][key] for key in ("trace_id", "span_id", "stream_id")] == [stale.trace, stale.id, "a-0"]
    assert lines["m-5"]["trace_id"] == unread.trace

    for message_id, parent, tenant in (
        ("m-3", CALLER, "none"),
        ("m-4", CALLER, "acme"),
        ("root", "", "none"),
        ("junk", "", "none"),
    ):
        [process] = otlp.having({"messaging.message.id": message_id})
        _, step, _ = otlp.children(process)
        [own] = otlp.children(step)
        assert (process.parent, step.attributes, list(step.events)) == (parent, {"shop.tenant": tenant}, ["looked up"])
        assert (own.name, own.trace, step.trace) == ("own work", process.trace, process.trace)
    assert {headers["x-key"] for headers, _ in otlp.requests} == {"abc"}


@pytest.mark.parametrize("accounts", [1, 50], ids=["chain", "group"])
async def test_commands_that_share_a_commit_keep_their_own_traces(shop, otlp, publish, amqp, queue_name, db, accounts):
    await open_accounts(shop, accounts)
    numbers = range(1, 151)
    for number in numbers:
        body = {"account_id": f"a-{number % accounts}", "amount": number}
        publish("Withdraw", body, number if number % 3 else None, f"0{number % 2}", f"m-{number}")
    worker = await shop.start(env=otlp.env)
    await eventually(lambda: len(amqp.received(queue_name("out"))) == 150)
    assert await worker.stop() == 0

    commits = await db.fetchval("SELECT count(DISTINCT xmin::text) FROM events WHERE type = 'Withdrawn'")
    assert commits < 100
    sent = {body["amount"]: sent.headers["traceparent"].split("-") for sent, body in amqp.received(queue_name("out"))}
    assert len({trace_id for _, trace_id, _, _ in sent.values()}) == 150
    for number, (_, trace_id, span_id, _) in sent.items():
        spans = [span for span in otlp.spans if span.trace == trace_id]
        if number % 3:
            assert int(trace_id, 16) == number
        if number % 3 and not number % 2:
            assert (spans, span_id) == ([], CALLER)
            continue
        [process] = [span for span in spans if span.attributes.get("bus.outcome") == "handled"]
        assert process.attributes["messaging.message.id"] == f"m-{number}"
        *_, handle, commit, send = children = otlp.children(process)
        assert (handle.name, commit.name, send.id) == ("WithdrawHandler.handle", "commit", span_id)
        assert {span.trace for span in children} == {trace_id}


async def test_a_worker_without_telemetry_passes_a_trace_on(shop, publish, amqp, queue_name):
    await open_accounts(shop, 1)
    publish("Withdraw", {"account_id": "a-0", "amount": 1}, 1, tracestate="shop=1")
    publish("Withdraw", {"account_id": "a-0", "amount": 2}, 2, baggage="tenant=acme")
    publish("Withdraw", {"account_id": "a-0", "amount": 3})
    async with shop.worker():
        await eventually(lambda: len(amqp.received(queue_name("out"))) == 3)

    names = {"traceparent", "tracestate", "baggage"}
    assert [{k: v for k, v in sent.headers.items() if k in names} for sent, _ in amqp.received(queue_name("out"))] == [
        {"traceparent": f"00-{1:032x}-{CALLER}-01", "tracestate": "shop=1"},
        {"traceparent": f"00-{2:032x}-{CALLER}-01", "baggage": "tenant=acme"},
        {},
    ]


async def test_spans_have_the_routing_key_of_an_exchange(service, otlp, rabbitmq_url, queue_name, amqp):
    queue, exchange, key = queue_name("in"), queue_name("trips"), "trips.départ"
    shop = service(
        ["tests.support.traced"],
        rabbitmq={"url": rabbitmq_url},
        listen=[{"queue": queue}],
        route=[{"message": "Stumble", "exchange": exchange, "routing_key": key}],
    )
    worker = await shop.start(env=otlp.env)
    with pika.BlockingConnection(pika.URLParameters(rabbitmq_url)) as connection:
        channel = connection.channel()
        channel.exchange_declare(exchange, "topic")
        channel.queue_bind(queue, exchange, "trips.*")
    amqp.publish(queue, "Depart", {"trip": "home"})
    await eventually(lambda: {span.kind for span in otlp.having({ROUTING_KEY: key})} == {"PRODUCER", "CONSUMER"})
    assert await worker.stop() == 0


@pytest.mark.parametrize("exporter", ["otlp", "none"])
async def test_a_trace_in_b3_headers_alone_goes_on(shop, otlp, publish, amqp, queue_name, exporter):
    await open_accounts(shop, 1)
    worker = await shop.start(env=otlp.env | {"OTEL_PROPAGATORS": "b3", "OTEL_TRACES_EXPORTER": exporter})
    as_in_http = {"X-B3-TraceId": f"{2:032x}", "X-B3-SpanId": CALLER, "X-B3-Sampled": "1"}
    for number, headers in enumerate([{"b3": f"{1:032x}-{CALLER}-1"}, as_in_http, {"b3": f"{3:032x}-{CALLER}-0"}], 1):
        publish("Withdraw", {"account_id": "a-0", "amount": number}, message_id=f"m-{number}", **headers)
    await eventually(lambda: len(amqp.received(queue_name("out"))) == 3)
    assert await worker.stop() == 0

    sent = sorted(each.headers["b3"].split("-") for each, _ in amqp.received(queue_name("out")))
    assert [(int(trace_id, 16), sampled) for trace_id, _, sampled in sent] == [(1, "1"), (2, "1"), (3, "0")]
    sends = sorted([span.trace, span.id, "1"] for span in otlp.spans if span.kind == "PRODUCER")
    assert sends == (sent[:2] if exporter == "otlp" else [])


async def test_no_password_or_payload_reaches_a_log_a_span_or_a_metric(shop, otlp, publish, db):
    publish("Leak", {"card": "4111-1111"}, 1)
    worker = await shop.start(env=otlp.env)
    await eventually(lambda: worker.logged("Dead-lettered"))
    assert await worker.stop() == 0

    hidden = "https://shop:***@payments.invalid/charge"
    for event in ("Own line", "Library line", "Retrying", "Dead-lettered"):
        line = worker.logged(event)[0]
        assert hidden in json.dumps(line)
        assert (line["trace_id"], line["message_id"], line["message_type"]) == (f"{1:032x}", "m-1", "Leak")
    assert {span.error for span in otlp.spans} == {"", f"OSError: Cannot reach {hidden}"}
    assert all(json.loads(line)["timestamp"] for line in worker.output.splitlines())
    exported = b"".join(body for _, body in otlp.requests).decode("latin-1")
    stored = str(tuple(await db.fetchrow("SELECT error, traceback FROM dead_letters")))
    for text in (worker.output, exported, stored):
        assert "hunter2" not in text
        assert "4111-1111" not in text
