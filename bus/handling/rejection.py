"""The row that is stored when a step refuses a queued message."""

from contextlib import suppress
from datetime import UTC, datetime

from bus.errors import InvalidMessageException, ProblemDetails
from bus.handling.call import Call
from bus.model.envelope import Envelope, size_of
from bus.model.reply import REPLY_BY_HEADER, REPLY_QUEUE_PREFIX
from bus.model.unit import Write
from bus.planning.application import Application
from bus.senders.payload import payload_of, utf_8
from bus.text.redact import redact
from bus.text.unicode import storable

RECENT = 3600.0
"""For how many seconds a rejection raises the alert. It is kept at least that long."""
BODY_BYTES = 256 * 1024
"""A larger body is not kept."""


class Rejection(Write, frozen=True, kw_only=True):
    kind = "rejection"

    service: str
    keep: float
    message_id: str
    message_type: str
    handler: str
    queue: str | None
    stream_id: str | None
    status: int
    detail: str | None
    answered: bool
    body: bytes | None

    def size(self) -> int:
        return len(self.body or b"") + len(self.detail or "")


def rejection_of(application: Application, call: Call, problem: ProblemDetails, stream_id: str | None) -> Rejection:
    envelope, service = call.envelope, application.config.service
    detail = problem.detail or problem.title
    return Rejection(
        service=service.name,
        keep=max(service.deduplication_window, RECENT),
        message_id=storable(envelope.message_id, 1000),
        message_type=storable(envelope.message_type),
        handler=storable(call.plan.name),
        queue=envelope.queue and storable(envelope.queue),
        stream_id=stream_id and storable(stream_id, 1000),
        status=_status(problem.status),
        detail=storable(redact(str(detail)), 1000) if detail else None,
        # A caller takes the first reply, which may be another handler's.
        answered=_caller_waits(envelope) and len(application.plans_for(envelope.message_type)) == 1,
        body=_json_of(envelope, application.config.limits.body_size),
    )


def _json_of(envelope: Envelope, limit: int) -> bytes | None:
    """With no wrapper, compression or character set, since the properties that name those are not kept."""
    if size_of(envelope) > BODY_BYTES:
        return None
    payload = payload_of(envelope, limit)
    with suppress(InvalidMessageException):
        return utf_8(payload)
    return payload.body


def _status(given: object) -> int:
    """Nothing checks a ProblemDetails' fields, and an odd one must not turn the refusal into a failed commit."""
    text = str(int(given)) if isinstance(given, int) else str(given)
    return int(text) if text.isdecimal() and len(text) <= 3 else 0


def _caller_waits(envelope: Envelope) -> bool:
    """`reply_to` alone does not say so: some senders set it on every message, and never read the replies."""
    if envelope.reply_to is None:
        return False
    if (deadline := envelope.headers.get(REPLY_BY_HEADER)) is None:
        # These addresses exist only while their owner listens for replies.
        return envelope.reply_to.startswith((REPLY_QUEUE_PREFIX, "amq.rabbitmq.reply-to"))
    try:
        return datetime.fromisoformat(deadline) > datetime.now(UTC)
    except (ValueError, TypeError):  # Not a time, or one with no offset.
        return False
