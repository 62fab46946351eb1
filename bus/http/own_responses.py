"""A Starlette Response that an endpoint returns: whether it commits, what a repeat gets, and sending it."""

import re
from collections.abc import Callable
from typing import Any

from msgspec import Raw
from msgspec.structs import replace
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from bus.errors import BusException, ProblemDetails
from bus.http.responses import HttpAnswer, refusal
from bus.model.results import Reply
from bus.telemetry.logs import log
from bus.text.redact import is_credential
from bus.text.tracebacks import describe, traceback_text

_NAME = re.compile(rb"[\w!#$%&'*+.^`|~-]+")
_VALUE = re.compile(rb"(?:[^\x00-\x20\x7f](?:[^\x00-\x08\x0a-\x1f\x7f]*[^\x00-\x20\x7f])?)?")


class ErrorResponse(ProblemDetails, frozen=True, kw_only=True):
    """An error status tells the caller that nothing was done, so it stops the request as any problem does."""

    response: Any


def marking_responses(mark: Callable[[Any], Any] | None) -> Callable[[Any], Any]:
    """Adds to an endpoint's `mark_response`. It goes by the value, so an annotation that omits it does no harm."""

    def marked(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(marked, value))
        response = value.value if isinstance(value, Reply) else value
        if not isinstance(response, Response):
            return value
        if response.status_code >= 400:
            return ErrorResponse(status=response.status_code, response=response)
        return Reply(response)

    return marked if mark is None else lambda result: marked(mark(result))


def checked(response: Response, *, is_stop: bool) -> Response:
    """Before the commit, since the server would refuse it only after."""
    status = response.status_code
    if not 200 <= status <= 599:
        raise BusException(f"A Response has the status {status}. Give it one from 200 to 599.")
    if status >= 400 and not is_stop:
        raise BusException(f"A Response with the status {status} came too late to stop anything. Return it by itself.")
    for name, value in response.raw_headers:
        if not (_NAME.fullmatch(name) and _VALUE.fullmatch(value)):
            raise BusException(
                f"A Response's header {name[:40]!r} has a line break, a control character or an outer space. Escape it."
            )
    return response


def kept_for_repeat(response: Response, limit: int) -> HttpAnswer:
    """A stream can be read only once, and after the commit. Cookies and the like must not be stored."""
    body = getattr(response, "body", None)
    if body is None or len(body) > limit:
        status, is_done = response.status_code, response.status_code < 400
        detail = f"This request was answered with {status} before, but that answer was streamed or too large to keep."
        if not is_done:
            return refusal(status, detail)
        return refusal(409, f"{detail} Its work is done, so do not send it with a new key.", outcome="done")
    headers = [(name.decode("latin-1"), value.decode("latin-1")) for name, value in response.raw_headers]
    answer = HttpAnswer(response.status_code, Raw(b"null"), content=bytes(body))
    return replace(answer, headers=[(name, value) for name, value in headers if not is_credential(name)])


class Sending:
    """The user's code runs on in a stream and in background tasks, when the commit can no longer be undone."""

    def __init__(self, response: Response, fields: dict[str, Any], on_failure: Callable[[Exception], None]) -> None:
        self._response = response
        self._fields = fields
        self._on_failure = on_failure

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        has_begun = has_ended = False

        async def watched(message: Message) -> None:
            nonlocal has_begun, has_ended
            if message["type"] == "http.response.start":
                has_begun = True
                if "x-content-type-options" not in self._response.headers:
                    message = {**message, "headers": [*message["headers"], (b"x-content-type-options", b"nosniff")]}
            else:
                has_ended = not message.get("more_body")
            await send(message)

        try:
            await self._response(scope, receive, watched)
        except ClientDisconnect:
            pass
        except Exception as error:
            event = "A background task failed" if has_ended else "Sending a response failed"
            log.error(event, **self._fields, error=describe(error), exception=traceback_text(error))
            self._on_failure(error)
            if not has_begun:
                outcome = {"outcome": "done"} if self._response.status_code < 400 else {}
                detail = "The request was handled, but its answer failed. The service's log has the cause."
                await refusal(500, detail, **outcome).response()(scope, receive, send)
            elif not has_ended:  # The server then drops the connection, so that half a body cannot pass for all of it.
                raise BusException("A response broke off. The line before this one has the cause.") from None
