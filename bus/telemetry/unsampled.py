"""The fast path for a trace that is not sampled: its headers are passed on without calling the SDK.

Through the SDK, extracting, starting a sampled-out span and injecting cost a tenth of a whole command.
"""

import re
from collections.abc import Mapping
from contextvars import ContextVar
from hashlib import blake2b

from opentelemetry.context import Context
from opentelemetry.trace import INVALID_SPAN, NonRecordingSpan, SpanContext, TraceFlags, TraceState, set_span_in_context

from bus.model.envelope import Envelope

[SPAN_KEY] = set_span_in_context(INVALID_SPAN, Context())
_TRACEPARENT = re.compile(r"00-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-0[0-3]").fullmatch

next_ids: ContextVar[tuple[int, int]] = ContextVar("bus.next_ids", default=(0, 0))
"""Tells the bus's own provider which trace id and span id to use next. 0 means a random one."""


class PassedOn(NonRecordingSpan):
    """A span that only carries trace headers, so that a handler's own spans and logs join the trace."""

    def __init__(self, headers: dict[str, str], *, remote: bool = True) -> None:
        self.headers = headers
        self._remote = remote

    def __repr__(self) -> str:
        return f"PassedOn({self.headers['traceparent']!r})"

    def get_span_context(self) -> SpanContext:
        _, trace_id, span_id, flags = self.headers["traceparent"].split("-")
        state = TraceState.from_header([self.headers["tracestate"]]) if "tracestate" in self.headers else None
        return SpanContext(int(trace_id, 16), int(span_id, 16), self._remote, TraceFlags(int(flags, 16)), state)


def is_sampled(headers: Mapping[str, str]) -> bool:
    return headers.get("traceparent", "0")[-1:] in "13579bdf"


def trace_headers(headers: Mapping[str, str]) -> dict[str, str] | None:
    """The headers that carry the incoming trace. None if they are unusual, and so need the real propagator."""
    if "baggage" in headers or not _TRACEPARENT(traceparent := headers["traceparent"]):
        return None
    if (state := headers.get("tracestate")) is None:
        return {"traceparent": traceparent}
    usual = len(state) <= 512 and state.isascii() and state.isprintable()
    return {"traceparent": traceparent, "tracestate": state} if usual else None


def ids_of(envelope: Envelope) -> str:
    """A trace id and a span id, as 48 hex digits, for a message that came with no trace.

    They are derived from the message, so a redelivery after a crash gets the same ids without storing them.
    """
    return blake2b(f"{envelope.queue} {envelope.message_id}".encode(errors="replace"), digest_size=24).hexdigest()
