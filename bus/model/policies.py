"""Error policies: what follows a failed attempt."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from bus.errors import ConcurrencyException, StreamLockedException
from bus.text.tracebacks import error_text

Ending = Literal["dead_letter", "discard", "repeat", "pause"]


@dataclass(frozen=True, eq=False)
class Condition:
    """`when`, as config.toml can say it: part of the error's text, or the values that its attributes may have."""

    wanted: str | Mapping[str, tuple[object, ...]]

    def __call__(self, error: BaseException) -> bool:
        if isinstance(self.wanted, str):
            return self.wanted.casefold() in error_text(error).casefold()
        return all(_attribute(error, path) in values for path, values in self.wanted.items())

    def __str__(self) -> str:
        if isinstance(self.wanted, str):
            return f"its text has {self.wanted!r}"
        return " and ".join(f"{path} is {' or '.join(map(repr, values))}" for path, values in self.wanted.items())


def _attribute(value: object, path: str) -> object:
    for name in path.split("."):
        value = getattr(value, name)
    return value


@dataclass(frozen=True)
class ErrorPolicy:
    """Failure n is followed by the nth wait of `retry`, then of `schedule`, then by `then`."""

    exception: type[BaseException] | str
    retry: tuple[float, ...] = ()
    schedule: tuple[float, ...] = ()
    then: Ending | Callable[..., Any] = "dead_letter"
    when: Callable[[Any], object] | None = None
    number: int = 0
    """Tells apart the failures of policies that have one exception and different conditions."""

    @property
    def name(self) -> str:
        return self.exception if isinstance(self.exception, str) else self.exception.__name__

    @property
    def key(self) -> str:
        """What a message's failures are counted under."""
        return self.name if self.when is None else f"{self.name} #{self.number}"

    def stored_wait(self, failures: int) -> float | None:
        """The wait in `schedule` that follows so many failures, if there is one."""
        place = failures - 1 - len(self.retry)
        if self.then == "repeat":
            place = min(place, len(self.schedule) - 1)
        return self.schedule[place] if 0 <= place < len(self.schedule) else None

    def distance(self, error: BaseException) -> int | None:
        """How far up the error's ancestry this policy's exception is, if it is there.

        A name from config.toml is compared with names, so that it never causes an import.
        """
        for distance, cls in enumerate(type(error).__mro__):
            if cls is self.exception or (isinstance(self.exception, str) and _is_named(cls, self.exception)):
                return distance
        return None


def _is_named(cls: type, name: str) -> bool:
    module, _, bare = name.rpartition(".")
    if module in ("bus.errors", "bus.model", "bus.model.errors"):  # Spellings that tracebacks have shown.
        module = "bus"
    return bare == cls.__name__ and (not module or f"{cls.__module__}.".startswith(f"{module}."))


_SCHEDULE = (0.5, 1.0, 2.0, 5.0, 15.0, 60.0, 300.0)
DEFAULTS = (
    ErrorPolicy(ConcurrencyException, (0.0, 0.005, 0.01, 0.025, 0.05, 0.1, 0.1, 0.2, 0.2, 0.4), _SCHEDULE),
    # Each of these attempts has already waited for a lock.
    ErrorPolicy(StreamLockedException, (0.05,), _SCHEDULE),
    # What the handler's own SQL gets when it loses to another transaction.
    ErrorPolicy("asyncpg.DeadlockDetectedError", (0.05, 0.2), _SCHEDULE),
    ErrorPolicy("asyncpg.LockNotAvailableError", (0.05,), _SCHEDULE),
)
_GIVE_UP = ErrorPolicy(BaseException)


def policy_for(
    error: BaseException, levels: Iterable[Iterable[ErrorPolicy]], report: Callable[[ErrorPolicy, Exception], None]
) -> ErrorPolicy:
    """The closest match from the first level that has one, else the default. `report` hears of a `when` that fails."""
    for level in (*levels, DEFAULTS):
        matches = [(distance, p.when is None, p) for p in level if (distance := p.distance(error)) is not None]
        for *_, policy in sorted(matches, key=lambda match: match[:2]):
            try:
                if policy.when is not None and not policy.when(error):
                    continue
            except Exception as failure:
                report(policy, failure)
                continue
            if isinstance(error, ConcurrencyException) and getattr(error, "_hopeless", False):
                then = "dead_letter" if policy.then in ("repeat", "pause") else policy.then
                return ErrorPolicy(policy.exception, then=then)
            return policy
    return _GIVE_UP


def repeat_mistake(then: object, schedule: tuple[float, ...]) -> str | None:
    if then == "repeat" and not (schedule and schedule[-1] > 0):
        return 'has "repeat", which repeats the last stored wait. Give `schedule` a last wait that is above 0.'
    return None
