"""Senders that leave the body bare, and describe it in headers of their own."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timedelta

from bus.codec.lenient import convert
from bus.errors import InvalidMessageException
from bus.model.reply import Answer
from bus.senders import amqp1, cloudevents
from bus.senders.facts import Facts, time_in

ROUTING_KEY = "x-routing-key"
"""Noted on a delivery that has no type."""

_INTENT, _ENCLOSED = "NServiceBus.MessageIntent", "NServiceBus.EnclosedMessageTypes"
_TYPES = (_ENCLOSED, "MT-MessageType", "rbs2-msg-type", "__TypeId__", amqp1.SUBJECT)
_CORRELATIONS = ("NServiceBus.CorrelationId", "rbs2-corr-id", "x-correlation-id")
_TRACES = ("MT-Activity-Id", "parent-id", "Diagnostic-Id")
_LIFETIMES = {"NServiceBus.TimeToBeReceived": "NServiceBus.TimeSent", "rbs2-time-to-be-received": "rbs2-senttime"}
_TRACEPARENT = re.compile(r"00-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}")

TELLTALES = frozenset(
    {*_TYPES, *_CORRELATIONS, *_TRACES, *_LIFETIMES, amqp1.PROPERTIES}
    | {f"{prefix}specversion" for prefix in cloudevents.PREFIXES}
)
"""A message with none of these headers has nothing for `facts` or `type_names`."""


def message_id(headers: Mapping[str, str]) -> str | None:
    """For a delivery without the property. RabbitMQ 4 moves a binary or long AMQP 1.0 id to `x-message-id`."""
    return (
        cloudevents.id_of(cloudevents.attributes_in(headers))
        or _first(headers, "NServiceBus.MessageId", "rbs2-msg-id", "x-message-id")
        or (headers.get("MessageId") if "MT-MessageType" in headers else None)
    )


def type_names(headers: Mapping[str, str]) -> list[list[str]]:
    """For each header that names the type, the type and then those that it derives from."""
    listed = [[name.strip() for name in headers.get(key, "").split(";")] for key in _TYPES]
    # Spring names the class of whatever it was given, and a java.util.HashMap says nothing about the message.
    return [names for names in listed if names[0] and not names[0].startswith("java.")]


def facts(headers: Mapping[str, str]) -> Facts:
    raw_masstransit = ("CorrelationId", "ConversationId") if "MT-MessageType" in headers else ()
    trace = _first(headers, *_TRACES)
    return Facts(
        correlation_id=_first(headers, *_CORRELATIONS, *raw_masstransit),
        expires_at=_expiry(headers),
        headers={"traceparent": trace} if trace and _TRACEPARENT.fullmatch(trace) else {},
    )


def takes(headers: Mapping[str, str], answer: Answer) -> bool:
    """Whether a sender that set `reply_to` wants this answer.

    NServiceBus sets it on everything, and puts a reply that it does not know in its error queue.
    """
    if _INTENT not in headers and _ENCLOSED not in headers:
        return True
    return headers.get(_INTENT, "Send") == "Send" and answer.outcome == "ok" and bytes(answer.body) != b"null"


def _first(headers: Mapping[str, str], *names: str) -> str | None:
    return next(filter(None, map(headers.get, names)), None)


def _expiry(headers: Mapping[str, str]) -> datetime | None:
    for lifetime, sent in _LIFETIMES.items():
        # NServiceBus writes 14:05:07:123456 Z.
        if lifetime in headers and (start := time_in(re.sub(r":(\d{6}) Z$", r".\1Z", headers.get(sent, "")))):
            with suppress(InvalidMessageException, OverflowError):  # .NET's longest span means never.
                span: timedelta = convert(timedelta, headers[lifetime], name=lifetime)
                return start + span
    return time_in(headers.get(amqp1.EXPIRY))
