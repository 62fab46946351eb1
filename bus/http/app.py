"""The ASGI application: routing a request to its endpoint, running it, and answering whatever happens."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Match, Route
from starlette.types import ASGIApp, Receive, Scope, Send

from bus.errors import InvalidMessageException, limit_passed
from bus.http.authentication import Authenticate, Authenticator, Refused
from bus.http.bad_fields import BadFields
from bus.http.browsers import is_forged
from bus.http.callers import Admitted, WatchedRequest
from bus.http.calls import HttpCall, read_body
from bus.http.endpoints import OPENAPI_PATH, Endpoint, plan_endpoints
from bus.http.openapi import openapi
from bus.http.own_responses import Sending
from bus.http.preconditions import PreconditionFailed, is_unchanged
from bus.http.repeats import run_once
from bus.http.responses import answer_for, answer_for_error, refusal
from bus.planning.plan import Load
from bus.runtime.client import Bus
from bus.telemetry.logs import log
from bus.text.redact import hiding_credentials
from bus.text.tracebacks import describe, traceback_text
from bus.threads import Aside

_QUICK_TO_SEARCH = 2048
"""Bytes of a bad body. A longer one is searched for its bad fields off the event loop."""


class EndpointApp:
    def __init__(self, bus: Bus, authenticate: Authenticate | None = None, *, acting_as: object = None) -> None:
        self._bus = bus
        self._config = bus._application.config
        self._authenticator = Authenticator(bus, authenticate, acting_as)
        declared = bus._application.options._authentication
        self._routes_are_secret = declared is not None and not declared.public_openapi
        self.on_failure: Callable[[Exception], None] = lambda _: None
        """Told the cause of a 500, for the test kit."""
        self._searching = Aside()
        """Not the store's, so that bad requests hold up no large message."""
        known = set(bus._application.warnings)
        self._endpoints = plan_endpoints(bus._application)
        for warning in dict.fromkeys(bus._application.warnings):
            if warning not in known:
                log.warning(warning)
        # Starlette only matches here: its router would answer in plain text, and before `authenticate`.
        self._routes: list[tuple[Route, Endpoint | None]] = [
            (Route(OPENAPI_PATH, self, methods=["GET"]), None),
            *((Route(each.path, self, methods=[each.method]), each) for each in self._endpoints),
        ]
        self._document = openapi(self._config.service.name, self._endpoints, declared)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        elif scope["type"] == "http":
            with ExitStack() as hiding:
                hiding.enter_context(hiding_credentials(Request(scope).headers))
                response = await self._respond(WatchedRequest(scope, receive), hiding)
                await response(scope, receive, send)

    async def _respond(self, request: WatchedRequest, hiding: ExitStack) -> ASGIApp:
        fields: dict[str, object] = {}
        try:
            request.body_limit = self._config.limits.body_size
            endpoint, admitted = await self._admit(request)
            if request.read_by_hook:
                hiding.enter_context(hiding_credentials(request.possible_credentials()))
            if endpoint is None:
                servers = {"servers": [{"url": request.scope.get("root_path") or "/"}]}
                return answer_for(self._document | servers, "GET", "").response()
            fields["handler"] = endpoint.plan.name
            has_body = endpoint.method != "GET" and endpoint.plan.message_type is not None
            body = await read_body(request) if has_body else b""
            request.body_limit = None  # A step that reads the body itself may stream an upload of any size.
            try:
                given = endpoint, request, body, self._config, admitted
                call = await self._bus._store.aside.if_large(len(body), HttpCall, *given)
                self._check_ids(call)
            except InvalidMessageException as error:
                search = partial(
                    BadFields(endpoint, request, self._check_id).search, body, self._config.limits.nesting, str(error)
                )
                found = search() if len(body) <= _QUICK_TO_SEARCH else await self._searching.run(len(body), search)
                return refusal(400, str(error), **found).response()
            fields = call.log_fields()
            request.read.clear()  # From here on, only steps read it.
            response = await run_once(self._bus._node, call, has_hook=self._authenticator.is_set_up)
            if response is call.own_response:
                return Sending(response, fields, self.on_failure)
            etag = call.answer.etag if call.answer and endpoint.method == "GET" else None
            return Response(None, 304, {"etag": etag}) if etag and is_unchanged(endpoint, request, etag) else response
        except PreconditionFailed as failed:
            return refusal(412, str(failed)).response()
        except Refused as refused:
            return refused.response
        except HTTPException as error:
            if error.status_code < 400:  # A redirect to a login page.
                return Response(None, error.status_code, error.headers)
            return refusal(error.status_code, str(error.detail)).response(error.headers)
        except ClientDisconnect:
            return refusal(400, "The connection closed before the whole body had come.").response()
        except Exception as error:
            answer = answer_for_error(error)
            if answer.status >= 500 or limit_passed(error):
                details = {"exception": traceback_text(error)} if answer.status == 500 else {}
                log.error("A request failed", **fields, status=answer.status, error=describe(error), **details)
            if answer.status == 500:
                self.on_failure(error)
            return answer.response()

    async def _admit(self, request: WatchedRequest) -> tuple[Endpoint | None, Admitted]:
        if is_forged(request):
            raise HTTPException(403, "A POST from another site's page must have Content-Type: application/json.")
        admit = self._authenticator.admit
        try:
            endpoint = self._match(request)
        except HTTPException:  # Which paths exist is as secret as the OpenAPI document.
            await admit(request, needs_caller=self._routes_are_secret, takes_caller=False)
            raise
        if endpoint is None:
            return None, await admit(request, needs_caller=self._routes_are_secret, takes_caller=False)
        return endpoint, await admit(request, needs_caller=not endpoint.public, takes_caller=endpoint.takes_caller)

    def _match(self, request: Request) -> Endpoint | None:
        """None is the OpenAPI document."""
        allowed: set[str] = set()
        for route, endpoint in self._routes:
            match, found = route.matches(request.scope)
            if match is Match.FULL:
                request.scope["path_params"] = found["path_params"]
                return endpoint
            if match is Match.PARTIAL:
                allowed |= route.methods or set()
        if allowed:
            methods = ", ".join(sorted(allowed))
            raise HTTPException(405, f"This path takes {methods}.", {"allow": methods})
        raise HTTPException(404, f"No endpoint has this path. {OPENAPI_PATH} lists them.")

    def _check_ids(self, call: HttpCall) -> None:
        """An id that cannot be stored is the caller's mistake, and here the member can still be named."""
        for load in call.plan.by_id:
            try:
                self._check_id(load, load.read_id and load.read_id(call))
            except InvalidMessageException as error:
                raise InvalidMessageException(f"Invalid `{load.member}`: {error}") from None

    def _check_id(self, load: Load, id: object) -> None:
        if id is not None and load.document:
            self._bus._store.document_row(load.document, id)
        elif id is not None:
            self._bus._store.ref(load.aggregate, id, by_key=load.by_key)
