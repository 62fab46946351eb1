"""Reading and writing trace headers with the process's propagator, whichever headers that uses."""

from collections.abc import Mapping
from functools import lru_cache

from opentelemetry import propagate
from opentelemetry.context import Context
from opentelemetry.propagators.textmap import TextMapPropagator

from bus.telemetry import environment
from bus.telemetry.logs import log

_W3C = {"traceparent", "tracestate", "baggage"}


def is_w3c() -> bool:
    """Whether exactly the W3C headers are in use, as they are by default."""
    return _is_w3c(propagate.get_global_textmap())


@lru_cache(1)
def _is_w3c(propagator: TextMapPropagator) -> bool:
    warn_of_ignored()  # Inside an application, this is the first chance.
    return propagator.fields == _W3C


def extract(headers: Mapping[str, str], base: Context | None = None) -> Context:
    if not is_w3c():
        # Senders write X-B3-TraceId as in HTTP, but the propagators look only for lower case.
        headers = {name.lower(): value for name, value in headers.items()} | dict(headers)
    return propagate.extract(headers, base)


def warn_of_ignored() -> None:
    while environment.ignored:
        log.warning(environment.ignored.pop(0))
