"""Starlette's ways of refusing a request, known without importing it into a process that serves no HTTP."""

import sys
from typing import Any

from bus.errors import ProblemDetails

_CLASSES = (("starlette.responses", "Response"), ("starlette.exceptions", "HTTPException"))


def web_refusals() -> tuple[type, ...]:
    return tuple(cls for module, name in _CLASSES if (cls := getattr(sys.modules.get(module), name, None)))


def problem_in(value: Any) -> ProblemDetails | None:
    """What a returned Response or HTTPException refuses with. A redirect, as to a sign-in page, refuses too."""
    is_web: bool = isinstance(value, web_refusals())
    if not is_web or value.status_code < 300:
        return None
    detail = getattr(value, "detail", None) or bytes(getattr(value, "body", b"")).decode(errors="replace")
    return ProblemDetails(
        status=int(value.status_code) if value.status_code >= 400 else 403, detail=str(detail) or None
    )
