"""One message for one plan, over all its attempts."""

import zlib
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol
from uuid import UUID

from bus.codec.lenient import name_candidates
from bus.codec.shapes import fold_name
from bus.codec.size import LARGE
from bus.handling.apply_results import Deciding
from bus.model.declarations import names_of
from bus.model.envelope import Envelope, log_fields, size_of
from bus.model.reply import Failure
from bus.model.unit import InboxKey, InboxMark, StoredMark, UnitOfWork, message_key
from bus.planning.plan import Plan
from bus.telemetry.tracing import Server
from bus.threads import Aside


class Condition(Protocol):
    """What a caller requires of the stored state, such as an If-Match. Each method raises unless it holds."""

    def check_loaded(self, decision: Deciding) -> None: ...

    async def check_decided(self, decision: Deciding) -> None: ...


@dataclass(eq=False)
class Call:
    plan: Plan
    envelope: Envelope
    decode: Callable[[Plan, Envelope], Any]
    _: KW_ONLY
    invoked: bool = False
    """Whether a caller in this process waits for the result."""
    repeatable: bool = True
    """False when the id was made up here and now, so that the inbox cannot have it."""
    response_type: Any = None
    arguments: Mapping[str, Any] | None = None
    """Values from outside the message, such as a route's, by the key that the plan gave them."""
    sender: UUID | None = None
    """The worker that lent it to this one, and publishes what it sends."""
    condition: Condition | None = None
    failure: Failure | None = None
    """For a compensation: what the handler's caller is told, whatever the compensation returns."""

    def __post_init__(self) -> None:
        self.message = self.decode(self.plan, self.envelope)
        self.inbox_key = InboxKey(message_key(self.envelope.message_id), self.plan.subscriber)
        self.awaits_response = self.invoked or (self.envelope.reply_to is not None and self.failure is None)
        self.is_large = len(self.envelope.body) > LARGE or self.envelope.payload_size > LARGE
        self.origin: Server | None = None
        self.used = False
        """Whether `message` must be decoded anew before an attempt can have it."""
        self.unreadable: Exception | None = None
        """Why `renew` failed, if it did."""
        self.may_have_unsent = False
        """Whether another worker may have just handled it, and left its messages for this one to send."""
        self.wait_to_decide: Callable[[], Awaitable[None]] | None = None
        self.wait_to_retry: Callable[[], Awaitable[None]] | None = None
        self.cancelled = False
        """Set by whoever cancels its task, since a step may swallow the CancelledError."""
        self._own_key: InboxKey | None = None
        # Handlers of one name share a key, as workers of storage format 4 expect. The first message with an id gets
        # that key, and one for another of those handlers gets a key of its own.
        if self.plan.namesakes and self.plan.message_type:
            own = f"{self.plan.subscriber} of {names_of(self.plan.message_type)[0]}"
            self._own_key = self.inbox_key._replace(subscriber=own)

    @property
    def inbox_keys(self) -> tuple[InboxKey, ...]:
        """Where the inbox may have it."""
        return (
            (self.inbox_key, self._own_key) if self._own_key and self._own_key != self.inbox_key else (self.inbox_key,)
        )

    def marks(self, keep: float, record: str | None = None, response: bytes | None = None) -> list[InboxMark]:
        """What a unit needs to be refused if the message has been handled, and to say for `keep` seconds that it is."""
        marks = [InboxMark(*self.inbox_key, keep, record, response)]
        return marks + [InboxMark(*key, 0) for key in self.inbox_keys[1:]] if self._own_key else marks

    def repeats(self, mark: StoredMark) -> bool:
        """Whether an entry of the inbox is this message's. If it is a namesake's, the call moves to its own key."""
        if self._own_key is None or self._own_key == self.inbox_key or (handled := mark.handled) is None:
            return True
        names = {fold_name(name) for name in names_of(self.plan.message_type or object)}
        meant = next((n for n in name_candidates(handled.type) if n in names or n in self.plan.namesakes), None)
        if meant in self.plan.namesakes:
            self.inbox_key = self._own_key
        return meant not in self.plan.namesakes

    @property
    def checksum(self) -> int:
        name = names_of(self.plan.message_type)[0] if self.plan.message_type else ""
        # A resend may differ in its wrapper, which has the time of sending.
        inner = self.envelope.payload_checksum
        return zlib.crc32(self.envelope.body if inner is None else inner.to_bytes(4), zlib.crc32(name.encode()))

    def log_fields(self) -> dict[str, Any]:
        return log_fields(self.envelope) | {"handler": self.plan.name}

    def needs_loaded_states(self, response: object, decision: Deciding) -> bool:
        """Whether `presented` would compare this response with the states from before the attempt's events."""
        return False

    def presented(self, response: object, decision: Deciding, unit: UnitOfWork) -> object:
        """The response or problem in the form that its caller gets. Asked before the commit, and kept for a repeat."""
        return response

    async def renew(self, aside: Aside) -> None:
        """For a large message: do off the event loop what `start_attempt` would do on it."""
        if self.used:
            try:
                self.message = await aside.run(size_of(self.envelope), self.decode, self.plan, self.envelope)
                self.used, self.unreadable = False, None
            except Exception as error:
                self.unreadable = error

    def start_attempt(self) -> None:
        """Give the attempt a message that no earlier one can have changed."""
        if self.unreadable is not None:
            raise self.unreadable
        if self.used:
            self.message = self.decode(self.plan, self.envelope)
        self.used = True
