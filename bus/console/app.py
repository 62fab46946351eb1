"""The console's routes, and the guard that every request passes before them."""

import asyncio
import re
from http import HTTPStatus
from importlib.resources import files

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware, RequestResponseEndpoint
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route

from bus.config.settings import Ops
from bus.console import dead_letters, documents, pages, pauses, rejections, sagas, scheduled
from bus.console.access import Access
from bus.console.history import History
from bus.console.inputs import form_of
from bus.console.rendering import notice, page
from bus.errors import UnavailableException
from bus.http.browsers import is_cross_site
from bus.telemetry.logs import log
from bus.text.tracebacks import describe
from bus.worker.worker import Worker

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; "
        "frame-ancestors 'none'; base-uri 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    # Under no-referrer, a browser would send our own forms with "Origin: null".
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_ASSETS = {"/console.css": "text/css", "/icon.svg": "image/svg+xml"}
_OWN_PATH = re.compile(r"/(?![/\\])[!-~]*")
_PAGES_AT_ONCE = 2
"""Pages share database connections with commits, so this limit keeps some free for commits."""


def console_app(worker: Worker, settings: Ops, history: History) -> Starlette:
    app = Starlette(
        routes=[
            Route("/", pages.overview),
            Route("/streams", pages.stream),
            Route("/documents", documents.browse),
            Route("/messages", pages.message),
            Route("/handlers", pages.handlers),
            Route("/dead-letters", dead_letters.listing),
            Route("/dead-letters/replay", dead_letters.confirm),
            Route("/dead-letters/discard", dead_letters.confirm),
            Route("/dead-letters/replay", dead_letters.act, methods=["POST"]),
            Route("/dead-letters/discard", dead_letters.act, methods=["POST"]),
            Route("/dead-letters/{id}", dead_letters.letter),
            Route("/dead-letters/{id}/body", dead_letters.body),
            Route("/rejections", rejections.listing),
            Route("/rejections/{id}/body", rejections.body),
            Route("/sagas", sagas.listing),
            Route("/sagas/instance", sagas.instance),
            Route("/sagas/end", sagas.confirm),
            Route("/sagas/end", sagas.end, methods=["POST"]),
            Route("/scheduled", scheduled.listing),
            Route("/scheduled/run", scheduled.confirm),
            Route("/scheduled/cancel", scheduled.confirm),
            Route("/scheduled/run", scheduled.act, methods=["POST"]),
            Route("/scheduled/cancel", scheduled.act, methods=["POST"]),
            Route("/pauses", pauses.listing),
            Route("/pauses/pause", pauses.act, methods=["POST"]),
            Route("/pauses/resume", pauses.act, methods=["POST"]),
            Route("/sign-in", _sign_in, methods=["GET", "POST"]),
            Route("/sign-out", _sign_out, methods=["POST"]),
            *(Route(path, _asset) for path in _ASSETS),
        ],
        middleware=[Middleware(BaseHTTPMiddleware, dispatch=_guard)],
        exception_handlers={HTTPException: _error_page},
    )
    app.state.worker, app.state.history = worker, history
    app.state.access = Access(settings, worker.node.config.service.name)
    app.state.described = pages.describe_application(worker.node.application)
    app.state.page_slots = asyncio.Semaphore(_PAGES_AT_ONCE)
    return app


async def _guard(request: Request, proceed: RequestResponseEndpoint) -> Response:
    try:
        response = await _admit(request, proceed)
    except UnavailableException:
        text = "This worker is not connected to PostgreSQL. It keeps trying, so reload the page in a moment."
        if request.method == "POST":
            text += " Some of the change may have been made: look at the list before you repeat it."
        response = notice(request, 503, "PostgreSQL is unavailable", text)
    except ClientDisconnect:
        response = Response(status_code=400)
    except Exception as error:
        log.exception("A console page failed", error=describe(error))
        response = notice(request, 500, "This page failed", "The worker's log has the reason.")
    response.headers.update(_HEADERS)
    return response


async def _admit(request: Request, proceed: RequestResponseEndpoint) -> Response:
    access: Access = request.app.state.access
    path, reads = request.scope["path"], request.method in ("GET", "HEAD")
    if not access.knows_host(request):
        return PlainTextResponse("The console does not answer to this host name. Add it to ops.allowed_hosts.\n", 421)
    if not reads and is_cross_site(request):
        return PlainTextResponse("The console takes forms only from its own pages.\n", 403)
    if path in _ASSETS or path == "/sign-in":
        return await proceed(request)
    if not access.admits(request):
        return _sign_in_page(request, f"{path}?{request.url.query}".removesuffix("?") if reads else "/", refused=False)
    async with request.app.state.page_slots:
        return await proceed(request)


async def _error_page(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    title = HTTPStatus(error.status_code).phrase
    text = "The console has no such page." if error.detail == title else error.detail
    response = notice(request, error.status_code, title.capitalize(), text)
    response.headers.update(error.headers or {})
    return response


async def _asset(request: Request) -> Response:
    path = request.scope["path"]
    return Response((files("bus.console") / "static" / path[1:]).read_bytes(), media_type=_ASSETS[path])


async def _sign_in(request: Request) -> Response:
    access: Access = request.app.state.access
    if request.method != "POST" or not access.needs_token:
        return RedirectResponse("/", 303)
    form = await form_of(request)
    target = form["next"] if _OWN_PATH.fullmatch(form.get("next", "")) else "/"
    if not access.is_token(form.get("token", "")):
        log.warning("The console refused a wrong token", client=request.client and request.client.host)
        return _sign_in_page(request, target, refused=True)
    response = RedirectResponse(target, 303)
    access.sign_in(request, response)
    return response


def _sign_in_page(request: Request, target: str, *, refused: bool) -> Response:
    response = page(request, "sign_in", 401, target=target, refused=refused)
    response.headers["WWW-Authenticate"] = "Bearer"
    return response


async def _sign_out(request: Request) -> Response:
    response = RedirectResponse("/", 303)
    request.app.state.access.sign_out(response)
    return response
