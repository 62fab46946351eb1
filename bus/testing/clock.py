"""The harness's time. It stands still until a test moves it, so a slow machine fires nothing early."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from bus.features.recurring.ticker import Ticker
from bus.loops import Loop
from bus.model.envelope import Envelope
from bus.model.unit import UnitOfWork, message_key
from bus.postgres.statements import Statements
from bus.testing import queries
from bus.testing.queries import Scheduling


class Waiting(NamedTuple):
    """One scheduled message, with a row for each of its routes."""

    due: datetime
    really_due_in: timedelta
    rows: list[int]
    envelope: Envelope
    is_retry: bool


class Clock:
    def __init__(self) -> None:
        self.now = self._started = datetime.now(UTC)
        self._due: dict[Scheduling, datetime] = {}
        self._tickers: list[Ticker] = []

    def drive(self, loops: list[Loop]) -> None:
        """Take the loop for recurring messages away from a worker that has yet to start."""
        [ticker] = [loop for loop in loops if isinstance(loop, Ticker)]
        loops.remove(ticker)
        self._tickers += [ticker] if ticker.schedules else []

    @property
    def next_tick(self) -> datetime | None:
        return min(filter(None, (ticker.next_due for ticker in self._tickers)), default=None)

    async def tick(self) -> None:
        """Send the recurring messages that are due."""
        for ticker in self._tickers:
            ticker.fixed_time = self.now
            await ticker.send_due()
            while ticker.next_due and ticker.next_due <= self.now:
                await ticker.send_due()

    def note(self, unit: UnitOfWork) -> None:
        """The table has only the real time at which each is due."""
        for message in unit.messages:
            if message.scheduled:
                key = Scheduling(message_key(message.envelope.message_id), message.subscriber, message.token)
                # Less the time that the test has taken, so that `at=datetime.now() + hour` is an hour away.
                at = message.at and message.at.astimezone(UTC) - (datetime.now(UTC) - self._started)
                self._due[key] = at or self.now + timedelta(seconds=message.delay or 0)

    async def waiting(self, db: Statements) -> list[Waiting]:
        """The soonest first, and then in the order of their storing."""
        found: dict[Scheduling, Waiting] = {}
        for row, key, due_in, envelope in await queries.waiting(db):
            due = self._due.setdefault(key, self.now + due_in)
            is_retry = key.handler is not None and key.token is None  # A saga's timeout names its handler too.
            found.setdefault(key, Waiting(due, due_in, [], envelope, is_retry)).rows.append(row)
        return sorted(found.values(), key=lambda each: each.due)

    def hasten(self, messages: Sequence[Waiting], by: timedelta) -> list[Waiting]:
        """Bring every message forward while the clock stays. Returns those of `messages` that are then due."""
        self._due = {key: due - by for key, due in self._due.items()}
        return [each for each in messages if min(each.due - self.now, each.really_due_in) <= by]
