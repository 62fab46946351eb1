"""Error policies: what follows a failed attempt."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from bus.errors import ConcurrencyException, StreamLockedException


@dataclass(frozen=True)
class ErrorPolicy:
    """Failure n is followed by the nth wait of `retry`, then of `schedule`, then by `then`."""

    exception: type[BaseException] | str
    retry: tuple[float, ...] = ()
    schedule: tuple[float, ...] = ()
    then: Literal["dead_letter", "discard"] = "dead_letter"

    @property
    def name(self) -> str:
        return self.exception if isinstance(self.exception, str) else self.exception.__name__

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


def policy_for(error: BaseException, *levels: Iterable[ErrorPolicy]) -> ErrorPolicy:
    """The closest match from the first level that has one, else the default."""
    for level in (*levels, DEFAULTS):
        matches = [(distance, p) for p in level if (distance := p.distance(error)) is not None]
        if matches:
            policy = min(matches, key=lambda match: match[0])[1]
            if isinstance(error, ConcurrencyException) and getattr(error, "_hopeless", False):
                return ErrorPolicy(policy.exception, then=policy.then)
            return policy
    return _GIVE_UP
