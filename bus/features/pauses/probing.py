"""Which of a paused handler's messages to try, and telling an outage from one bad message.

The first in line is tried at growing intervals. If it fails, a later one that shares no stream with those before it is
tried too. When that succeeds while the first goes on failing, the first is at fault.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from bus.features.pauses.set_aside import Waiting

Outcome = Literal["handled", "failed", "moot"]
"""A try is moot if it shows nothing of the dependency: a duplicate, a refusal, or an error of another kind."""

_MISSES = 3
"""How often the first message must fail while others succeed."""
_FEW = 5
_BETWEEN_MISSES = 1.0


@dataclass
class Trial:
    place: int
    is_first: bool
    is_last_try: bool = False
    """Whether a failure makes it a dead letter."""
    outcome: Outcome = "moot"
    method: str = ""
    """For a saga, the method that ran."""


class Probing:
    def __init__(self) -> None:
        self.follows_in: float | None = None
        """The seconds until the next try, if that does not wait for the pause's next interval."""
        self.method = ""
        """For a saga, the method in which the first message fails. Its others may never need the dependency."""
        self._wants_other = False
        self._rests = True
        """Whether the first message's next failure goes without a second try, which spares the dependency."""
        self._is_vouched = self._had_success = False
        self._misses = 0
        self._tried: set[int] = set()
        self._newcomer: int | None = None
        """The first message, if it had not failed before it became that. Earlier successes say nothing against it."""

    def choose(self, waiting: Sequence[Waiting], *, has_later_success: bool, skips: bool) -> Trial | None:
        """`has_later_success`: whether a later message succeeded after all that failed as the pause began."""
        if not waiting[0].is_tried:
            self._newcomer = waiting[0].place
        free = _unblocked(waiting)
        fresh = [each for each in free if not each.is_tried and each.place not in self._tried]
        has_witness = self._had_success or (has_later_success and not self._tried)
        if has_witness and not fresh and len(waiting) <= _FEW and waiting[0].place != self._newcomer:
            self._is_vouched = True
        wants_other, self._wants_other, self.follows_in = self._wants_other, False, None
        if not wants_other:
            return Trial(waiting[0].place, True, skips or self._misses == _MISSES - 1)
        if not self._is_vouched and all(each.place in self._tried for each in free):
            self._tried = {waiting[0].place}
        others = fresh if self._is_vouched else fresh or [each for each in free if each.place not in self._tried]
        if others:
            return Trial(others[0].place, False)
        self.follows_in = _BETWEEN_MISSES if self._is_vouched else None
        return None

    def note(self, trial: Trial) -> bool:
        """True if the handler may resume."""
        self.follows_in = 0.0
        if trial.method != self.method:
            if trial.is_first and trial.outcome == "failed":
                self.method, self._misses = trial.method, 0
                self._is_vouched = self._had_success = False
            elif not trial.is_first and trial.outcome == "handled":
                trial.outcome = "moot"
        if not trial.is_first:
            self._wants_other = trial.outcome == "moot"
            if trial.outcome == "handled":
                self._is_vouched = self._had_success = True
                self.follows_in = _BETWEEN_MISSES if self._misses else 0.0
            elif trial.outcome == "failed":
                self._tried.add(trial.place)
                self._is_vouched = self._had_success = False
                self._misses, self._rests, self.follows_in = 0, True, None
        elif trial.outcome == "failed" and not trial.is_last_try:
            self._misses += self._is_vouched
            self._wants_other, self._rests = self._is_vouched or not self._rests, False
            self.follows_in = 0.0 if self._wants_other else None
        else:
            self._misses, self._is_vouched = 0, False
        return trial.is_first and trial.outcome == "handled"


def _unblocked(waiting: Sequence[Waiting]) -> list[Waiting]:
    """Those after the first that may go ahead of all before them."""
    taken, found = set(waiting[0].lanes), []
    for each in waiting[1:]:
        if taken.isdisjoint(each.lanes):
            found.append(each)
        taken.update(each.lanes)
    return found
