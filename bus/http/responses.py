"""What an HTTP caller is told: for a response, for a problem, and for each of the bus's exceptions."""

from collections.abc import Mapping
from http.client import responses as phrases
from typing import Any
from urllib.parse import quote

from msgspec import Raw, Struct
from msgspec.structs import replace
from starlette.responses import Response

from bus import errors
from bus.codec.strict import encode
from bus.errors import ProblemDetails
from bus.model.results import CreationResponse

PROBLEM_TYPE = "application/problem+json"
_IN_A_URL = "%/:?#[]@!$&'()*+,;="


class HttpAnswer(Struct, frozen=True):
    """The inbox keeps this for a repeat, so a field may be added (with a default) but never renamed."""

    status: int
    body: Raw
    location: str | None = None
    request: str = ""
    """A digest of the request that it answers."""
    caller: dict[str, str] | None = None
    """A digest of each part of the request that may tell who sent it. Older workers store None."""
    read: list[str] = []
    """Which of those parts the steps looked at."""
    until: int | None = None
    """When the deduplication window ends, in seconds since 1970."""
    etag: str | None = None
    content: bytes | None = None
    """In place of `body`, that of a Response which the endpoint made itself."""
    headers: list[tuple[str, str]] = []
    """Those of that Response."""

    def response(self, headers: Mapping[str, str] | None = None) -> Response:
        sent = {"x-content-type-options": "nosniff", **(headers or {})}
        if self.content is not None:
            own = Response(self.content, self.status)
            pairs = [*self.headers, *(pair for pair in sent.items() if pair[0] not in dict(self.headers))]
            own.raw_headers = [(name.encode("latin-1"), value.encode("latin-1")) for name, value in pairs]
            return own
        if self.etag is not None:
            sent["etag"] = self.etag
        if self.location is not None:
            sent["location"] = self.location
        if self.status == 503:
            sent["retry-after"] = "1"
        if self.status in (204, 304):
            return Response(None, self.status, sent)
        return Response(bytes(self.body), self.status, sent, PROBLEM_TYPE if self.status >= 400 else "application/json")


def answer_for(response: object, method: str, mount: str) -> HttpAnswer:
    """`mount` is the path under which the endpoints are served."""
    if isinstance(response, ProblemDetails):
        return problem_answer(response)
    if isinstance(response, CreationResponse):
        if response.url.startswith("/") and not response.url.startswith("//"):
            response = replace(response, url=mount + response.url)
        return HttpAnswer(201, Raw(encode(response)), quote(response.url, _IN_A_URL))
    if response is None:
        return refusal(404, "Nothing was found") if method == "GET" else HttpAnswer(204, Raw(b"null"))
    return HttpAnswer(200, Raw(encode(response)))


def problem_answer(problem: ProblemDetails) -> HttpAnswer:
    """RFC 9457. Any status but an error's would tell the caller that the work was done."""
    status = int(problem.status) if 400 <= problem.status <= 599 else 400
    members = {
        "type": problem.type,
        "title": problem.title or phrases.get(status, "Error"),
        "status": status,
        "detail": problem.detail,
        "instance": problem.instance,
    }
    extensions = {name: value for name, value in problem.extensions.items() if name not in members}
    return HttpAnswer(status, Raw(encode({k: v for k, v in members.items() if v is not None} | extensions)))


def refusal(status: int, detail: str, **extensions: Any) -> HttpAnswer:
    return problem_answer(ProblemDetails(status=status, detail=detail, extensions=extensions))


def answer_for_error(error: Exception) -> HttpAnswer:
    """The texts of outages, locks and limits name hosts and settings, so those get words of their own."""
    if limit := errors.limit_passed(error):
        if limit == "handler_time":
            return refusal(504, "The request took longer than the service's limit `handler_time`.", limit=limit)
        return refusal(422, f"The request needs more than the service's limit `{limit}`. Ask for less.", limit=limit)
    match error:
        case errors.ProblemException():
            return problem_answer(error.problem)
        case errors.ConcurrencyException(stream_id=str()):
            versions = {"expected_version": error.expected_version, "actual_version": error.actual_version}
            return refusal(409, str(error), **versions)
        case errors.ConcurrencyException() | errors.StreamArchivedException() | errors.DuplicateNaturalKeyException():
            return refusal(409, str(error))
        case errors.StreamLockedException():
            return refusal(409, "Other work holds what this request needs. Nothing was changed; try again.")
        case errors.InvalidIdException():
            return refusal(400, str(error))
        case errors.UnavailableException():
            return refusal(503, "The service is unavailable. Nothing was changed; try again.")
        case errors.OutcomeUnknownException():
            return refusal(
                503,
                "The request may or may not have taken effect. If it had an Idempotency-Key, repeat it with that key.",
                outcome="unknown",
            )
    return refusal(500, "The request failed. The service's log has the cause.")
