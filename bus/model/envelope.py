"""A message as it travels and as it is stored: its bytes, its properties and where it is going."""

from datetime import datetime
from random import SystemRandom
from typing import Any, Literal

from msgspec import Struct

from bus.codec.lenient import decode_body
from bus.text.unicode import storable

_random = SystemRandom()


def new_id() -> str:
    """A random UUID as text, in a third of the time of `str(uuid4())`."""
    digits = _random.randbytes(16).hex()
    return f"{digits[:8]}-{digits[8:12]}-4{digits[13:16]}-a{digits[17:20]}-{digits[20:]}"


class Envelope(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What is known about a message besides its decoded value.

    Stored messages keep this as JSON, so a field may be added (with a default) but never renamed.
    """

    message_id: str
    message_type: str
    body: bytes = b""
    correlation_id: str | None = None
    causation_id: str | None = None
    """The id of the message whose handler sent this one."""
    reply_to: str | None = None
    headers: dict[str, str] = {}
    content_type: str | None = None
    content_encoding: str | None = None
    expires_at: datetime | None = None
    queue: str | None = None
    """The queue that it first arrived on; None under `invoke`."""
    attempts: int = 0
    """Attempts so far. In a handler this counts the running one, so it starts at 1."""
    failures: tuple[str, ...] = ()
    """For each failed attempt, the exception of the error policy that it counted against."""
    raw_correlation_id: bytes | None = None
    """The bytes that a reply must carry as its correlation id, if they are not plain text."""
    payload_size: int = 0
    payload_checksum: int | None = None
    """Both are of the JSON inside, if the body is compressed or wrapped."""


EVERY_SUBSCRIBER = "(broadcast) "
"""With a message's names after it, one to a line: a table queue whose trigger copies rows to the subscribers."""

FORMER_NAMES = "bus-former-names"
"""The header with a broadcast's aliases, one to a line. It also goes to those who subscribe to one of them."""


def former_names(envelope: Envelope) -> list[str]:
    return text.split("\n") if (text := envelope.headers.get(FORMER_NAMES)) else []


class Destination(Struct, frozen=True, cache_hash=True):
    """Where a message goes.

    `queue`, `exchange` and `reply` are in RabbitMQ; `table` is a queue in PostgreSQL.
    """

    kind: Literal["queue", "exchange", "reply", "table"]
    name: str
    routing_key: str = ""

    def __str__(self) -> str:
        """The stored form. An exchange's name cannot hold `|`, so it splits without escaping."""
        if self.kind == "exchange":
            return f"exchange:{self.name}|{self.routing_key}"
        return f"{self.kind}:{self.name}"

    @property
    def label(self) -> str:
        """Its name in metrics. Each caller has a reply queue of its own, so those share one label."""
        return "(reply)" if self.kind == "reply" else self.name

    @classmethod
    def parse(cls, text: str) -> "Destination":
        match text.partition(":"):
            case "exchange", _, rest:
                name, _, routing_key = rest.partition("|")
                return cls("exchange", name, routing_key)
            case ("queue" | "reply" | "table") as kind, _, name:
                return cls(kind, name)
        raise ValueError(f"{text!r} is not a destination")


def size_of(envelope: Envelope) -> int:
    """How many bytes reading it goes through."""
    return max(len(envelope.body), envelope.payload_size)


def log_fields(envelope: Envelope) -> dict[str, Any]:
    return {"message_id": storable(envelope.message_id), "message_type": storable(envelope.message_type)}


def decode_message(cls: Any, envelope: Envelope, max_depth: int) -> Any:
    kind, encoding = envelope.content_type, envelope.content_encoding
    return decode_body(cls, envelope.body, content_type=kind, content_encoding=encoding, max_depth=max_depth)
