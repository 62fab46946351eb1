"""`make test-vendors`: the package installs and traces beside the current release of each vendor's distribution.

Each gets a virtual environment of its own. Everything that would call a vendor is turned off, and every endpoint is
on loopback.
"""

import subprocess
import sys

import pytest

from tests.release.ranges import ROOT, uv
from tests.support.otlp import Receiver
from tests.support.waiting import eventually

pytestmark = pytest.mark.timeout(900)

_OFFLINE = {
    "PYTHONPATH": "",  # So that the installed package runs, not this folder's.
    "OTEL_EXPERIMENTAL_RESOURCE_DETECTORS": "otel",  # Azure's would ask the cloud's metadata address.
    "OTEL_LOGS_EXPORTER": "none",
    "APPLICATIONINSIGHTS_STATSBEAT_DISABLED_ALL": "true",
    "APPLICATIONINSIGHTS_SDKSTATS_DISABLED": "true",
    "APPLICATIONINSIGHTS_CONTROLPLANE_DISABLED": "true",
}
_HANDLERS = """
import os, sys
from msgspec import Struct

def stay_on_loopback(event, arguments):
    # In case a later release calls home in a new way: the worker ends before anything is sent.
    if event in ("socket.getaddrinfo", "socket.connect"):
        target = arguments[0] if event == "socket.getaddrinfo" else arguments[1]
        host = target[0] if isinstance(target, tuple) else target
        if host not in ("127.0.0.1", "::1", "localhost") and not str(host).startswith("/"):
            print("Refused to reach", host, flush=True)
            os._exit(9)

sys.addaudithook(stay_on_loopback)

class Ping(Struct):
    pass

class Pong(Struct):
    pass

def handle_ping(message: Ping) -> Pong:
    return Pong()
"""
_LOGFIRE = """
import logfire
logfire.configure(send_to_logfire=False, fleet=False, console=False, distributed_tracing=True, service_name="vendor")
"""
_AZURE = """
from azure.monitor.opentelemetry import configure_azure_monitor
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace.export import BatchSpanProcessor

here = os.environ["OTEL_EXPORTER_OTLP_ENDPOINT"]
configure_azure_monitor(
    connection_string=f"InstrumentationKey=11111111-1111-4111-8111-111111111111;IngestionEndpoint={here};LiveEndpoint={here}",
    enable_live_metrics=False,
    enable_performance_counters=False,
    disable_offline_storage=True,
    sampling_ratio=1.0,
    resource=Resource({"service.name": "vendor"}),
    span_processors=[BatchSpanProcessor(OTLPSpanExporter())],
)
"""
_GRPC_COLLECTOR = """
import sys, urllib.request
from concurrent.futures import ThreadPoolExecutor
import grpc

def export(path):
    def forward(body, _):
        return urllib.request.urlopen(sys.argv[1] + path, body).read()
    return {"Export": grpc.unary_unary_rpc_method_handler(forward)}

server = grpc.server(ThreadPoolExecutor(2), [
    grpc.method_handlers_generic_handler(f"opentelemetry.proto.collector.{service}", export(path))
    for service, path in (("trace.v1.TraceService", "/v1/traces"), ("metrics.v1.MetricsService", "/v1/metrics"))
])
port = server.add_insecure_port("127.0.0.1:0")
server.start()
print(port, flush=True)
sys.stdin.read()
"""


@pytest.fixture
def otlp():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture
def install(tmp_path):
    """Gives the folder of programs. The vendor comes first and is then held, so that we cannot push it back."""

    def install(requirement):
        folder, name = tmp_path / "venv", requirement.partition("[")[0]
        uv("venv", "--quiet", "--python", sys.executable, folder)
        uv("pip", "install", "--quiet", "--python", folder, requirement)
        [current] = [line for line in uv("pip", "freeze", "--python", folder).split() if line.startswith(f"{name}==")]
        uv("pip", "install", "--quiet", "--python", folder, requirement, current, ROOT)
        uv("pip", "check", "--python", folder)
        print(current)
        return folder / "bin"

    return install


@pytest.fixture
def ping(service, otlp, rabbitmq_url, queue_name, amqp):
    """Has a worker handle one message and stop. With [ops] and an endpoint, the bus would set both providers itself."""

    async def ping(program, set_up="", **env):
        shop = service(
            source=_HANDLERS + set_up,
            rabbitmq={"url": rabbitmq_url},
            listen=[{"queue": queue_name("in")}],
            route=[{"message": "Pong", "queue": queue_name("out")}],
            ops={"port": 0},
        )
        worker = await shop.start(program=program, env=otlp.env | _OFFLINE | env)
        amqp.publish(queue_name("in"), "Ping", {}, headers={"traceparent": f"00-{7:032x}-{1:016x}-01"})
        await eventually(lambda: amqp.received(queue_name("out")))
        assert await worker.stop() == 0
        assert "Overriding" not in worker.output
        return worker

    return ping


def traced(otlp):
    """The resource of the one message's spans, which must all have arrived."""
    [process], [send] = otlp.having({"bus.message.type": "Ping"}), otlp.having({"bus.message.type": "Pong"})
    assert (process.trace, process.attributes["bus.outcome"], send.parent) == (f"{7:032x}", "handled", process.id)
    assert "commit" in [span.name for span in otlp.children(process)]
    return process.resource


async def test_logfire(install, ping, otlp):
    await ping([install("logfire") / "bus"], _LOGFIRE)
    assert traced(otlp)["service.name"] == "vendor"
    assert [point.count for _, point in otlp.points("messaging.process.duration")] == [1]


async def test_azure_monitor(install, ping, otlp, queue_name):
    await ping([install("azure-monitor-opentelemetry") / "bus"], _AZURE)
    assert traced(otlp)["service.name"] == "vendor"
    own_format = b"".join(body for headers, body in otlp.requests if "json" in headers["Content-Type"]).decode()
    assert f"process {queue_name('in')}" in own_format
    assert "messaging.process.duration" in own_format


@pytest.mark.parametrize("instrumented", [True, False], ids=["opentelemetry-instrument", "bus alone"])
async def test_the_distro_over_grpc(install, ping, otlp, instrumented):
    programs = install("opentelemetry-distro[otlp]")
    command = [programs / "python", "-c", _GRPC_COLLECTOR, otlp.env["OTEL_EXPORTER_OTLP_ENDPOINT"]]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as collector:
        env = {"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{int(collector.stdout.readline())}"}
        if instrumented:
            await ping([programs / "opentelemetry-instrument", "--", programs / "bus"], **env)
        else:
            await ping([programs / "bus"], OTEL_EXPORTER_OTLP_PROTOCOL="grpc", **env)
    assert ("telemetry.auto.version" in traced(otlp)) == instrumented
    assert [point.count for _, point in otlp.points("messaging.process.duration")] == [1]


async def test_the_distro_without_its_exporter_stops_nothing(install, ping):
    programs = install("opentelemetry-distro")
    worker = await ping([programs / "opentelemetry-instrument", "--", programs / "bus"])
    assert worker.logged("OTEL_EXPORTER_OTLP_PROTOCOL asks for gRPC")
