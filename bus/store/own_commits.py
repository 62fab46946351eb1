"""Telling a unit of work of the commits that its own code makes beside it, which are no rival's."""

from contextvars import ContextVar

from bus.model.unit import UnitOfWork
from bus.store.changes import Changes
from bus.store.writes import KeyChange

_watching: ContextVar[tuple[Changes, ...]] = ContextVar("bus.watching", default=())


def watch_own_commits(changes: Changes) -> None:
    """From now on, for the commits that this task makes or waits for."""
    if changes not in (watching := _watching.get()):
        _watching.set((*(other for other in watching if not other.closed), changes))


def report_own_commit(committed: Changes, unit: UnitOfWork) -> None:
    for changes in _watching.get():
        if changes.store is not committed.store or changes.closed:
            continue
        for event, _ in unit.events:
            stream, write = changes.streams.get(event.stream_id), unit.streams[event.stream_id]
            if stream and event.version == write.version and stream.is_known_at(write.expected, write.stamp):
                stream.news = (event.version, event.timestamp)
        for change in unit.writes.values():
            if isinstance(change, KeyChange) and change.stream_id:
                changes.keys.note_own(change)
