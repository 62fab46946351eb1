"""Other programs' spellings of numbers, ids and times, turned into those that the strict decoder reads.

A function here returns what it does not recognise unchanged, for that decoder to refuse by name. A JSON
number with a fraction or an exponent arrives as `Raw`, so that none of its digits is lost to a float.
"""

import re
from decimal import Decimal
from typing import Any

from msgspec import Raw

from bus.text.unicode import excerpt

_NUMBER = re.compile(r"[+-]?(?:\d++(?:\.\d*+)?|\.\d++)(?:[eE][+-]?\d{1,4})?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.000")
_UUID = re.compile(r"(?:urn:uuid:)?([0-9a-f-]{32,36})|\{([0-9a-f-]{32,36})\}|\(([0-9a-f-]{32,36})\)")
_CLOCK = r"(\d\d:\d\d)(?:(:\d\d)(?:[.,](\d++))?)?(?:([Zz])|([+-]\d\d)(?::?(\d\d))?)?"
_TIME = re.compile(_CLOCK, re.ASCII)
# Java adds the zone's name. Without an offset before it, dropping the name would lose the instant.
_DATETIME = re.compile(rf"(\d{{4}}-\d\d-\d\d)[Tt ]{_CLOCK}(\[[\w/+:-]{{1,64}}\])?", re.ASCII)
_MIDNIGHT = re.compile(r"(\d{4}-\d\d-\d\d)[T ]00:00(?::00(?:\.0+)?)?(?:Z|\+00:00)?", re.ASCII)
_TIMESPAN = re.compile(r"(-?)(?:(\d{1,8})\.)?([01]\d|2[0-3]):([0-5]\d):([0-5]\d(?:\.\d{1,7})?)", re.ASCII)
_PAST_MICROSECONDS = re.compile(r"\.\d{7}")
_BOOLEANS = {"true": True, "false": False, "1": True, "0": False}


class Refusal(Exception):
    """Why a value cannot be read. Each enclosing shape adds its step to `path` as the error passes through it."""

    def __init__(self, reason: str, path: str = "") -> None:
        self.reason = reason
        self.path = path


def _digits(value: Any) -> str | None:
    if isinstance(value, Raw):
        return bytes(value).decode()
    return str(value) if isinstance(value, str | float) else None


def integer(value: Any) -> Any:
    if type(value) is int or (text := _digits(value)) is None:
        return value
    if len(whole := text.removesuffix(".0")) < 20 and whole.isdigit() and whole.isascii():
        return int(whole)
    if isinstance(value, str) and _THOUSANDS.fullmatch(text):
        raise Refusal(f"is {excerpt(text)}, where the dot may separate thousands. Send digits alone")
    if len(text) <= 400 and _NUMBER.fullmatch(text):
        number = Decimal(text)
        # The bound keeps a short text such as 1e9999 from growing into thousands of digits.
        if number.adjusted() < max(len(text), 40) and number == number.to_integral_value():
            return int(number)
    raise Refusal(f"must be a whole number, not {excerpt(text)}")


def real(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if not _NUMBER.fullmatch(value) or abs(number := float(value)) == float("inf"):
        raise Refusal(f"must be a finite number such as 1234.5, not {excerpt(value)}")
    return number


def decimal(value: Any) -> Any:
    if (text := _digits(value)) is None:
        return value
    if not _NUMBER.fullmatch(text):
        raise Refusal(f"must be a finite number such as 1234.50, not {excerpt(text)}")
    return text


def is_clean_decimal(value: Any) -> bool:
    """A float is never clean: parsing may have lost some of its digits, so the body must be parsed exactly."""
    return type(value) is int or (type(value) is str and _NUMBER.fullmatch(value) is not None)


def boolean(value: Any) -> Any:
    return _BOOLEANS.get(str(value).lower(), value) if isinstance(value, str | int) else value


def uuid(value: Any) -> Any:
    if not isinstance(value, str) or not (found := _UUID.fullmatch(value.lower())):
        return value
    text = found[1] or found[2] or found[3]
    if "-" in text:
        return text
    return f"{text[:8]}-{text[8:12]}-{text[12:16]}-{text[16:20]}-{text[20:]}"


def _clock(parts: tuple[Any, ...]) -> str:
    minutes, seconds, fraction, utc, offset_hours, offset_minutes = parts
    zone = "Z" if utc else f"{offset_hours}:{offset_minutes or '00'}" if offset_hours else ""
    # Cut, not rounded: .NET's end of the day, 23:59:59.9999999, must stay in its day.
    return f"{minutes}{seconds or ':00'}.{(fraction or '')[:6]:0<6}{zone.replace('+00:00', 'Z')}"


def datetime(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    found = _DATETIME.fullmatch(value)
    if not found or (found[8] and not (found[5] or found[6])):
        raise Refusal(f"must be an ISO 8601 time such as 2025-01-31T09:30:00Z, not {excerpt(value)}")
    return f"{found[1]}T{_clock(found.groups()[1:7])}"


def time(value: Any) -> Any:
    return _clock(found.groups()) if isinstance(value, str) and (found := _TIME.fullmatch(value)) else value


def is_clean_time(value: Any) -> bool:
    return type(value) is str and _PAST_MICROSECONDS.search(value) is None


def date(value: Any) -> Any:
    return found[1] if isinstance(value, str) and (found := _MIDNIGHT.fullmatch(value)) else value


def duration(value: Any) -> Any:
    if not isinstance(value, str) or not (found := _TIMESPAN.fullmatch(value)):
        return value
    sign, days, hours, minutes, seconds = found.groups()
    return f"{sign}P{days or 0}DT{hours}H{minutes}M{seconds}S"
