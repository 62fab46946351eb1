"""A stream to hand to a handler that a test calls as a plain function."""

from typing import TypeVar

from bus.model.streams import EventStream

T_co = TypeVar("T_co", covariant=True)


class StubEventStream(EventStream[T_co]):
    """Keeps what is appended in `events`. It also serves as an EventBoundary.

    `id` and `version` default to the aggregate's own, if it has them.
    """

    def __init__(self, aggregate: T_co, *, id: object = None, version: int | None = None) -> None:
        id = getattr(aggregate, "id", None) if id is None else id
        version = getattr(aggregate, "version", 0) if version is None else version
        super().__init__(id, version, aggregate, lambda _event: None)
