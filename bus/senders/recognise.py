"""Giving a queued message its real type, id, correlation, expiry and trace, whoever sent it."""

import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import chain
from typing import Protocol

from msgspec.structs import replace

from bus.codec.shapes import fold_name
from bus.codec.strict import attributes_by_key
from bus.config.settings import Config, Listen
from bus.errors import InvalidMessageException
from bus.model.envelope import Envelope, decode_message
from bus.senders import amqp1, cloudevents, headers, kombu, masstransit
from bus.senders.compression import compression_of
from bus.senders.facts import Facts
from bus.senders.members import Members, members_of
from bus.senders.payload import COMPRESSIONS, KOMBU, layers_of, payload_of, utf_8, without
from bus.text.unicode import excerpt

_PLAIN = (None, "application/json")
_UNLISTED = Listen(queue="")
_URN = masstransit.URN.encode()


class Wrapper(Protocol):
    NAME: str
    CONTENT_TYPE: str

    def fits(self, members: Members) -> bool: ...
    def is_modelled_by(self, fields: set[str], members: Members) -> bool: ...
    def facts(self, members: Members) -> Facts: ...


_WRAPPERS: tuple[Wrapper, ...] = (cloudevents, masstransit)


class Recogniser:
    def __init__(
        self, config: Config, handled: Callable[[str], type | None], elsewhere: Callable[[str], bool] = lambda _: False
    ) -> None:
        """`handled` gives the class that a type name is read as, and `elsewhere` whether another release has one."""
        self._handled, self._elsewhere = handled, elsewhere
        self._limits = config.limits
        self._listens = {listen.queue: listen for listen in config.listen}
        self._telltales = headers.TELLTALES | {listen.type_header for listen in config.listen if listen.type_header}

    def recognise(self, envelope: Envelope) -> Envelope:
        """The body stays as it is, and a second call changes nothing, so either envelope may be stored.

        It raises InvalidMessageException. Call it off the event loop if the body is large or `may_inflate`.
        """
        body = envelope.body
        if (
            envelope.message_type
            and envelope.content_encoding is None
            and envelope.content_type in _PLAIN
            and self._telltales.isdisjoint(envelope.headers)
            and body[:2] == b'{"'
            and not _may_be_wrapper(body)
        ):
            return envelope
        if len(body) > self._limits.body_size and envelope.message_type:
            return envelope  # Decoding refuses it.
        layers, charset = layers_of(envelope)
        # What was decided about a stored one stands, unless this release may know it by another of its names.
        if {cloudevents.NAME, masstransit.NAME, KOMBU}.isdisjoint(layers) or not self._handled(envelope.message_type):
            opened = self._open(replace(envelope, content_encoding=charset), layers)
            encoding = ", ".join([*filter(None, [charset]), *layers]) or None
            envelope = replace(opened, body=body, content_type=envelope.content_type, content_encoding=encoding)
        else:
            opened = payload_of(envelope, self._limits.body_size)
            if layers == [cloudevents.NAME] and envelope.payload_checksum is None:  # Straight from a route's table.
                facts = cloudevents.facts(members_of(utf_8(replace(envelope, content_encoding=charset))))
                envelope = _filled_in(_with_id(envelope, facts.message_id), facts)
        if not layers:
            return envelope
        return replace(envelope, payload_size=len(opened.body), payload_checksum=zlib.crc32(opened.body))

    def _open(self, envelope: Envelope, layers: list[str]) -> Envelope:
        """Take off each layer, learning what it says. `layers` has those declared, and ends with all that it had."""
        declared = next((layer for layer in layers if layer in COMPRESSIONS), None)
        is_encoded = envelope.message_type == amqp1.ENCODED_BODY or amqp1.ENCODED_BODY in layers
        layers.clear()

        def take_off(layer: str, outer: Envelope) -> Envelope:
            layers.insert(0, layer)
            return without(layer, outer, self._limits.body_size)

        if is_encoded:
            envelope = take_off(amqp1.ENCODED_BODY, envelope)
        if envelope.message_type in amqp1.PLACEHOLDERS and not self._handled(envelope.message_type):
            envelope = replace(envelope, message_type="")
        if compression := compression_of(envelope.body) or declared:
            envelope = take_off(compression, envelope)
        named = self._named(envelope)
        if found := self._wrapper_of(named):
            wrapper, facts = found
            named = take_off(wrapper.NAME, self._unwrapped(envelope, named.message_type, facts))
        elif named.content_encoding and kombu.TELLTALE in named.body and not self._reads_as_it_is(named):
            named = take_off(KOMBU, named)
        return _filled_in(named, headers.facts(named.headers))

    def _named(self, envelope: Envelope) -> Envelope:
        """With the type that its properties, its headers or its queue give it."""
        given, listen = envelope.message_type, self._listens.get(envelope.queue or "", _UNLISTED)
        attributes = cloudevents.attributes_in(envelope.headers)
        event = cloudevents.facts_of(attributes)
        names = [given, envelope.headers.get(listen.type_header or "", ""), *event.names]
        for listed in headers.type_names(envelope.headers):
            # Beside a `type` that it does not list, a header may be left over from an earlier message.
            if not given or any(name.partition(",")[0] == given.partition(",")[0] for name in listed):
                names += listed
        name = self._choose(names) or listen.message or self._by_routing_key(envelope)
        # A CloudEvent that is known by its `type` property is known by its `message_id` too, as any other message.
        if attributes and (not given or name != given):
            cloudevents.require(attributes)
            envelope = _with_id(envelope, event.message_id)
        return _filled_in(replace(envelope, message_type=name), event)

    def _by_routing_key(self, envelope: Envelope) -> str:
        """Only a whole name counts: the end of a key such as "invoice.created" is too weak a sign."""
        key = envelope.headers.get(headers.ROUTING_KEY, "")
        return key if fold_name(key).isalnum() and (self._handled(key) or self._elsewhere(key)) else ""

    def _choose(self, names: Sequence[str]) -> str:
        given = [name for name in names[:100] if name]
        return next(chain(filter(self._handled, given), filter(self._elsewhere, given), given), "")

    def _unwrapped(self, envelope: Envelope, outer_name: str, facts: Facts) -> Envelope:
        listen = self._listens.get(envelope.queue or "", _UNLISTED)
        # `type` can name a message for which the wrapper has a name that nothing here knows.
        names = [*facts.names, envelope.message_type, envelope.headers.get(listen.type_header or "", "")]
        envelope = replace(envelope, message_type=self._choose(names) or outer_name)
        return _filled_in(_with_id(envelope, facts.message_id), facts)

    def _wrapper_of(self, envelope: Envelope) -> tuple[Wrapper, Facts] | None:
        content_type = (envelope.content_type or "").partition(";")[0].strip().lower()
        for wrapper in _WRAPPERS:
            if content_type == wrapper.CONTENT_TYPE:
                members = members_of(utf_8(envelope))
                is_own = self._models(envelope, wrapper, members) and self._reads_as_it_is(envelope)
                return None if is_own else (wrapper, wrapper.facts(members))
        if content_type.startswith(("application/cloudevents", "application/vnd.masstransit")):
            raise InvalidMessageException(
                f"The content type {excerpt(content_type)} is not supported. Send one message at a time, as "
                f"{cloudevents.CONTENT_TYPE} or {masstransit.CONTENT_TYPE}."
            )
        members = {}
        with suppress(InvalidMessageException):  # Decoding will say what is wrong with it.
            if _may_be_wrapper(body := utf_8(envelope)):
                members = members_of(body)
        for wrapper in _WRAPPERS:
            if wrapper.fits(members) and not self._models(envelope, wrapper, members):
                facts, name = wrapper.facts(members), envelope.message_type
                # With only unknown names, it is left for a release that has the class and so can tell.
                if not name or self._handled(self._choose([name, *facts.names])):
                    return wrapper, facts
        return None

    def _models(self, envelope: Envelope, wrapper: Wrapper, members: Members) -> bool:
        """Whether the message's class declares the wrapper's own fields, so that the whole body is the message."""
        cls = self._handled(envelope.message_type)
        return cls is not None and wrapper.is_modelled_by(_fields_of(cls), members)

    def _reads_as_it_is(self, envelope: Envelope) -> bool:
        with suppress(InvalidMessageException):
            if cls := self._handled(envelope.message_type):
                decode_message(cls, envelope, self._limits.nesting)
                return True
        return False


def is_wrapped(body: bytes, cls: type) -> bool:
    """Whether this JSON is a wrapper, which the class would misread as a message with its fields left out."""
    members = members_of(body) if body.startswith(b"{") and _may_be_wrapper(body) else {}
    return any(each.fits(members) and not each.is_modelled_by(_fields_of(cls), members) for each in _WRAPPERS)


def _fields_of(cls: type) -> set[str]:
    return set(map(fold_name, chain(*attributes_by_key(cls).items())))


def _may_be_wrapper(body: bytes) -> bool:
    return body.find(b'"specversion"') >= 0 or body.find(_URN) >= 0


def _with_id(envelope: Envelope, message_id: str | None) -> Envelope:
    if not message_id or message_id == envelope.message_id:
        return envelope
    return replace(_answerable(envelope), message_id=message_id)


def _answerable(envelope: Envelope) -> Envelope:
    """A requester that set no correlation id waits for its `message_id`, whatever else is learnt of the message."""
    if envelope.reply_to and not envelope.correlation_id and not envelope.raw_correlation_id:
        return replace(envelope, raw_correlation_id=envelope.message_id.encode()[:255])
    return envelope


def _filled_in(envelope: Envelope, facts: Facts) -> Envelope:
    """What the properties and headers already say stands."""
    return replace(
        _answerable(envelope) if facts.correlation_id else envelope,
        correlation_id=envelope.correlation_id or facts.correlation_id or None,
        expires_at=envelope.expires_at or facts.expires_at,
        headers=facts.headers | envelope.headers,
    )
