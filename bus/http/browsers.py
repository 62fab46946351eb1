"""Keeping foreign web pages out. A page can make its visitor's browser call any address, loopback included."""

import re
from collections.abc import Iterable

from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from bus.config.checks import is_loopback
from bus.http.calls import media_type
from bus.http.responses import refusal

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]+))(?::[0-9]{1,5})?")


def is_cross_site(request: Request) -> bool:
    """A browser sends one of these headers with every POST, and no page can forge them."""
    if (site := request.headers.get("sec-fetch-site")) is not None:
        return site != "same-origin"
    origin = request.headers.get("origin")
    return origin is not None and origin.partition("://")[2].lower() != request.headers.get("host", "").lower()


def is_forged(request: Request) -> bool:
    """Whether this is a POST that another site's page could send without CORS having allowed it."""
    return request.method == "POST" and not media_type(request).endswith(("/json", "+json")) and is_cross_site(request)


def host_name(host: str) -> str | None:
    """The name in a Host header, without its port. None if it is not a valid one."""
    found = _HOST.fullmatch(host.lower())
    return (found[1] or found[2]).removesuffix(".") if found else None


def only_for_local_names(app: ASGIApp, allowed: Iterable[str]) -> ASGIApp:
    """A page whose own name has been pointed at 127.0.0.1 is same-origin, and only its Host gives it away."""
    names = {host_name(host) for host in allowed}

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        name = host_name(Request(scope).headers.get("host", "localhost"))
        if name and (is_loopback(name) or name.endswith(".localhost") or name in names):
            await app(scope, receive, send)
        else:
            detail = "This server answers only as localhost. Behind a proxy, add its name to http.allowed_hosts."
            await refusal(403, detail).response()(scope, receive, send)

    return guarded
