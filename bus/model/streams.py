"""A handler's handles on a stream and on a boundary: the state that it decides on, and what it appends."""

from collections.abc import Callable
from typing import Any, Generic, NoReturn, TypeVar

T_co = TypeVar("T_co", covariant=True)


class _Appended(list[Any]):
    """A copy, which refuses changes since they would never reach the store."""

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError(
            "`.events` only shows what has been appended, and cannot be changed. Call `stream.append(event)` "
            "on the stream or boundary itself; for a list of your own, use `list(stream.events)`."
        )

    append = extend = insert = remove = pop = clear = __iadd__ = __setitem__ = __delitem__ = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # `copy` and `pickle` would otherwise fill the new one with `append`.


class EventBoundary(Generic[T_co]):
    """The state of a dynamic consistency boundary."""

    def __init__(self, aggregate: T_co, sink: Callable[[object], None]) -> None:
        self._aggregate = aggregate
        self._sink = sink
        self._events: list[Any] = []

    @property
    def aggregate(self) -> T_co:
        """The state as loaded. Appending does not change it."""
        return self._aggregate

    @property
    def events(self) -> list[Any]:
        """The events appended so far. Read-only."""
        return _Appended(self._events)

    def append(self, *events: object) -> None:
        for event in events:
            self._sink(event)
            self._events.append(event)


class EventStream(EventBoundary[T_co]):
    """One stream, loaded for writing. `version` is the version as loaded, 0 for a missing stream."""

    def __init__(self, id: Any, version: int, aggregate: T_co, sink: Callable[[object], None]) -> None:
        super().__init__(aggregate, sink)
        self.id = id
        self.version = version
