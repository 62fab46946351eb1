"""When a schedule's ticks are due. Every time that comes in has a zone, and every one that goes out is in UTC."""

import re
from abc import ABC, abstractmethod
from bisect import bisect_left
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim, CronSimError

from bus.errors import ConfigurationException
from bus.text.spelling import did_you_mean

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MINUTE = timedelta(minutes=1)
_SHORTEST, _LONGEST = timedelta(seconds=0.1), timedelta(days=3660)
_SPANS = {"minute": 60, "hour": 24, "day": 31, "month": 12, "weekday": 7}
_FIVE_FIELDS = f'Give five fields ({", ".join(_SPANS)}), as in "0 3 * * *", or a timedelta.'


class Timetable(ABC):
    text: str
    """The stored form."""
    zone: ZoneInfo

    @abstractmethod
    def after(self, time: datetime) -> datetime:
        """The first tick that is later than `time`."""

    def latest(self, first: datetime, now: datetime) -> datetime:
        """The last tick up to `now`, given one that is. It halves the span, since a stop may have missed millions."""
        end = now
        while (following := self.after(first)) <= now:
            middle = following + (max(end, following) - following) / 2
            found = self.after(middle)
            first, end = (found, end) if found <= now else (following, middle)
        return first


class Interval(Timetable):
    """Counted from 1970, so that the ticks do not depend on when a worker first started."""

    def __init__(self, length: timedelta, zone: ZoneInfo) -> None:
        if not _SHORTEST <= length <= _LONGEST:
            raise ConfigurationException(f"The interval is {length!r}. Give one from 0.1 s to 10 years.")
        if zone.key != "UTC":
            raise ConfigurationException(
                "An interval is the same in every zone. Leave `zone` out, or use a cron expression for a local time."
            )
        self._length, self.zone = length, zone
        self.text = f"every {length.total_seconds():f}".rstrip("0").rstrip(".") + " s"

    def after(self, time: datetime) -> datetime:
        return _EPOCH + ((time - _EPOCH) // self._length + 1) * self._length


class Cron(Timetable):
    """cronsim is asked only for readings of the wall clock, and they are placed in the zone here.

    Given a zone, it answers with a past time during a repeated hour, and passes over some times that spring skips.
    """

    def __init__(self, expression: str, zone: ZoneInfo) -> None:
        fields = expression.upper().split()
        self.text, self.zone = " ".join(fields), zone
        if len(fields) != len(_SPANS):  # Some systems take a sixth for seconds, and others for the year.
            raise ConfigurationException(f"{expression!r} is not a cron expression. {_FIVE_FIELDS}")
        try:
            next(parsed := CronSim(self.text, datetime.now()))
        except StopIteration:
            raise ConfigurationException(f"{expression!r} names a date that never comes. Correct its days.") from None
        except (CronSimError, AssertionError, TypeError) as error:
            problem = str(error).lower().replace("bad ", "a bad or impossible ") or "a bad field"
            raise ConfigurationException(f"{expression!r} has {problem}. {_FIVE_FIELDS}") from None
        for field, (unit, span) in zip(fields, _SPANS.items(), strict=True):
            if any(int(step) > span for step in re.findall(r"/(\d+)", field)):
                raise ConfigurationException(
                    f"{expression!r} has a step above {span} for the {unit}, where cron starts counting anew. "
                    "For such an interval, give a timedelta."
                )
        self._is_hourly = len(parsed.hours) == 24
        self._is_fixed = not self._is_hourly and "*" not in fields[0] + fields[1]

    def after(self, time: datetime) -> datetime:
        wall = time.astimezone(self.zone).replace(tzinfo=None)
        # In an hour that will be repeated, earlier readings are still to come.
        start = wall - (self._placed(wall, 1) - self._placed(wall, 0))
        found = []
        for reading in CronSim(self.text, start):
            ticks = self._ticks_at(reading)
            found += [tick for tick in ticks if tick > time]
            if ticks and ticks[0] > time:
                break
        return min(found)

    def _ticks_at(self, wall: datetime) -> list[datetime]:
        first, second = self._placed(wall, 0), self._placed(wall, 1)
        if first <= second:
            return [first] if self._is_fixed or first == second else [first, second]
        # The clock skips this reading. A schedule for every hour has lost nothing, since that hour never was.
        if self._is_hourly:
            return []

        def exists(minutes: int) -> bool:
            return self._placed(wall + minutes * _MINUTE, 0) <= self._placed(wall + minutes * _MINUTE, 1)

        gap_left = bisect_left(range((first - second) // _MINUTE), True, key=exists)
        return [self._placed(wall + gap_left * _MINUTE, 0)]

    def _placed(self, wall: datetime, fold: int) -> datetime:
        return wall.replace(tzinfo=self.zone, fold=fold).astimezone(UTC)


def timetable_of(schedule: object, zone: object) -> Timetable:
    if isinstance(schedule, timedelta):
        return Interval(schedule, _zone_named(zone))
    if not isinstance(schedule, str):
        raise ConfigurationException(f"The schedule is {schedule!r}. {_FIVE_FIELDS}")
    return Cron(schedule, _zone_named(zone))


def stored_timetable(text: str, zone: str) -> Timetable:
    return timetable_of(timedelta(seconds=float(text.split()[1])) if text.startswith("every ") else text, zone)


def _zone_named(zone: object) -> ZoneInfo:
    name = zone.key if isinstance(zone, ZoneInfo) else zone
    # "localtime" is a file beside the zones, and would differ from one worker's machine to the next.
    if isinstance(name, str) and name != "localtime":
        try:
            return ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            pass
    advice = did_you_mean(str(name), sorted(available_timezones() - {"localtime"}))
    raise ConfigurationException(f'There is no time zone {zone!r}.{advice} Give an IANA name, such as "Europe/Berlin".')
