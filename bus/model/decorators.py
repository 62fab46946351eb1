"""Decorators for handlers and their steps. Each only leaves a note, which discovery reads."""

from collections.abc import Callable, Iterable
from datetime import timedelta
from typing import Any, Literal, TypeVar, overload

from bus.codec.annotations import is_subclass
from bus.errors import ConfigurationException
from bus.model.declarations import note, noted
from bus.model.markers import OnMissing, WriteAggregate
from bus.model.policies import ErrorPolicy

T = TypeVar("T")


@overload
def handler(target: T, /) -> T: ...
@overload
def handler(*, name: str) -> Callable[[T], T]: ...
def handler(target: Any = None, /, *, name: str = "") -> Any:
    """Make a function, method or class a handler, whatever it is called.

    The inbox and stored retries know a handler by its name, so give `name` the old one when renaming it.
    """
    mark: Callable[[Any], Any] = note("handler", name)
    return mark if target is None else mark(target)


def ignore(target: T) -> T:
    """Hide a class, function or method from discovery."""
    return note("ignore", True)(target)


def blocking(target: T) -> T:
    """Run a `def` step in a thread, so that it does not stall every other message."""
    return note("blocking", True)(target)


@overload
def aggregate_handler(target: T, /) -> T: ...
@overload
def aggregate_handler(
    *,
    version_source: str | None = None,
    exclusive: bool = False,
    always_enforce_consistency: bool = False,
    required: bool | None = None,
    on_missing: OnMissing = OnMissing.SIMPLE_404,
    missing_message: str | None = None,
) -> Callable[[T], T]: ...
def aggregate_handler(target: Any = None, /, **options: Any) -> Any:
    """Treat the handler's second parameter as `Annotated[..., WriteAggregate(**options)]`."""
    mark: Callable[[Any], Any] = note("aggregate", WriteAggregate(**options))
    return mark if target is None else mark(target)


def consistent_aggregate_handler(target: T) -> T:
    """`@aggregate_handler(always_enforce_consistency=True)`."""
    return aggregate_handler(always_enforce_consistency=True)(target)


def on_error(
    exception: type[BaseException],
    *,
    retry: Iterable[float | timedelta] = (),
    schedule: Iterable[float | timedelta] = (),
    then: Literal["dead_letter", "discard"] = "dead_letter",
) -> Callable[[T], T]:
    """An error policy for one handler or class. Waits are seconds: `retry` in place, `schedule` stored."""
    if not is_subclass(exception, BaseException):
        raise ConfigurationException(f"@on_error got {exception!r}. Give it an exception class first.")
    if then not in ("dead_letter", "discard"):
        raise ConfigurationException(f'@on_error got then={then!r}. Use "dead_letter" or "discard".')
    policy = ErrorPolicy(exception, _seconds("retry", retry), _seconds("schedule", schedule), then)
    return lambda target: note("on_error", (policy, *noted(target, "on_error", ())))(target)


def _seconds(option: str, waits: object) -> tuple[float, ...]:
    listed: list[Any] = list(waits) if isinstance(waits, Iterable) else [None]
    seconds = tuple(wait.total_seconds() if isinstance(wait, timedelta) else wait for wait in listed)
    if not all(isinstance(wait, int | float) and 0 <= wait < 1e9 for wait in seconds):
        raise ConfigurationException(
            f"@on_error got {option}={waits!r}. Give a list of seconds or timedeltas, such as [0.05, 1]."
        )
    return seconds
