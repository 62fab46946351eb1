"""Decorators for handlers and their steps. Each only leaves a note, which discovery reads."""

import inspect
from collections.abc import Callable, Iterable
from datetime import timedelta
from typing import Any, TypeVar, get_args, overload

from bus.codec.annotations import is_subclass
from bus.errors import ConfigurationException
from bus.model.declarations import note, noted
from bus.model.markers import OnMissing, WriteAggregate
from bus.model.policies import Ending, ErrorPolicy, repeat_mistake
from bus.model.throttles import RATES, Throttle, interval_of

T = TypeVar("T")
E = TypeVar("E", bound=BaseException)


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
    exception: type[E],
    *,
    when: Callable[[E], object] | None = None,
    retry: Iterable[float | timedelta] = (),
    schedule: Iterable[float | timedelta] = (),
    then: Ending | Callable[..., Any] = "dead_letter",
) -> Callable[[T], T]:
    """An error policy for one handler or class. Waits are seconds: `retry` in place, `schedule` stored.

    A function as `then` runs like a handler, and commits in place of the dead letter.
    """
    if not is_subclass(exception, BaseException):
        raise ConfigurationException(f"@on_error got {exception!r}. Give it an exception class first.")
    then = then.__func__ if isinstance(then, staticmethod) else then
    if then not in get_args(Ending) and not inspect.isfunction(then):
        raise ConfigurationException(
            f'@on_error got then={then!r}. Use "dead_letter" or "discard", "repeat", "pause", or a function.'
        )
    if when is not None and (not callable(when) or isinstance(when, type) or inspect.iscoroutinefunction(when)):
        raise ConfigurationException(
            f"@on_error got when={when!r}. Give it a plain function of the error, as in `lambda e: e.errno == 5`."
        )
    waits = _seconds("retry", retry), _seconds("schedule", schedule)
    if mistake := repeat_mistake(then, waits[1]):
        raise ConfigurationException(f"@on_error {mistake}")

    def decorate(target: T) -> T:
        others = noted(target, "on_error", ())
        return note("on_error", (ErrorPolicy(exception, *waits, then, when, len(others) + 1), *others))(target)

    return decorate


def throttle(*, concurrency: int | None = None, rate: str | None = None) -> Callable[[T], T]:
    """Limit a handler's queued messages, over all workers: how many run at once, and how often one starts.

    On a class, its handlers share the limit.
    """
    if concurrency is None and rate is None:
        raise ConfigurationException('@throttle has no limit. Give it concurrency=5, rate="100/s", or both.')
    if concurrency is not None and not (type(concurrency) is int and 0 < concurrency < 2**31):
        raise ConfigurationException(f"@throttle got concurrency={concurrency!r}. Give it a whole number above 0.")
    if (interval := 0.0 if rate is None else interval_of(rate)) is None:
        raise ConfigurationException(f"@throttle got rate={rate!r}. Give it {RATES}.")

    def decorate(target: T) -> T:
        named: Any = getattr(target, "__func__", target)
        name = f"{named.__module__}.{named.__qualname__}"
        if noted(target, "throttle"):
            raise ConfigurationException(f"{name} has @throttle twice. Give one both limits.")
        return note("throttle", Throttle(name, concurrency, rate, interval))(target)

    return decorate


def _seconds(option: str, waits: object) -> tuple[float, ...]:
    listed: list[Any] = list(waits) if isinstance(waits, Iterable) else [None]
    seconds = tuple(wait.total_seconds() if isinstance(wait, timedelta) else wait for wait in listed)
    if not all(isinstance(wait, int | float) and 0 <= wait < 1e9 for wait in seconds):
        raise ConfigurationException(
            f"@on_error got {option}={waits!r}. Give a list of seconds or timedeltas, such as [0.05, 1]."
        )
    return seconds
