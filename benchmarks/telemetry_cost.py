"""The CPU time that telemetry adds to one command, export included: `python -m benchmarks.telemetry_cost`.

It makes the calls that a queued command with two steps and one outgoing message makes, and nothing else.
"""

import os
import statistics
import subprocess
import sys
import time
from contextvars import copy_context
from types import SimpleNamespace

from opentelemetry import trace

from bus.model.envelope import Destination, Envelope, new_id
from bus.telemetry import metrics, tracing
from bus.telemetry.setup import telemetry
from tests.support.otlp import Receiver

_OUT = Destination("queue", "out")
_COMMANDS = 10_000
_TENTH = {"OTEL_TRACES_SAMPLER": "parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG": "0.1"}
_CASES = {
    "off": {"OTEL_SDK_DISABLED": "true"},
    "metrics": {"OTEL_TRACES_EXPORTER": "none"},
    "metrics, 0% of traces": _TENTH | {"OTEL_TRACES_SAMPLER_ARG": "0"},
    "metrics, 10% of traces": _TENTH,
    "metrics, all traces": {"OTEL_BSP_MAX_QUEUE_SIZE": "100000"},
    "metrics, 10% of traces as SDK spans": _TENTH | {"OTEL_PROPAGATORS": "tracecontext,baggage"},
}


def handle(envelope: Envelope) -> dict[str, str]:
    metrics.consumed("rabbitmq", "in")
    attempt = tracing.ProcessSpan(envelope, "WithdrawHandler", "rabbitmq")
    attempt.attach()
    with attempt.child("load") as load:
        if attempt.recording:
            load.set_attribute("bus.stream.id", ["a-1"])
            load.set_attribute("bus.stream.version", [1])
    if attempt.recording:
        for step in ("validate", "handle"):
            with attempt.child(step):
                pass
    headers = tracing.current_headers()
    with attempt.child("commit"):
        if attempt.trace_id:
            attempt.span.set_attributes(
                {"bus.stream.id": ["a-1"], "bus.stream.expected_version": [1], "bus.stream.version": [2]}
            )
    attempt.end("handled")
    metrics.attempted("rabbitmq", "WithdrawHandler", "in", "handled", None, 0.003)
    return headers


def command(envelope: Envelope) -> None:
    headers = copy_context().run(handle, envelope)
    if headers and (send := tracing.start_send(Envelope(message_id="", message_type="Sent", headers=headers), _OUT)):
        tracing.end(send[0], None)


def measure() -> float:
    envelopes = [Envelope(message_id=new_id(), message_type="Withdraw", queue="in") for _ in range(_COMMANDS)]
    with telemetry(SimpleNamespace(service=SimpleNamespace(name="cost"), ops=None)):
        began = time.process_time()
        for envelope in envelopes:
            command(envelope)
        if flush := getattr(trace.get_tracer_provider(), "force_flush", None):
            flush()
        return (time.process_time() - began) / _COMMANDS * 1e6


def main() -> None:
    for name, variables in _CASES.items():
        with Receiver() as collector:
            run = [sys.executable, "-m", "benchmarks.telemetry_cost", "measure"]
            env = os.environ | collector.env | {"OTEL_BSP_SCHEDULE_DELAY": "5000"} | variables
            costs = sorted(float(subprocess.check_output(run, env=env)) for _ in range(3))
        print(f"{name:38}{statistics.median(costs):6.1f} µs  ({costs[0]:.1f} to {costs[-1]:.1f})")


if __name__ == "__main__":
    print(measure()) if sys.argv[1:] == ["measure"] else main()
