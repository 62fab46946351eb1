"""The endpoints as an ASGI application, for somebody else's server."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from bus.runtime.client import Bus

if TYPE_CHECKING:
    from starlette.requests import Request
    from starlette.types import ASGIApp


def asgi_app(bus: Bus, *, authenticate: "Callable[[Request], object] | None" = None) -> "ASGIApp":
    """The service's endpoints and their /openapi.json. The Bus must be open by the first request.

    A mount bypasses FastAPI's dependencies, so use `options.authenticate`, or pass your application's check as
    `authenticate`. That gets every request, public or not, before the body is read, and may be async.
    It refuses by raising HTTPException or returning False, and
    admits by returning True or the user. None admits only from a hook that returns no other value but False.
    """
    from bus.http.app import EndpointApp  # Here, so that a module of handlers does not load Starlette.

    return EndpointApp(bus, authenticate)
