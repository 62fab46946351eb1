"""A saga class as discovery has read it, and how each of its messages names an instance."""

from dataclasses import dataclass, field
from typing import Any

from bus.errors import InvalidMessageException
from bus.model.documents import DocumentType
from bus.model.saga_headers import SAGA_ID, SAGA_TIMEOUT, path_in, timeout_of
from bus.planning.plan import Incoming, Load, Plan, Reader, Step


@dataclass(eq=False)
class Saga:
    kind: DocumentType
    by: str
    self_step: Step
    """The key under which an attempt has the instance, which its methods get as `self`."""
    entrances: dict[type, "Entrance"] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.kind.name

    def messages(self, role: str) -> list[type]:
        return [message for message, entrance in self.entrances.items() if role in entrance.methods]


@dataclass(eq=False)
class Entrance:
    """One type of message, for one saga."""

    saga: Saga
    message_name: str
    wraps_event: bool
    member: str | None
    read_member: Reader | None
    methods: dict[str, str] = field(default_factory=dict)
    """By role, the name of the method that takes the message."""
    plans: dict[str, Plan] = field(default_factory=dict)
    takers: dict[str, str] = field(default_factory=dict)
    """The `by` of each saga of the service that takes the message, by the saga's name."""
    load: Load = field(init=False)

    def named_by_member(self, call: Incoming) -> Any:
        value = self.read_member(call) if self.read_member else None
        return None if value == "" else value

    def read_id(self, call: Incoming) -> Any:
        """None if the message is another saga's, or if only the state that `start` returns can tell."""
        headers = call.envelope.headers
        if SAGA_TIMEOUT in headers and timeout_of(call.envelope):
            return headers.get(SAGA_ID)  # It is its sender's, whatever its members say.
        if (id := self.named_by_member(call)) is not None:
            return id
        names_itself = "start" in self.methods and self.saga.kind.id_field is not None
        if names_itself and len(self.methods) == 1:
            return None
        path = path_in(headers)
        if sender := next((name for name in reversed(path) if name in self.takers), None):
            return path[sender] if self._shares_id_with(sender, path) else None
        if self.wraps_event and (path or not headers.get(SAGA_ID)):
            return call.message.stream_id
        # A child must not take the id of the saga that starts it.
        if (id := headers.get(SAGA_ID)) and not (path and "start" in self.methods):
            return id
        if names_itself:
            return None
        raise InvalidMessageException(
            f"{self.message_name} names no instance of the saga {self.saga.name}: it has no "
            f"`{self.member or self.saga.by}`, and no {SAGA_ID} header that is meant for it. Give it one of the two."
        )

    def _shares_id_with(self, sender: str, path: dict[str, str]) -> bool:
        """The header stands in for the member, so it serves each saga that goes by the same one as its sender."""
        saga = self.saga
        if sender == saga.name:
            return True
        return self.takers[sender] == saga.by != "id" and path.get(saga.name, path[sender]) == path[sender]
