"""The answer to a message, as JSON: sent to a remote caller, and kept in the inbox for a repeat."""

from typing import Any, Literal

import msgspec
from msgspec import Struct

from bus.codec.strict import decode, encode
from bus.errors import ProblemDetails, ProblemException, RemoteException
from bus.model.declarations import names_of

OUTCOME_HEADER = "outcome"
RESPONSE_TYPE_HEADER = "response-type"


class Failure(Struct):
    error_type: str
    message: str


class Answer(Struct, frozen=True):
    outcome: Literal["ok", "problem", "error"]
    type: str
    body: msgspec.Raw

    @classmethod
    def of(cls, value: object) -> "Answer":
        outcome: Literal["ok", "problem", "error"] = "ok"
        if isinstance(value, ProblemDetails | Failure):
            outcome = "problem" if isinstance(value, ProblemDetails) else "error"
        return cls(outcome, names_of(type(value))[0], msgspec.Raw(encode(value)))

    def result(self, response_type: Any) -> Any:
        """What `invoke` returns or raises for it."""
        body = bytes(self.body)
        if self.outcome == "problem":
            raise ProblemException(decode(ProblemDetails, body))
        if self.outcome == "error":
            failure = decode(Failure, body)
            raise RemoteException(failure.error_type, failure.message)
        return None if body == b"null" else decode(response_type or Any, body)
