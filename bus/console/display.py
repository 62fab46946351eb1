"""Values as text for a page. Escaping is the templates' job."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import msgspec

from bus.errors import InvalidMessageException
from bus.text.display import age
from bus.text.unicode import decode_text

MAX_SHOWN = 64 * 1024
# Controls, and the marks that are invisible or reorder the text around them.
_HIDDEN = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u200b\u2028-\u202e\u2066-\u2069\ufeff\ud800-\udfff]")


class Payload(NamedTuple):
    text: str
    size: int
    cut: bool
    is_text: bool


def payload(body: bytes, limit: int = MAX_SHOWN, indent: bool = True) -> Payload:
    """JSON is indented without being parsed into values, so its numbers and repeated keys stay as they came."""
    try:
        text, is_text = decode_text(body), True
    except InvalidMessageException:
        text, is_text = body[: limit + 1].decode(errors="backslashreplace"), False
    # Indented text grows with the square of its depth, so JSON with many brackets is left as it is.
    if is_text and len(text) <= limit and text.count("[") + text.count("{") < 2000:
        with suppress(msgspec.DecodeError, RecursionError):
            indented = msgspec.json.format(text, indent=2 if indent else 0)
            text = indented if len(indented) <= limit else text
    return Payload(text[:limit].replace("\r\n", "\n"), len(body), len(text) > limit, is_text)


def visible(text: str) -> str:
    return _HIDDEN.sub(lambda found: ascii(found[0])[1:-1], text)


def number(value: float | None) -> str:
    if value is None:
        return "–"
    return f"{value:,.0f}" if value >= 10 or value == int(value) else f"{value:.1f}"


def compact(value: float) -> str:
    """For an axis, where there is room for four characters."""
    return next((f"{value / size:g}{mark}" for size, mark in ((1e6, "M"), (1e3, "k")) if value >= size), f"{value:g}")


def duration(seconds: float) -> str:
    return age(seconds) if seconds >= 1 else f"{max(seconds, 0) * 1000:.0f} ms"


def ago(moment: datetime) -> str:
    seconds = (datetime.now(UTC) - moment).total_seconds()
    return "just now" if seconds < 1 else f"{duration(seconds)} ago"


def timestamp(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"
