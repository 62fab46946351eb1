"""What a sender says about its message, whichever format it says it in."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

from msgspec import Struct


class Facts(Struct, kw_only=True):
    names: Sequence[str] = ()
    """Its type, and then the types that it derives from."""
    message_id: str | None = None
    correlation_id: str | None = None
    expires_at: datetime | None = None
    headers: dict[str, str] = {}


def time_in(text: str | None) -> datetime | None:
    with suppress(ValueError, OverflowError):
        time = datetime.fromisoformat(text or "")
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    return None
