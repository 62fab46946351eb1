"""A limit on how many of a handler's messages run at once, or start in a given time."""

import re
from typing import NamedTuple

RATES = 'a rate such as "100/s", "20/m", "500/h", "1000/d" or "5/10s"'
_RATE = re.compile(r"(\d{1,12}(?:\.\d{1,9})?) *(?:/ *(\d{1,9})? *([a-z]+))?", re.ASCII)
_SECONDS = {"s": 1, "sec": 1, "second": 1, "m": 60, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
_SECONDS |= {"d": 86400, "day": 86400}
_LONGEST = 366 * 86400


class Throttle(NamedTuple):
    name: str
    """That of the decorated function or class. The handlers of a class share its limit."""
    concurrency: int | None
    rate: str | None
    interval: float
    """The seconds between two starts, or 0."""

    def __str__(self) -> str:
        return ", ".join(filter(None, [f"{self.concurrency} at once" if self.concurrency else None, self.rate]))


def interval_of(rate: object) -> float | None:
    """The seconds between two starts, or None if it is no rate. A bare number is so many a second."""
    if not isinstance(rate, str) or not (found := _RATE.fullmatch(rate.strip())) or not float(found[1]):
        return None
    seconds = int(found[2] or 1) * _SECONDS.get(found[3] or "s", 0) / float(found[1])
    return seconds if 0 < seconds <= _LONGEST else None
