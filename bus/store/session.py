"""A unit of work in the user's hands: in a handler, or from `bus.session()`."""

from collections.abc import Mapping
from contextvars import ContextVar
from datetime import datetime, timedelta

from bus.errors import InvalidMessageException
from bus.handling.event_store import EventStore
from bus.model.results import Outgoing
from bus.model.unit import Message, message_key
from bus.store.changes import Workspace
from bus.store.commit import save

in_handler: ContextVar["Session | None"] = ContextVar("bus.session", default=None)
"""The session of the running handler, which a send through the Bus joins, however deep in a service."""


class ScheduledMessage:
    def __init__(self, workspace: Workspace, messages: list[Message]) -> None:
        self.message_id = messages[0].envelope.message_id
        self._workspace = workspace

    async def cancel(self) -> bool:
        """Take the message back. False if it has already come due, or was cancelled before."""
        workspace = self._workspace
        if not workspace.closed:
            kept = [m for m in workspace.messages if not (m.scheduled and m.envelope.message_id == self.message_id)]
            found, workspace.messages = len(kept) < len(workspace.messages), kept
            return found
        return bool(await workspace.store.database.fetch("cancel_scheduled", message_key(self.message_id)))


class Session:
    """Events and messages are buffered, and stored together or not at all."""

    def __init__(self, workspace: Workspace, *, handlers: bool = False) -> None:
        self._workspace = workspace
        self._handlers = handlers

    @property
    def events(self) -> EventStore:
        return EventStore(self)

    def publish(
        self,
        message: object,
        *,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        expires_in: timedelta | None = None,
    ) -> None:
        """Send after the commit. With no route and no handler it is kept as a dead letter."""
        self._workspace.publish(Outgoing(message, message_id=message_id, headers=headers, expires_in=expires_in))

    def send(
        self,
        message: object,
        *,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        expires_in: timedelta | None = None,
    ) -> None:
        """Like `publish`, but raises NoRouteException if it has nowhere to go."""
        outgoing = Outgoing(message, message_id=message_id, headers=headers, expires_in=expires_in)
        self._workspace.publish(outgoing, must_arrive=True)

    def schedule(
        self,
        message: object,
        *,
        delay: timedelta | None = None,
        at: datetime | None = None,
        message_id: str | None = None,
        headers: Mapping[str, str] | None = None,
        expires_in: timedelta | None = None,
    ) -> ScheduledMessage:
        """Like `send`, but not before `delay` after the commit, or `at`."""
        if delay is None and at is None:
            raise InvalidMessageException("schedule() needs a time. Give delay= or at=.")
        outgoing = Outgoing(message, delay=delay, at=at, message_id=message_id, headers=headers, expires_in=expires_in)
        return ScheduledMessage(self._workspace, self._workspace.publish(outgoing, must_arrive=True))

    async def save_changes(self) -> None:
        """Commit, and start afresh whether that succeeded or not.

        In a handler it does nothing: the bus commits when the handler has finished.
        """
        if self._handlers:
            return
        workspace = self._workspace
        workspace.require_open()
        workspace.closed = True
        callers = workspace.transaction if workspace.transaction and workspace.transaction.callers else None
        self._workspace = Workspace(workspace.store, callers)
        try:
            await save(workspace, workspace.store.database.settings.timeout)
        finally:
            await workspace.rollback()
