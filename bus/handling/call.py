"""One message for one plan, over all its attempts."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from bus.model.envelope import Envelope, log_fields
from bus.model.unit import InboxKey, message_key
from bus.planning.plan import Plan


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

    def __post_init__(self) -> None:
        self.message = self.decode(self.plan, self.envelope)
        self.inbox_key = InboxKey(message_key(self.envelope.message_id), self.plan.subscriber)
        self.awaits_response = self.invoked or self.envelope.reply_to is not None
        self.used = False

    def log_fields(self) -> dict[str, Any]:
        return log_fields(self.envelope) | {"handler": self.plan.name}

    def presented(self, response: object) -> object:
        """The response or problem in the form that its caller gets. Asked before the commit, and kept for a repeat."""
        return response

    def start_attempt(self) -> None:
        """Give the attempt a message that no earlier one can have changed."""
        if self.used:
            self.message = self.decode(self.plan, self.envelope)
        self.used = True
