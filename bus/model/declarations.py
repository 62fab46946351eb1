"""Decorators for messages, events and aggregates. Each only leaves a note on what it decorates."""

from collections.abc import Callable, Iterable
from enum import Enum
from typing import Any, TypeVar, overload

from bus.errors import ConfigurationException

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


class Lifecycle(Enum):
    """When derived state is stored: never, in the commit, or shortly after it."""

    LIVE = "live"
    INLINE = "inline"
    ASYNC = "async"


def note(key: str, value: object) -> Callable[[T], T]:
    def decorate(target: T) -> T:
        setattr(getattr(target, "__func__", target), f"__bus_{key}__", value)
        return target

    return decorate


def noted(target: object, key: str, default: Any = None) -> Any:
    """A note on this very class or function: a subclass is another message, so it inherits no name."""
    return getattr(getattr(target, "__func__", target), "__dict__", {}).get(f"__bus_{key}__", default)


def named(name: str, *, aliases: Iterable[str] = ()) -> Callable[[T], T]:
    """Give a class a wire and stored name other than its own. `aliases` are former names, still read."""
    names = (name, aliases) if isinstance(aliases, str) else (name, *aliases)
    for each in names:
        if not isinstance(each, str) or not each.isprintable() or not 0 < len(each.encode()) <= 255:
            raise ConfigurationException(
                f'@named got {each!r}. Give it 1 to 255 bytes of text, as in @named("billing.withdraw").'
            )
    return note("names", names)


def names_of(cls: type) -> tuple[str, ...]:
    """Today's name, then the aliases."""
    names: tuple[str, ...] = cls.__dict__.get("__bus_names__") or (cls.__name__,)
    return names


def broadcast(cls: type[T], /) -> type[T]:
    """Send this message to each service that has a handler for it, with no route. Subscribers mark it too."""
    if not isinstance(cls, type):
        raise ConfigurationException(f"@broadcast got {cls!r}. Put it on a message's class, with no arguments.")
    return note("broadcast", True)(cls)


def is_broadcast(cls: type) -> bool:
    return bool(noted(cls, "broadcast"))


def snapshot(lifecycle: Lifecycle = Lifecycle.INLINE, *, revision: int = 0) -> Callable[[T], T]:
    """Store an aggregate's state, so that a load need not replay the whole stream.

    A change to the aggregate's code retires its snapshots. Raise `revision` for a change that
    cannot be seen from that code, such as a library upgrade or a data file.
    """
    if not isinstance(lifecycle, Lifecycle):
        raise ConfigurationException("@snapshot needs a lifecycle. Write @snapshot(Lifecycle.INLINE).")
    return note("snapshot", (lifecycle, revision))


@overload
def upcaster(stored_name: str, /) -> Callable[[F], F]: ...
@overload
def upcaster(function: F, /) -> F: ...
def upcaster(target: Any, /) -> Any:
    """Mark a function that turns an old stored event (its old class, or a dict) into a newer class."""
    if isinstance(target, str):
        return note("upcaster", target)
    return note("upcaster", "")(target)
