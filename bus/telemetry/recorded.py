"""The bus's own spans as cheap records, used when the bus set up the tracer provider itself.

An SDK span costs about 75 µs to record and encode, and a command has six. A record holds only what the bus
usually puts in a span. If a handler or an error adds anything else, it becomes an SDK span with the same ids.
"""

from collections.abc import Callable, Mapping
from random import Random
from time import time_ns
from typing import Any, ClassVar

from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.trace import Span, SpanContext, SpanKind, TraceFlags

from bus.telemetry.unsampled import SPAN_KEY, PassedOn, next_ids

_tracer = trace.get_tracer("bus")
_random = Random()  # Not the shared one, which a handler may seed.


class Recorded(Span):
    sink: ClassVar[Callable[[Any], None] | None] = None
    """Called with each record when it ends. If it is None, every span is an SDK span."""
    context = SpanContext(1, 1, False, TraceFlags(TraceFlags.SAMPLED))
    """For the SDK's batch processor, which only asks whether it is sampled."""

    def __init__(self, name: str, kind: SpanKind, parent: dict[str, str], *, remote: bool, root: bool = False) -> None:
        """`parent` is a valid, sampled trace's headers. A root takes only its trace id from them."""
        self.name = name
        self.kind = kind
        self.parent = parent
        self.remote = remote
        self.root = root
        self.span_id = _random.getrandbits(64) or 1
        self.attributes: dict[str, Any] = {}
        self.began = time_ns()
        self.ended = 0
        self._sdk_span: Span | None = None

    @property
    def headers(self) -> dict[str, str]:
        traceparent = self.parent["traceparent"]
        return self.parent | {"traceparent": f"{traceparent[:36]}{self.span_id:016x}{traceparent[52:]}"}

    def get_span_context(self) -> SpanContext:
        return PassedOn(self.headers, remote=False).get_span_context()

    def is_recording(self) -> bool:
        return not self.ended

    def set_attribute(self, key: str, value: Any) -> None:
        self.set_attributes({key: value})

    def set_attributes(self, attributes: Mapping[str, Any]) -> None:
        if self._sdk_span is None and not self.ended and _OWN_KEYS.issuperset(attributes):
            self.attributes.update(attributes)
        else:
            self._as_sdk_span().set_attributes(attributes)

    def end(self, end_time: int | None = None) -> None:
        if not self.ended:
            self.ended = end_time or time_ns()
            if self._sdk_span is not None:
                self._sdk_span.end(self.ended)
            elif Recorded.sink is not None:
                Recorded.sink(self)

    def add_event(self, *args: Any, **kwargs: Any) -> None:
        self._as_sdk_span().add_event(*args, **kwargs)

    def add_link(self, *args: Any, **kwargs: Any) -> None:
        self._as_sdk_span().add_link(*args, **kwargs)

    def update_name(self, name: str) -> None:
        self._as_sdk_span().update_name(name)

    def set_status(self, *args: Any, **kwargs: Any) -> None:
        self._as_sdk_span().set_status(*args, **kwargs)

    def record_exception(self, *args: Any, **kwargs: Any) -> None:
        self._as_sdk_span().record_exception(*args, **kwargs)

    def _as_sdk_span(self) -> Span:
        if self.ended:
            return trace.INVALID_SPAN
        if self._sdk_span is None:
            parent = Context() if self.root else Context({SPAN_KEY: PassedOn(self.parent, remote=self.remote)})
            token = next_ids.set((int(self.parent["traceparent"][3:35], 16), self.span_id))
            self._sdk_span = _tracer.start_span(self.name, parent, self.kind, self.attributes, start_time=self.began)
            next_ids.reset(token)
        return self._sdk_span


_OWN_KEYS = {
    "bus.attempt",
    "bus.handler",
    "bus.message.type",
    "bus.outcome",
    "bus.stream.expected_version",
    "bus.stream.id",
    "bus.stream.version",
    "messaging.destination.name",
    "messaging.message.conversation_id",
    "messaging.message.id",
    "messaging.operation.name",
    "messaging.operation.type",
    "messaging.rabbitmq.destination.routing_key",
    "messaging.system",
    "server.address",
    "server.port",
}
