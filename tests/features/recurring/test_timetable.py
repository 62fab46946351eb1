"""When ticks are due. No server is needed."""

import zoneinfo
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from bus.features.recurring.timetable import stored_timetable, timetable_of

MINUTE = timedelta(minutes=1)


def ticks(schedule, start, count, zone="UTC"):
    timetable, time, found = timetable_of(schedule, zone), datetime.fromisoformat(start), []
    for _ in range(count):
        found.append(time := timetable.after(time))
    return " ".join(f"{each.astimezone(ZoneInfo(zone)):%d/%H:%M%z}"[:11] for each in found)


@pytest.mark.parametrize(
    ("expression", "start", "expected"),
    [
        ("30 2 * * *", "2027-03-27T12:00+01", "28/03:00+02 29/02:30+02"),
        ("15,45 2,3 * * *", "2027-03-27T12:00+01", "28/03:00+02 28/03:15+02 28/03:45+02"),
        ("0 2,3 * * *", "2027-03-27T12:00+01", "28/03:00+02 29/02:00+02"),
        ("*/20 2 * * *", "2027-03-27T12:00+01", "28/03:00+02 29/02:00+02"),
        ("0 */2 * * *", "2027-03-28T00:00+01", "28/03:00+02 28/04:00+02"),
        ("30 * * * *", "2027-03-28T01:00+01", "28/01:30+01 28/03:30+02"),
        ("30 2 * * *", "2027-10-30T12:00+02", "31/02:30+02 01/02:30+01"),
        # As a worker asks that starts in the second pass.
        ("30 2 * * *", "2027-10-31T02:10+01", "01/02:30+01"),
        ("30 1-3 * * *", "2027-10-31T02:00+02", "31/02:30+02 31/03:30+01"),
        ("*/30 2 * * *", "2027-10-30T12:00+02", "31/02:00+02 31/02:30+02 31/02:00+01 31/02:30+01 01/02:00+01"),
        ("0 0-23 * * *", "2027-10-31T01:30+02", "31/02:00+02 31/02:00+01 31/03:00+01"),
    ],
)
def test_clock_changes_in_berlin(expression, start, expected):
    assert ticks(expression, start, len(expected.split()), "Europe/Berlin") == expected


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("America/New_York", "2025-03-09"),
        ("America/New_York", "2025-11-02"),
        ("Australia/Lord_Howe", "2025-10-05"),  # By half an hour.
        ("Australia/Lord_Howe", "2025-04-06"),
        ("America/Santiago", "2025-09-07"),  # At midnight.
        ("America/Santiago", "2025-04-06"),
        ("Europe/Dublin", "2025-10-26"),  # Whose winter is its "daylight saving".
        ("Antarctica/Troll", "2025-10-26"),  # By two hours.
        ("Pacific/Apia", "2011-12-30"),  # A whole day was skipped.
    ],
)
def test_any_clock_change_gives_what_watching_the_clock_would(zone, day):
    start = datetime.fromisoformat(day).replace(tzinfo=UTC) - timedelta(hours=15)
    times = [start + n * 15 * MINUTE for n in range(4 * 40)]
    walls = [time.astimezone(ZoneInfo(zone)).replace(tzinfo=None) for time in times]
    assert walls[-1] - walls[0] != times[-1] - times[0]
    for expression, matches in {
        "15 0,1,2,23 * * *": lambda wall: wall.minute == 15 and wall.hour in (0, 1, 2, 23),
        "*/30 0,1,2,23 * * *": lambda wall: wall.minute % 30 == 0 and wall.hour in (0, 1, 2, 23),
        "15 * * * *": lambda wall: wall.minute == 15,
    }.items():
        expected = []
        for n in range(1, len(times)):
            skipped = [walls[n - 1] + k * 15 * MINUTE for k in range(1, (walls[n] - walls[n - 1]) // (15 * MINUTE))]
            is_repeat = walls[n] in walls[:n] and expression.startswith("15 0")
            if (matches(walls[n]) and not is_repeat) or (any(map(matches, skipped)) and expression != "15 * * * *"):
                expected.append(times[n])
        timetable = timetable_of(expression, zone)
        for time in times:
            if time < expected[-1]:
                assert timetable.after(time) == next(each for each in expected if each > time), (expression, time)
            if time >= expected[0]:
                assert timetable.latest(expected[0], time) == max(each for each in expected if each <= time)


@pytest.mark.parametrize(
    ("schedule", "days"),
    [
        ("0 0 13 * FRI", "08 13 15"),  # Either day field will do.
        ("0 0 * * 7", "03 10 17"),
        ("0 0 * * 0", "03 10 17"),
        ("0 0 L * *", "31 28 31"),
        ("0 0 LW * *", "29 26 31"),
        ("0 0 * * mon#1", "04 01 01"),
        ("0 0 * * 5L", "29 26 26"),
        ("0 0 29 2 *", "29 29 29"),
        (timedelta(weeks=1), "07 14 21"),
    ],
)
def test_the_dialect_is_unix_cron_in_utc(schedule, days):
    assert ticks(schedule, "2027-01-01T00:00Z", 3) == " ".join(f"{day}/00:00+00" for day in days.split())


@pytest.mark.parametrize("schedule", ["* * * 1 *", timedelta(seconds=0.25), timedelta(seconds=100)])
def test_the_latest_tick_of_a_long_stop_is_found_in_few_steps(schedule, monkeypatch):
    written = timetable_of(schedule, "UTC")
    timetable, now = stored_timetable(written.text, "UTC"), datetime(2040, 6, 1, 0, 0, 0, 1, UTC)
    after, steps = timetable.after, []
    monkeypatch.setattr(timetable, "after", lambda time: steps.append(time) or after(time))
    latest = timetable.latest(after(datetime(2020, 1, 1, tzinfo=UTC)), now)
    assert latest <= now < written.after(latest) and written.after(latest - timedelta(microseconds=1)) == latest
    assert len(steps) < 100


def test_zones_are_known_on_a_system_that_has_none():
    zoneinfo.reset_tzpath([])
    ZoneInfo.clear_cache()
    try:
        assert ticks("0 3 * * *", "2027-07-01T12:00Z", 1, "Europe/Berlin") == "02/03:00+02"
    finally:
        zoneinfo.reset_tzpath()
        ZoneInfo.clear_cache()
