"""Waiting out trouble with PostgreSQL, unless the work itself turns out to be the cause."""

from collections.abc import Awaitable, Callable
from time import monotonic

from bus.errors import BusException, UnavailableException, past_limit
from bus.loops import Backoff
from bus.postgres.outages import Outage, Postponed, Refused, TooSlow

STUCK = 3.0
"""Seconds of failing after which a worker no longer calls itself ready."""
_STRIKES = 5


class StatementTooSlow(BusException):
    pass


class Waits:
    """All of a process's work that is waiting for PostgreSQL."""

    def __init__(self, takes_writes: Callable[[], Awaitable[bool]]) -> None:
        self.takes_writes = takes_writes
        self.waiting: dict[Patience, tuple[float, str]] = {}
        """For each, since when and why."""

    @property
    def reasons(self) -> list[str]:
        before = monotonic() - STUCK
        return list(dict.fromkeys(reason for since, reason in self.waiting.values() if since < before))


class Patience:
    """The tries of one piece of work, for `seconds` or, with None, for ever. Call `end` when it is over."""

    def __init__(self, waits: Waits, seconds: float | None) -> None:
        self.strikes = 0
        """How often running it has failed while the server was well."""
        self._waits = waits
        self._backoff = Backoff(seconds)

    async def wait(self, outage: UnavailableException, *, in_transaction: bool = False) -> bool:
        """False if the time is up. Raises another error if the failures are the work's own."""
        # A transaction that began and then broke may have been ended for what it did.
        broke = in_transaction and not isinstance(outage, Postponed | Refused)
        if (broke or isinstance(outage, TooSlow)) and await self._waits.takes_writes():
            self.strikes += 1
            self.end()
            if self.strikes >= _STRIKES:
                self.strikes = 0
                raise _blame(outage) from outage
        else:
            self.strikes = 0
            if isinstance(outage, Outage):
                self.note(outage.reason)
            else:
                self.end()
        return await self._backoff.wait()

    def note(self, reason: str) -> None:
        since, _ = self._waits.waiting.get(self) or (monotonic(), "")
        self._waits.waiting[self] = since, reason

    def end(self) -> None:
        self._waits.waiting.pop(self, None)


def _blame(outage: UnavailableException) -> BusException:
    if isinstance(outage, TooSlow):
        error = StatementTooSlow(
            f"This message's load or commit ran out of time {_STRIKES} times, while PostgreSQL took other work. "
            f"{outage} Store or read less in one message, or raise that limit."
        )
        return past_limit("statement_timeout", error)
    return BusException(
        f"The handler's transaction broke {_STRIKES} times running. "
        f"Look for a step that blocks the event loop or outlasts a server timeout. {outage}"
    )


class Portion:
    """`with portion:` around a statement that takes on `portion.of(most)`. That shrinks while it is too slow."""

    def __init__(self) -> None:
        self._share = 1.0

    def of(self, most: int) -> int:
        return max(1, int(most * self._share))

    def __enter__(self) -> None:
        pass

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        if isinstance(error, TooSlow):
            self._share = max(self._share / 4, 1e-6)
        elif error is None:
            self._share = min(self._share * 1.25, 1.0)
