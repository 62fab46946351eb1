"""Turning an outgoing message into an envelope for each place that it goes to."""

import secrets
from collections.abc import Container, Mapping
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from msgspec.structs import replace

from bus.codec.records import is_record
from bus.codec.round_trip import round_trip
from bus.codec.shapes import fold_name
from bus.codec.strict import encode
from bus.config.settings import Config, Route
from bus.errors import InvalidMessageException, NoRouteException, past_limit
from bus.model.declarations import is_broadcast, names_of
from bus.model.envelope import EVERY_SUBSCRIBER, FORMER_NAMES, Destination, Envelope, new_id
from bus.model.results import Outgoing
from bus.model.saga_headers import SAGA_ID, passed_on
from bus.model.unit import REROUTE, DeadLetter, Message
from bus.senders import cloudevents
from bus.telemetry.logs import warn
from bus.telemetry.tracing import current_headers
from bus.text.unicode import storable

EVENT_STREAM, EVENT_VERSION, EVENT_TIME = "event-stream-id", "event-version", "event-timestamp"
"""The headers of a forwarded event."""

_SHORT_STRING = 255
_HEADER_NAME = 128
_HEADERS = 64 * 1024  # AMQP carries all properties in one frame, of 128 KiB by default.


class Target(NamedTuple):
    destination: Destination
    camel_case: bool = False
    format: str = "json"


class Router:
    def __init__(self, config: Config, handled: Container[type], forwarded: tuple[type, ...]) -> None:
        # No queue in config.toml can have this name, since AMQP clients refuse parentheses.
        self.local = Destination("table", f"{config.service.name} (local)")
        self._config = config
        self._handled = handled
        self._forwarded = forwarded
        self._targets: dict[type, list[Target]] = {}

    def routes(self, *names: str) -> list[Target]:
        folded = {fold_name(name) for name in names}
        routes = [route for route in self._config.route if fold_name(route.message) in folded]
        return list(dict.fromkeys(Target(self._destination(route), route.camel_case, route.format) for route in routes))

    def _destination(self, route: Route) -> Destination:
        if route.queue is None:
            return Destination("exchange", route.exchange or "", route.routing_key)
        return Destination("queue" if self._config.rabbitmq.url else "table", route.queue)

    def targets(self, cls: type) -> list[Target]:
        if (targets := self._targets.get(cls)) is None:
            targets = self.routes(*names_of(cls))
            if is_broadcast(cls):
                # The service's own handlers get it as any subscriber does. A route to the same place counts once.
                everyone = self.to_subscribers(cls)
                targets += [] if any(each.destination == everyone for each in targets) else [Target(everyone)]
            elif not targets and cls in self._handled:
                targets = [Target(self.local)]
            self._targets[cls] = targets
        return targets

    def to_subscribers(self, cls: type) -> Destination:
        """Both forms are ones that earlier releases can parse and deliver, since their workers may take over a row."""
        name, rabbitmq = names_of(cls)[0], self._config.rabbitmq
        if rabbitmq.url:
            return Destination("exchange", rabbitmq.exchange, name)
        return Destination("table", EVERY_SUBSCRIBER + "\n".join(names_of(cls)))

    def _labelled(self, envelope: Envelope, cls: type | None, destination: Destination) -> Envelope:
        """So that renaming a broadcast does not cut off the services that know only a former name."""
        if cls is None or not (aliases := names_of(cls)[1:]) or destination != self.to_subscribers(cls):
            return envelope
        return replace(envelope, headers=envelope.headers | {FORMER_NAMES: "\n".join(aliases)})

    def has_destination(self, cls: type) -> bool:
        return bool(self.targets(cls))

    def forwards(self, event: type) -> bool:
        return issubclass(event, self._forwarded)

    def body_of(self, message: object, *, camel_case: bool = False) -> bytes:
        if not is_record(type(message)):
            raise InvalidMessageException(
                f"A {type(message).__name__} cannot be a message. Use an instance of a Struct or a dataclass; "
                "to answer the caller, return Reply(value)."
            )
        body, _ = round_trip(message, warn)
        self.check_size(type(message).__name__, body)
        return encode(message, camel_case=True) if camel_case else body

    def formatted(self, target: Target, envelope: Envelope, cls: type | None = None) -> Envelope:
        envelope = self._labelled(envelope, cls, target.destination)
        if target.format == "json":
            return envelope
        envelope = cloudevents.wrap(envelope, self._config.service.name, is_broadcast=bool(cls and is_broadcast(cls)))
        self.check_size(envelope.message_type, envelope.body)
        # Marked as a worker would store it, so that a release which knows no wrappers refuses it.
        return replace(envelope, content_encoding=cloudevents.NAME) if target.destination.kind == "table" else envelope

    def check_size(self, name: str, body: bytes) -> None:
        if len(body) > (limit := self._config.limits.body_size):
            too_large = InvalidMessageException(
                f"{storable(name)} is {len(body):,} bytes, past the limit of {limit:,}. "
                "Send a reference to the data, or raise limits.body_size."
            )
            raise past_limit("body_size", too_large)

    def address(self, outgoing: Outgoing, cause: Envelope | None, *, must_arrive: bool) -> list[Message] | DeadLetter:
        """With nowhere to go, it raises if it `must_arrive`, and otherwise becomes a dead letter."""
        cls = type(outgoing.message)
        name = names_of(cls)[0]
        message_id = checked_id(outgoing.message_id)
        headers = current_headers()
        if cause is not None and SAGA_ID in cause.headers:
            headers |= passed_on(cause)
        if outgoing.headers:
            headers |= checked_headers(outgoing.headers)
        at, delay, expires_at = times_of(outgoing)
        correlation_id, causation_id = lineage(cause)

        def envelope(camel_case: bool) -> Envelope:
            return Envelope(
                message_id=message_id,
                message_type=name,
                body=self.body_of(outgoing.message, camel_case=camel_case),
                correlation_id=correlation_id,
                causation_id=causation_id,
                headers=headers,
                expires_at=expires_at,
            )

        if targets := self.targets(cls):
            token = None if at is None and delay is None else secrets.randbits(63)
            return [
                Message(to.destination, self.formatted(to, envelope(to.camel_case), cls), None, at, delay, token)
                for to in targets
            ]
        letter = self.unrouted(envelope(False))
        if must_arrive:
            raise NoRouteException(letter.error)
        return letter

    def unrouted(self, envelope: Envelope) -> DeadLetter:
        name = storable(envelope.message_type)
        error = f'{name} has no route and no handler here. Add a [[route]] with message = "{name}" to config.toml.'
        return DeadLetter(envelope, self.local.name, REROUTE, NoRouteException.__name__, error)


def lineage(cause: Envelope | None) -> tuple[str | None, str | None]:
    """The correlation and causation ids of whatever a message causes."""
    if cause is None:
        return None, None
    causation_id = short(cause.message_id)
    return short(cause.correlation_id) if cause.correlation_id else causation_id, causation_id


def short(text: str) -> str:
    """Somebody else's id, made to fit both a text column and an AMQP property."""
    text = storable(text, _SHORT_STRING)
    return text if text.isascii() else text.encode()[:_SHORT_STRING].decode(errors="ignore")


def checked_id(message_id: object) -> str:
    if message_id is None:
        return new_id()
    if not isinstance(message_id, str) or not 0 < _size(message_id) <= _SHORT_STRING:
        raise InvalidMessageException(
            f"message_id must be a str of 1 to {_SHORT_STRING} bytes of UTF-8, which is what AMQP carries. "
            "Use str(value), or hash a longer one."
        )
    return message_id


def checked_headers(headers: Mapping[str, str]) -> dict[str, str]:
    for name, value in headers.items():
        if not (isinstance(name, str) and isinstance(value, str) and 0 < _size(name) <= _HEADER_NAME):
            raise InvalidMessageException(
                f"The header {storable(repr(name), 60)} cannot be sent. "
                f"Names and values must be str, and names at most {_HEADER_NAME} bytes."
            )
    if sum(_size(name) + _size(value) + 6 for name, value in headers.items()) > _HEADERS:
        raise InvalidMessageException(f"The headers are past {_HEADERS:,} bytes. Put the data in the message.")
    return {name: value for name, value in headers.items() if name != FORMER_NAMES}  # A handler may pass its own on.


def _size(text: str) -> int:
    try:
        return len(text.encode())
    except UnicodeEncodeError:
        raise InvalidMessageException(f"{storable(text, 40)} holds a lone surrogate. Remove it.") from None


def times_of(outgoing: Outgoing) -> tuple[datetime | None, float | None, datetime | None]:
    """When it is due, as a time or as seconds after the commit, and when it expires."""
    at, delay, expires_in = outgoing.at, outgoing.delay, outgoing.expires_in
    if at is None and delay is None and expires_in is None:
        return None, None, None
    if at is not None and delay is not None:
        raise InvalidMessageException("A message has both `at` and `delay`. Give one.")
    if at is not None and (not isinstance(at, datetime) or at.utcoffset() is None):
        raise InvalidMessageException(f"at={at!r} has no time zone. Give a datetime with one, such as UTC.")
    if not isinstance(delay, timedelta | None) or not isinstance(expires_in, timedelta | None):
        raise InvalidMessageException("`delay` and `expires_in` must be timedeltas, such as timedelta(hours=1).")
    # In UTC, since adding to a local time moves the wall clock, which skips and repeats hours.
    due = at.astimezone(UTC) if at else datetime.now(UTC) + (delay or timedelta())
    expires_at = None if expires_in is None else due + expires_in
    return at, None if delay is None else delay.total_seconds(), expires_at
