"""The two ways in which a step stops a message."""

from enum import Enum
from typing import Any

from msgspec import Struct


class HandlerContinuation(Enum):
    CONTINUE = "continue"
    STOP = "stop"


class ProblemDetails(Struct, frozen=True, kw_only=True):
    """A refusal with a reason, in the terms of RFC 9457."""

    detail: str | None = None
    status: int = 400
    title: str | None = None
    type: str = "about:blank"
    instance: str | None = None
    extensions: dict[str, Any] = {}
