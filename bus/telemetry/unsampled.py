"""The short way for a trace that nobody records: its headers are passed on, and the SDK is never asked.

Through the SDK, extracting, starting a sampled-out span and injecting cost a tenth of a whole command.
"""

import re
from collections.abc import Mapping
from contextvars import ContextVar
from hashlib import blake2b

from opentelemetry.context import Context
from opentelemetry.trace import (
    INVALID_SPAN,
    NonRecordingSpan,
    SpanContext,
    TraceFlags,
    TraceState,
    set_span_in_context,
)

from bus.model.envelope import Envelope

[SPAN_KEY] = set_span_in_context(INVALID_SPAN, Context())
_TRACEPARENT = re.compile(r"00-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-0[0-3]").fullmatch

next_trace_id: ContextVar[int | None] = ContextVar("bus.next_trace_id", default=None)
"""Tells the bus's own provider which id a new trace is to have."""


class PassedOn(NonRecordingSpan):
    """Current while a handler runs, so that its own instrumentation and its logs join the trace."""

    def __init__(self, headers: dict[str, str]) -> None:
        self.headers = headers

    def __repr__(self) -> str:
        return f"PassedOn({self.headers['traceparent']!r})"

    def get_span_context(self) -> SpanContext:
        _, trace_id, span_id, flags = self.headers["traceparent"].split("-")
        state = TraceState.from_header([self.headers["tracestate"]]) if "tracestate" in self.headers else None
        return SpanContext(int(trace_id, 16), int(span_id, 16), True, TraceFlags(int(flags, 16)), state)


def is_sampled(headers: Mapping[str, str]) -> bool:
    return headers.get("traceparent", "0")[-1:] in "13579bdf"


def passed_on(headers: Mapping[str, str]) -> Context | None:
    """A context for the incoming trace. None if the headers need the real propagator."""
    if "baggage" in headers or not _TRACEPARENT(traceparent := headers["traceparent"]):
        return None
    kept = {"traceparent": traceparent}
    if "tracestate" in headers:
        if len(headers["tracestate"]) > 512:
            return None
        kept["tracestate"] = headers["tracestate"]
    return Context({SPAN_KEY: PassedOn(kept)})


def ids_of(envelope: Envelope) -> str:
    """A trace id and a span id, as 48 hex digits, for a message that came with no trace.

    Nothing can be stored ahead of a crash. Derived from the message, they are the same on every delivery.
    """
    return blake2b(f"{envelope.queue} {envelope.message_id}".encode(errors="replace"), digest_size=24).hexdigest()


def started(ids: str) -> Context:
    return Context({SPAN_KEY: PassedOn({"traceparent": f"00-{ids[:32]}-{ids[32:]}-02"})})
