"""The harness's clock. This module is the service under test."""

import itertools
from datetime import UTC, datetime, timedelta

import pytest
from msgspec import Struct

from bus import BusException, Session, on_error
from bus.testing import Harness, Scenario

HOUR = timedelta(hours=1)
failures = []


class Ring(Struct):
    name: str
    again: list[float] = []
    """The hours until each further ring."""
    cancels: str | None = None


class Flaky(Struct):
    pass


def handle(message: Ring, session: Session) -> None:
    if message.again:
        session.schedule(
            Ring(message.name, message.again[1:] if message.again[0] else [0]), delay=message.again[0] * HOUR
        )
    if message.cancels:
        session.cancel(Ring, message.cancels)


@on_error(ConnectionError, schedule=[3600, 7200, 60])
def handle_flaky(message: Flaky) -> Ring:
    if len(failures) < 2:
        failures.append(1)
        raise ConnectionError
    return Ring("recovered")


def names(harness):
    found = [each.name for each in harness.sent if isinstance(each, Ring)]
    harness.sent.clear()
    return found


async def test_all_that_falls_due_on_the_way_is_handled_in_its_turn(service, postgres_url, monkeypatch):
    async with Harness(service().config, postgres_url=postgres_url) as harness:
        start, schedule = harness.now, harness.bus.schedule
        await schedule(Ring("a", [2, 2, 2]), delay=HOUR)
        await schedule(Ring("b", cancels="c"), at=datetime.now(UTC) + 4 * HOUR)
        await schedule(Ring("c"), delay=4 * HOUR, message_id="c")
        await schedule(Flaky(), delay=HOUR / 2)
        with pytest.raises(ConnectionError):
            await harness.advance(5 * HOUR)
        assert (names(harness), harness.now) == (["a", "a", "recovered", "b", "a"], start + 5 * HOUR)

        # Real time counts for nothing, however short the delay.
        await schedule(Ring("soon"), delay=timedelta(microseconds=2))
        await schedule(Ring("fixed"), at=start + 6 * HOUR)
        await harness.advance(timedelta(microseconds=1))
        assert names(harness) == []
        await harness.advance(start + 7 * HOUR - timedelta(microseconds=1))
        assert (names(harness), await harness.scheduled()) == (["soon", "fixed"], [Ring("a")])

        for time in (-HOUR, 5, datetime(2999, 1, 1), start):
            with pytest.raises(BusException, match="only goes forward"):
                await harness.advance(time)

        await schedule(Ring("endless", [0]), delay=HOUR)
        monkeypatch.setattr("bus.testing.harness.monotonic", itertools.count(step=10).__next__)
        with pytest.raises(TimeoutError, match="has not moved for 30 s, and Ring is due"):
            await harness.advance(HOUR)


def test_a_scenario_shows_what_was_cancelled(service):
    assert Scenario(service().config).when(Ring("a", cancels="é\0")).cancelled == ["é\0"]
