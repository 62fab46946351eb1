"""Spans, and the trace headers that join them across queues. It uses the process's global provider."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import Token
from typing import Any, Protocol

from opentelemetry import context, propagate, trace
from opentelemetry.context import Context
from opentelemetry.trace import Span, SpanKind, StatusCode

from bus.model.envelope import Destination, Envelope
from bus.telemetry import propagation, unsampled
from bus.telemetry.recorded import Recorded
from bus.telemetry.unsampled import SPAN_KEY, PassedOn
from bus.text.tracebacks import describe
from bus.text.unicode import storable

_tracer = trace.get_tracer("bus")
_NOTHING: AbstractContextManager[Span] = nullcontext(trace.INVALID_SPAN)
_NO_PROVIDER = (trace.ProxyTracerProvider, trace.NoOpTracerProvider)
_EMPTY = Context()


class Server(Protocol):
    """Where a message came from, or went. One that came from RabbitMQ has a `routing_key` too."""

    @property
    def address(self) -> tuple[str, int] | None:
        """Host and port. None until it has connected."""


class Sampling:
    """How the bus's own tracer provider samples. With an application's provider, these keep their defaults."""

    follows_parent = False
    """True if the sampler drops every span whose parent was dropped, and only the W3C headers are in use."""
    root_bound: int | None = None
    """The sampler keeps a new trace only if the low 64 bits of the id are under this."""


def is_on() -> bool:
    """Without a provider, spans cost 5 µs each and do nothing, so the hot path asks first."""
    return Sampling.follows_parent or type(trace.get_tracer_provider()) not in _NO_PROVIDER


def current_headers() -> dict[str, str]:
    """The headers that carry the current trace to an outgoing message."""
    return _headers(context.get_current())


def _headers(current: Context | None) -> dict[str, str]:
    headers: dict[str, str] = {}
    if current:
        span = current.get(SPAN_KEY) if len(current) == 1 else None
        if type(span) is PassedOn or type(span) is Recorded:
            return span.headers.copy()
        propagate.inject(headers, current)
    return headers


def _new_trace(envelope: Envelope) -> dict[str, str] | None:
    """The headers of a trace that starts with this message. None if only the SDK can decide."""
    has_caller = envelope.queue is None and context.get_current()
    if Sampling.root_bound is None or has_caller or "baggage" in envelope.headers:
        return None
    ids = unsampled.ids_of(envelope)
    flags = "03" if int(ids[16:32], 16) < Sampling.root_bound else "02"
    return {"traceparent": f"00-{ids[:32]}-{ids[32:]}-{flags}"}


class ProcessSpan:
    """One attempt at a message."""

    __slots__ = ("_context", "recording", "span")

    def __init__(self, envelope: Envelope, subscriber: str, system: str, origin: Server | None = None) -> None:
        self.span: Span = trace.INVALID_SPAN
        self.recording = False
        self._context: Context | None = None
        headers, on = envelope.headers, is_on()
        if "traceparent" in headers:
            parent = unsampled.trace_headers(headers) if Sampling.follows_parent or not on else None
        elif on:
            parent = _new_trace(envelope)
        elif headers and not propagation.is_w3c():
            parent = None
        else:
            return
        if parent is not None and not (on and unsampled.is_sampled(parent)):
            self._context = Context({SPAN_KEY: PassedOn(parent)})
            return
        queued = envelope.queue is not None
        name = f"process {envelope.queue}" if queued else f"invoke {storable(envelope.message_type)}"
        kind = SpanKind.CONSUMER if queued else SpanKind.INTERNAL
        if parent is not None and Recorded.sink is not None:
            self.span = Recorded(name, kind, parent, remote=True, root="traceparent" not in headers)
            self._context = Context({SPAN_KEY: self.span})
        else:
            # A queued message owes nothing to whatever its task is doing. An invoked one has a caller.
            base = _EMPTY if queued else context.get_current()
            self._context = propagation.extract(headers, base) if headers else base
            if not on:
                return
            chosen = queued or parent is not None
            token = unsampled.next_ids.set((int(unsampled.ids_of(envelope)[:32], 16) if chosen else 0, 0))
            self.span = _tracer.start_span(name, self._context, kind)
            unsampled.next_ids.reset(token)
            self._context = trace.set_span_in_context(self.span, self._context)
        self.recording = self.span.is_recording()
        if self.recording:
            self.span.set_attributes(
                _attributes(envelope, system, "process", envelope.queue, getattr(origin, "routing_key", None))
                | _address(origin)
                | {"bus.handler": subscriber, "bus.attempt": envelope.attempts}
            )

    def attach(self) -> Token[Context] | None:
        """Make it the current span, until the token is detached or the `contextvars` context ends."""
        return None if self._context is None else context.attach(self._context)

    @property
    def trace_id(self) -> str | None:
        if not self.recording:
            return None
        if type(self.span) is Recorded:
            return self.span.parent["traceparent"][3:35]
        return f"{self.span.get_span_context().trace_id:032x}"

    def headers(self) -> dict[str, str]:
        return _headers(self._context)

    def is_in_trace_of(self, headers: Mapping[str, str]) -> bool:
        return "traceparent" in headers and self.headers().get("traceparent", "")[3:35] == headers["traceparent"][3:35]

    def hand_over_to(self, other: "ProcessSpan") -> None:
        """End this span, since its attempt goes on in another trace. Each of the two links to the other."""
        for one, two in ((self, other), (other, self)):
            if one.recording and (linked := trace.get_current_span(two._context).get_span_context()).is_valid:
                one.span.add_link(linked)
        self.end("continued")

    def child(self, name: str) -> AbstractContextManager[Span]:
        if not self.recording:
            return _NOTHING
        if type(self.span) is Recorded:
            return _Child(Recorded(name, SpanKind.INTERNAL, self.span.headers, remote=False))
        return _Child(_tracer.start_span(name, self._context))

    def end(self, outcome: str, error: BaseException | None = None) -> None:
        if self.recording:
            self.span.set_attribute("bus.outcome", outcome)
            end(self.span, error)


class _Child:
    """Makes a span current inside `with`, and ends it afterwards."""

    def __init__(self, span: Span) -> None:
        self._span = span

    def __enter__(self) -> Span:
        self._token = context.attach(trace.set_span_in_context(self._span))
        return self._span

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        context.detach(self._token)
        end(self._span, error)


@contextmanager
def refusing(
    envelope: Envelope, subscriber: str | None, system: str, origin: Server | None, error: BaseException
) -> Iterator[None]:
    """A failed span for a message that is dead-lettered without an attempt, so that its trace shows why."""
    span = ProcessSpan(envelope, subscriber or "", system, origin)
    token = span.attach()
    try:
        yield
    finally:
        if token is not None:
            context.detach(token)
        span.end("failed", error)


def start_send(envelope: Envelope, destination: Destination) -> tuple[Span, dict[str, str]] | None:
    """A span for publishing, and the headers that make it the consumer's parent. None if not sampled."""
    if not is_on() or not _is_sampled(envelope.headers):
        return None
    name = f"{destination.name}:{destination.routing_key}" if destination.routing_key else destination.name
    temporary = destination.kind == "reply"
    routing_key = destination.routing_key if destination.kind == "exchange" else destination.name
    attributes = _attributes(envelope, "rabbitmq", "send", None if temporary else name, routing_key)
    name = "send" if temporary else f"send {name}"
    if (
        Recorded.sink is not None
        and "traceparent" in envelope.headers
        and (usual := unsampled.trace_headers(envelope.headers))
    ):
        record = Recorded(name, SpanKind.PRODUCER, usual, remote=True)
        record.set_attributes(attributes)
        return record, envelope.headers | record.headers
    parent = propagation.extract(envelope.headers)
    span = _tracer.start_span(name, parent, SpanKind.PRODUCER, attributes)
    headers = dict(envelope.headers)
    propagate.inject(headers, trace.set_span_in_context(span, parent))
    return span, headers


def _is_sampled(headers: Mapping[str, str]) -> bool:
    if "traceparent" in headers or propagation.is_w3c():
        return unsampled.is_sampled(headers)
    return trace.get_current_span(propagation.extract(headers)).get_span_context().trace_flags.sampled


def end_send(span: Span, server: Server, error: BaseException | None) -> None:
    """The address is added last, since publishing may have had to connect."""
    span.set_attributes(_address(server))
    end(span, error)


def end(span: Span, error: BaseException | None) -> None:
    if error is not None:
        # Not record_exception, whose stack trace and text are not cleaned of passwords.
        span.set_attribute("error.type", type(error).__name__)
        span.set_status(StatusCode.ERROR, describe(error))
        if isinstance(stream_id := getattr(error, "stream_id", None), str):
            versions = {f"bus.stream.{n}": getattr(error, n, None) for n in ("expected_version", "actual_version")}
            span.add_event("conflict", {"bus.stream.id": stream_id} | _present(versions))
    span.end()


def _address(server: Server | None) -> dict[str, Any]:
    host, port = (server.address if server else None) or (None, None)
    return _present({"server.address": host, "server.port": port})


def _attributes(
    envelope: Envelope, system: str, operation: str, destination: str | None, routing_key: str | None
) -> dict[str, Any]:
    return _present(
        {
            "messaging.system": system,
            "messaging.operation.name": operation,
            "messaging.operation.type": operation,
            "messaging.destination.name": destination,
            "messaging.rabbitmq.destination.routing_key": storable(routing_key) if routing_key else None,
            "messaging.message.id": storable(envelope.message_id),
            "messaging.message.conversation_id": envelope.correlation_id and storable(envelope.correlation_id),
            "bus.message.type": storable(envelope.message_type),
        }
    )


def _present(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attributes.items() if value is not None}
