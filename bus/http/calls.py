"""From a request to the call of its endpoint's plan."""

import hashlib
from collections.abc import Iterable, Mapping
from time import time
from typing import Any

import msgspec
from msgspec import Raw
from msgspec.structs import replace
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from bus.codec.lenient import convert
from bus.codec.scalars import Refusal
from bus.codec.shapes import fold_name
from bus.config.settings import Config
from bus.errors import InvalidMessageException
from bus.handling.apply_results import Deciding
from bus.handling.call import Call
from bus.http.callers import Admitted, Caller, WatchedRequest
from bus.http.endpoints import Endpoint
from bus.http.etags import etag_of, is_state
from bus.http.own_responses import ErrorResponse, checked, kept_for_repeat
from bus.http.parameters import REQUIRED, UrlValue
from bus.http.preconditions import Preconditions
from bus.http.responses import HttpAnswer, answer_for
from bus.model.declarations import names_of
from bus.model.envelope import Envelope, decode_message, new_id
from bus.model.unit import UnitOfWork
from bus.planning.plan import CALLER, Plan
from bus.telemetry.tracing import current_headers
from bus.text.unicode import excerpt

KEY_LENGTH = 200
_FORM = "application/x-www-form-urlencoded"  # What `curl -d` calls any body.
_Members = dict[str, Raw]
_canonical = msgspec.json.Encoder(order="deterministic").encode

Given = dict[UrlValue, str | list[str]]


class HttpCall(Call):
    """Raises InvalidMessageException for what is wrong with the request."""

    def __init__(
        self, endpoint: Endpoint, request: WatchedRequest, body: bytes, config: Config, admitted: Admitted
    ) -> None:
        plan = endpoint.plan
        self._endpoint = endpoint
        self._mount: str = request.scope.get("root_path", "")
        self.is_mounted = bool(self._mount) or "app" in request.scope
        self._window = config.service.deduplication_window
        self._body_limit = config.limits.body_size
        self._nesting = config.limits.nesting
        key = idempotency_key(endpoint, request)
        given = given_in(request, endpoint.values)
        envelope = Envelope(
            message_id=new_id() if key is None else f"http:{key}",
            message_type=names_of(plan.message_type)[0] if plan.message_type else plan.name,
            body=body,
            content_type=request.headers.get("content-type"),
            content_encoding=request.headers.get("content-encoding"),
            headers=_trace_headers(request),
        )
        envelope = self._with_fields(envelope, {value: text for value, text in given.items() if value.field})
        arguments: dict[Any, Any] = {Request: request, CALLER: admitted.caller}
        super().__init__(plan, envelope, self._decode, invoked=True, response_type=HttpAnswer, arguments=arguments)
        self.repeatable = key is not None
        self.condition = self.preconditions = Preconditions.of(endpoint, request, keyed=self.repeatable)
        for value in endpoint.values:
            arguments[value] = self._argument(value, given)
        self.answer: HttpAnswer | None = None
        """The answer of the latest attempt."""
        self.own_response: Response | None = None
        """What that attempt made itself, if it did. It is sent as it is, and `answer` is then only for a repeat."""
        self.digest = ""
        self.caller: Caller | None = None
        if key is not None:
            self.caller = Caller(request, admitted, key, {fold_name(v.name) for v in endpoint.values if not v.in_route})
            # One subscriber for all endpoints, so that a key used on another route is noticed. It has no
            # slash, so it is no message handler's.
            self.inbox_key = self.inbox_key._replace(subscriber=f"{config.service.name} (http)")
            texts = {value.name: text for value, text in given.items() if not value.field}
            whole = [plan.name, texts, _comparable(envelope.body)]
            self.digest = hashlib.blake2b(_canonical(whole), digest_size=16).hexdigest()

    def needs_loaded_states(self, response: object, decision: Deciding) -> bool:
        return is_state(response, decision.changes)

    def presented(self, response: object, decision: Deciding, unit: UnitOfWork) -> HttpAnswer:
        own = response.response if isinstance(response, ErrorResponse) else response
        self.own_response = checked(own, is_stop=own is not response) if isinstance(own, Response) else None
        if self.own_response is not None:
            self.answer = kept_for_repeat(self.own_response, self._body_limit if self.repeatable else 0)
        else:
            self.answer = answer_for(response, self._endpoint.method, self._mount)
            if etag := etag_of(response, self.answer.body, decision, unit):
                self.answer = replace(self.answer, etag=etag)
        if (caller := self.caller) is not None:
            until = int(time() + self._window)
            self.answer = replace(
                self.answer, request=self.digest, caller=caller.digests(), read=caller.read, until=until
            )
        return self.answer

    def use_second_entry(self) -> None:
        """For when another caller has the key. The entry is named after what a retry cannot change."""
        assert self.caller is not None
        name = (self.caller.id or self.digest)[:24]
        self.inbox_key = self.inbox_key._replace(subscriber=f"{self.inbox_key.subscriber} {name}")
        # Handlers give the message id to other systems as their key, so two callers must not share one.
        self.envelope = replace(self.envelope, message_id=self.envelope.message_id.replace("http:", f"http.{name}:", 1))

    def _decode(self, plan: Plan, envelope: Envelope) -> Any:
        return self._read(plan.message_type, envelope) if plan.message_type else None

    def _read(self, cls: Any, envelope: Envelope) -> Any:
        return decode_message(cls, envelope, self._nesting)

    def _argument(self, value: UrlValue, given: Given) -> Any:
        if value.field is not None:
            return getattr(self.message, value.field)
        if value in given:
            return convert(value.annotation, given[value], name=value.name)
        if value.default is REQUIRED:
            raise InvalidMessageException(f"The query lacks `{value.name}`. Add ?{value.name}=... to the URL.")
        return value.default

    def _with_fields(self, envelope: Envelope, given: Given) -> Envelope:
        """Put the URL's values into the body, so that every attempt decodes the whole message."""
        if not given:
            return envelope
        source = self._endpoint.source
        try:
            members = self._read(_Members, envelope)
        except InvalidMessageException as error:
            raise InvalidMessageException(str(error).replace(str(_Members), source.name, 1)) from None
        from_url = {source.key_of(value.field or ""): value for value in given}
        others: dict[str, Any] = {}
        rivals: dict[str, _Members] = {}
        try:
            for key, raw in members.items():
                if (field := source.shape.field_for(key) or key) not in from_url:
                    others[key] = raw
                elif bytes(raw) not in (b"null", msgspec.json.encode(given[from_url[field]])):
                    rivals.setdefault(field, {})[key] = raw
        except Refusal as refusal:
            raise InvalidMessageException(f"Not a valid {source.name}: `${refusal.path}` {refusal.reason}.") from None
        merged = others | {field: given[value] for field, value in from_url.items()}

        def holding(members: Mapping[str, Any]) -> Envelope:
            return replace(envelope, body=msgspec.json.encode(members), content_type=None, content_encoding=None)

        for field, spellings in rivals.items():
            # Compared as the message reads them: "3" and 3 agree, and so do two spellings of a UUID.
            value, as_sent = from_url[field], {k: v for k, v in merged.items() if k != field} | spellings
            ours, theirs = (self._read(source.message_type, holding(each)) for each in (merged, as_sent))
            if getattr(ours, value.field or "") != getattr(theirs, value.field or ""):
                raise InvalidMessageException(
                    f"`{field}` is {excerpt(str(given[value]))} in the {'route' if value.in_route else 'query'}, "
                    "but something else in the body. Leave it out of the body."
                )
        return holding(merged)


async def read_body(request: Request) -> bytes:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
    kind = media_type(request)
    if body and kind not in ("", "text/plain", _FORM) and not kind.endswith(("/json", "+json")):
        raise HTTPException(415, f"The content type is {excerpt(kind)}. Send application/json.")
    return bytes(body)


def media_type(request: Request) -> str:
    return request.headers.get("content-type", "").partition(";")[0].strip().lower()


def given_in(request: Request, values: Iterable[UrlValue]) -> Given:
    query: dict[str, list[str]] = {}
    for name, text in request.query_params.multi_items():
        query.setdefault(name if name.startswith("_") else fold_name(name), []).append(text)
    given: Given = {}
    for value in values:
        if value.in_route:
            given[value] = str(request.path_params[value.name])
        elif texts := query.get(fold_name(value.name)):
            if not value.many and len(set(texts)) > 1:
                raise InvalidMessageException(f"The query gives `{value.name}` twice, differently. Give it once.")
            given[value] = texts if value.many else texts[0]
    return given


def idempotency_key(endpoint: Endpoint, request: Request) -> str | None:
    if endpoint.method == "GET":
        return None
    keys = {key.strip().strip('"') for key in request.headers.getlist("idempotency-key")}
    if len(keys) > 1 or any(not (0 < len(key) <= KEY_LENGTH and key.isascii() and key.isprintable()) for key in keys):
        raise InvalidMessageException(
            f"Idempotency-Key must be one value of 1 to {KEY_LENGTH} printable ASCII characters. Use a random UUID."
        )
    return keys.pop() if keys else None


def _trace_headers(request: Request) -> dict[str, str]:
    if "traceparent" in (current := current_headers()):
        return current  # An instrumented application has read the header, and its own span is the nearer parent.
    return {name: request.headers[name] for name in ("traceparent", "tracestate") if name in request.headers}


def _comparable(body: bytes) -> Any:
    """The body without its spacing and its order of keys. Not the message, whose defaults may be random."""
    try:
        return msgspec.json.Decoder(float_hook=msgspec.Raw).decode(body or b"{}")
    except (ValueError, msgspec.DecodeError):
        return body
