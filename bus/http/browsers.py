"""Keeping foreign web pages out. A page can make its visitor's browser call any address, loopback included."""

from collections.abc import Iterable
from ipaddress import ip_address

from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from bus.http.answers import refusal
from bus.http.calls import media_type


def is_forged(request: Request) -> bool:
    """Whether this is a POST that another site's page could send without CORS having allowed it."""
    if request.method != "POST" or media_type(request).endswith(("/json", "+json")):
        return False
    if (site := request.headers.get("sec-fetch-site")) is not None:
        return site not in ("same-origin", "none")
    origin = request.headers.get("origin")
    return origin is not None and origin.partition("://")[2] != request.headers.get("host")


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


def only_for_local_names(app: ASGIApp, allowed: Iterable[str]) -> ASGIApp:
    """A page whose own name has been pointed at 127.0.0.1 is same-origin, and only its Host gives it away."""
    names = {_name_in(host) for host in allowed}

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        name = _name_in(Request(scope).headers.get("host", "localhost"))
        if is_loopback(name) or name in names:
            await app(scope, receive, send)
        else:
            detail = "This server answers only as localhost. Behind a proxy, add its name to http.allowed_hosts."
            await refusal(403, detail).response()(scope, receive, send)

    return guarded


def _name_in(host: str) -> str:
    return (host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]).lower()
