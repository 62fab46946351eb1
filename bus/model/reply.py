"""The answer to a message, as JSON: sent to a remote caller, and kept in the inbox for a repeat."""

from typing import Any, Literal, get_origin

import msgspec
from msgspec import Struct

from bus.codec.generics import has_fields, types_in
from bus.codec.strict import decode, encode
from bus.errors import BusException, ProblemDetails, ProblemException, RemoteException
from bus.model.declarations import names_of

OUTCOME_HEADER = "outcome"
FLAW_HEADER = "response-flaw"
RESPONSE_TYPE_HEADER = "response-type"
REPLY_BY_HEADER = "reply-by"
REPLY_QUEUE_PREFIX = "bus.reply."


class Failure(Struct):
    error_type: str
    message: str


class Answer(Struct, frozen=True, omit_defaults=True):
    outcome: Literal["ok", "problem", "error"]
    type: str
    body: msgspec.Raw
    flaw: str | None = None
    """Why its class would read the body as another value than the handler gave."""

    @classmethod
    def of(cls, value: object) -> "Answer":
        outcome: Literal["ok", "problem", "error"] = "ok"
        if isinstance(value, ProblemDetails | Failure):
            outcome = "problem" if isinstance(value, ProblemDetails) else "error"
        return cls(outcome, names_of(type(value))[0], msgspec.Raw(encode(value)))

    def result(self, response_type: Any) -> Any:
        """What `invoke` returns or raises for it."""
        body = bytes(self.body)
        refuse_flawed(self.flaw, response_type)
        if self.outcome == "problem":
            raise ProblemException(decode(ProblemDetails, body))
        if self.outcome == "error":
            failure = decode(Failure, body)
            raise RemoteException(failure.error_type, failure.message)
        return None if body == b"null" else decode(response_type or Any, body)


def refuse_flawed(flaw: str | None, response_type: Any) -> None:
    """A caller who reads the body as plain JSON gets what was written, and so is not refused."""
    if flaw and any(has_fields(get_origin(each) or each) for each in types_in(response_type, through_fields=False)):
        raise BusException(
            f"The message was handled, but its response cannot be rebuilt from JSON: {flaw} "
            "To have the JSON as it is, repeat the message id and ask for `typing.Any`."
        )
