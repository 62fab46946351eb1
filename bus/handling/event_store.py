"""`session.events`: reading streams and appending to them by hand."""

import inspect
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, TypeVar, cast

from bus.errors import ConfigurationException
from bus.model.aggregates import AggregateType
from bus.model.events import Event, StoredEvent
from bus.model.identity import is_strong
from bus.model.streams import EventStream
from bus.store.aggregates import Want
from bus.store.changes import OpenStream, Workspace

if TYPE_CHECKING:
    from bus.store.session import Session

T = TypeVar("T")


class EventStore:
    """An `id` may be a natural key: of the key's own class, or any value with `natural_key=True`."""

    def __init__(self, session: "Session") -> None:
        self._session = session

    @property
    def _workspace(self) -> Workspace:
        return self._session._workspace

    async def fetch_for_writing(
        self,
        aggregate: type[T],
        id: object,
        expected_version: int | None = None,
        *,
        always_enforce_consistency: bool = False,
        natural_key: bool = False,
    ) -> EventStream[T | None]:
        """The latest state. The commit raises ConcurrencyException if the stream has changed by then."""
        kind, want = self._want(aggregate, id, natural_key)
        stream = await self._open(kind, want)
        handle = self._workspace.for_writing(stream, kind, None if want.by_key else id, expected_version)
        if stream is not None and always_enforce_consistency:
            stream.always_check = True
        return handle

    async def fetch_for_exclusive_writing(
        self,
        aggregate: type[T],
        id: object,
        expected_version: int | None = None,
        *,
        natural_key: bool = False,
    ) -> EventStream[T | None]:
        """Lock the stream, whether it exists or not, until the unit of work ends; then fetch it."""
        self._workspace.require_open()
        await self._workspace.lock([self._want(aggregate, id, natural_key)[1]])
        return await self.fetch_for_writing(aggregate, id, expected_version, natural_key=natural_key)

    async def write_to_aggregate(
        self,
        aggregate: type[T],
        id: object,
        decide: Callable[[EventStream[T | None]], Awaitable[None] | None],
        *,
        expected_version: int | None = None,
        natural_key: bool = False,
    ) -> None:
        """Fetch for writing, call `decide` with the stream, and save."""
        stream = await self.fetch_for_writing(aggregate, id, expected_version, natural_key=natural_key)
        if inspect.isawaitable(result := decide(stream)):
            await result
        await self._session.save_changes()

    async def fetch_latest(self, aggregate: type[T], id: object, *, natural_key: bool = False) -> T | None:
        """The latest state, with this session's unsaved events applied."""
        workspace = self._workspace
        kind, want = self._want(aggregate, id, natural_key)
        stream = await self._open(kind, want)
        state: T | None = workspace.for_reading(stream, kind)
        if stream is None or not (unsaved := [a for a in workspace.appends if a.stream is stream]):
            return state
        events = [
            StoredEvent(stream.id, version, append.name, append.data.decode(), datetime.now(UTC), None, None)
            for version, append in enumerate(unsaved, (stream.version or 0) + 1)
        ]
        return cast("T | None", workspace.store.states.fold(kind, state, events))

    async def fetch_stream(self, id: object) -> list[Event[Any]]:
        """The stored events of a stream, oldest first; none if it does not exist."""
        workspace = self._workspace
        rows = await workspace.store.states.events(workspace.want(None, id).id, workspace.transaction)
        return [workspace.store.catalog.read(row) for row in rows]

    def start_stream(self, aggregate: type, id: object, *events: object) -> None:
        """The commit raises ConcurrencyException if the stream exists."""
        self._workspace.start(self._workspace.store.catalog.aggregate(aggregate), id, events)

    def append(self, id: object, *events: object) -> None:
        """Add to the end of a stream. If this session has read the stream, it must not have changed since."""
        workspace = self._workspace
        stream = workspace.open(workspace.want(None, id).id)
        for event in events:
            workspace.append(stream, event)

    def _want(self, aggregate: type, id: object, natural_key: bool) -> tuple[AggregateType, Want]:
        kind = self._workspace.store.catalog.aggregate(aggregate)
        if natural_key and kind.key_field is None:
            raise ConfigurationException(
                f"{aggregate.__name__} has no natural key. Mark a field Annotated[..., NaturalKey()]."
            )
        by_key = natural_key or (
            type(id) is kind.key_type and is_strong(kind.key_type) and type(id) is not kind.id_type
        )
        return kind, self._workspace.want(kind, id, by_key=by_key)

    async def _open(self, kind: AggregateType, want: Want) -> OpenStream | None:
        """A stream that is already open for writing is shared, so that one unit sees one version of it."""
        stream = None if want.by_key else self._workspace.streams.get(want.id)
        if stream is not None and (stream.handles or stream.started_as) and kind in stream.states:
            return stream
        [stream], _ = await self._workspace.load([want])
        return stream
