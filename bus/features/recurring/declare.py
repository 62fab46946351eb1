"""The decorator, and what discovery makes of it."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from typing import Literal, TypeVar

from bus.codec.records import fields_of
from bus.errors import ConfigurationException
from bus.features.recurring.timetable import Timetable
from bus.model.declarations import names_of, note, noted

T = TypeVar("T")
Missed = Literal["skip", "latest", "all"]


def recurring(schedule: str | timedelta, *, zone: str = "UTC", missed: Missed = "latest") -> Callable[[T], T]:
    """Send this message at each time of a five-field cron expression, or at each multiple of an interval.

    `missed` says which ticks are made up for after a stop. A field `due_at` gets the tick's own time.
    """
    if callable(schedule):
        raise ConfigurationException('@recurring needs a schedule. Write @recurring("0 3 * * *"), or give a timedelta.')

    def decorate(cls: T) -> T:
        if noted(cls, "recurring"):
            raise ConfigurationException(
                'A class has @recurring twice. Join the schedules, as in "0 3,15 * * *", or make a class for each.'
            )
        return note("recurring", (schedule, zone, missed))(cls)

    return decorate


@dataclass(frozen=True)
class Recurring:
    cls: type
    timetable: Timetable
    missed: Missed

    @property
    def name(self) -> str:
        return names_of(self.cls)[0]

    @property
    def definition(self) -> str:
        """Releases that agree on this share the work of sending the ticks."""
        return f"{self.timetable.text}|{self.timetable.zone.key}|{self.missed}"

    def message(self, due: datetime) -> object:
        if "due_at" not in fields_of(self.cls):
            return self.cls()
        # With the zone's offset, so that `due_at.date()` is the local day. JSON cannot carry the zone itself.
        offset = due.astimezone(self.timetable.zone).utcoffset() or timedelta()
        return self.cls(due_at=due.astimezone(timezone(offset)))
