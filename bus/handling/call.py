"""One message for one plan, over all its attempts."""

from collections.abc import Callable, Mapping
from typing import Any

from bus.model.envelope import Envelope, log_fields
from bus.model.unit import InboxKey, message_key
from bus.planning.plan import Plan


class Call:
    def __init__(
        self,
        plan: Plan,
        envelope: Envelope,
        decode: Callable[[Plan, Envelope], Any],
        *,
        invoked: bool = False,
        repeatable: bool = True,
        response_type: Any = None,
        arguments: Mapping[str, Any] | None = None,
    ) -> None:
        self.plan = plan
        self.envelope = envelope
        self.decode = decode
        self.message = decode(plan, envelope)
        self.inbox_key = InboxKey(message_key(envelope.message_id), plan.subscriber)
        self.invoked = invoked
        """Whether a caller in this process waits for the result."""
        self.awaits_response = invoked or envelope.reply_to is not None
        self.repeatable = repeatable
        """False when the id was made up here and now, so that the inbox cannot have it."""
        self.response_type = response_type
        self.arguments = arguments
        """Values from outside the message, such as a route's, by the key that the plan gave them."""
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
