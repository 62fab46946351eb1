"""The ASGI application: routing a request to its endpoint, running it, and answering whatever happens."""

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Match, Route
from starlette.types import Receive, Scope, Send

from bus.errors import InvalidMessageException, limit_passed
from bus.http.authentication import Authenticate, Authenticator, Refused
from bus.http.browsers import is_forged
from bus.http.callers import WatchedRequest
from bus.http.calls import HttpCall, read_body
from bus.http.endpoints import OPENAPI_PATH, Endpoint, plan_endpoints
from bus.http.openapi import openapi
from bus.http.repeats import run_once
from bus.http.responses import answer_for, answer_for_error, refusal
from bus.runtime.client import Bus
from bus.telemetry.logs import log
from bus.text.redact import hiding_credentials
from bus.text.tracebacks import describe, traceback_text


class EndpointApp:
    def __init__(self, bus: Bus, authenticate: Authenticate | None = None) -> None:
        self._bus = bus
        self._config = bus._application.config
        self._authenticator = None if authenticate is None else Authenticator(authenticate)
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
        self._document = openapi(self._config.service.name, self._endpoints)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        elif scope["type"] == "http":
            with hiding_credentials(Request(scope).headers):
                response = await self._respond(WatchedRequest(scope, receive))
            await response(scope, receive, send)

    async def _respond(self, request: WatchedRequest) -> Response:
        fields: dict[str, object] = {}
        try:
            admitted = await self._admit(request)
            if (endpoint := self._match(request)) is None:
                servers = {"servers": [{"url": request.scope.get("root_path") or "/"}]}
                return answer_for(self._document | servers, "GET", "").response()
            fields["handler"] = endpoint.plan.name
            has_body = endpoint.method != "GET" and endpoint.plan.message_type is not None
            body = await read_body(request, self._config.limits.body_size) if has_body else b""
            try:
                given = endpoint, request, body, self._config, admitted
                call = await self._bus._store.aside.if_large(len(body), HttpCall, *given)
                self._check_ids(call)
            except InvalidMessageException as error:
                return refusal(400, str(error)).response()
            fields = call.log_fields()
            request.read.clear()  # From here on, only steps read it.
            return await run_once(self._bus._node, call, has_hook=self._authenticator is not None)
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
            return answer.response()

    async def _admit(self, request: WatchedRequest) -> object:
        """What `authenticate` returned."""
        if is_forged(request):
            raise HTTPException(403, "A POST from another site's page must have Content-Type: application/json.")
        if self._authenticator is None:
            return None
        request.read.clear()
        admitted = await self._authenticator.admit(request)
        request.read_by_hook = frozenset(request.read)
        return admitted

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
        for load in call.plan.streams:
            try:
                if load.read_id and (id := load.read_id(call)) is not None:
                    self._bus._store.ref(load.aggregate, id, by_key=load.by_key)
            except InvalidMessageException as error:
                raise InvalidMessageException(f"Invalid `{load.member}`: {error}") from None
