"""Who may use the console: known host names, requests from its own pages, and holders of the token."""

import hashlib
import hmac
import re
import time
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.requests import Request
from starlette.responses import Response

from bus.config.settings import Ops

SIGNED_IN_FOR = 12 * 3600
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]+))(?::[0-9]{1,5})?")


class Access:
    def __init__(self, settings: Ops, service: str) -> None:
        self._names = {_host_name(host) for host in ("localhost", settings.host, *settings.allowed_hosts)} - {None}
        self._key = None if settings.token is None else _digest(settings.token)
        # A browser shares cookies between the ports of a host, where other services' consoles may be.
        self._cookie = f"bus-console-{_digest(service).hex()[:8]}"

    @property
    def needs_token(self) -> bool:
        return self._key is not None

    def knows_host(self, request: Request) -> bool:
        """A foreign site can point a name of its own at this address, but cannot make an address its name."""
        name = _host_name(request.headers.get("host", ""))
        if name in self._names:
            return True
        try:
            return ip_address(name or "").is_loopback or self.needs_token
        except ValueError:
            return False

    def is_token(self, given: str) -> bool:
        """Digests are compared, so that the time taken does not tell the token's length either."""
        return self._key is not None and hmac.compare_digest(_digest(given), self._key)

    def admits(self, request: Request) -> bool:
        if not self.needs_token:
            return True
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        # Starlette reads a header's bytes as Latin-1.
        if scheme.lower() == "bearer" and self.is_token(given.encode("latin-1").decode(errors="replace")):
            return True
        until, _, signature = request.cookies.get(self._cookie, "").partition(".")
        return hmac.compare_digest(_digest(signature), _digest(self._signature(until))) and int(until) > time.time()

    def sign_in(self, request: Request, response: Response) -> None:
        """The cookie is a signed expiry time: every worker with this token accepts it, and it is not the token."""
        until = str(int(time.time()) + SIGNED_IN_FOR)
        response.set_cookie(
            self._cookie,
            f"{until}.{self._signature(until)}",
            max_age=SIGNED_IN_FOR,
            httponly=True,
            samesite="lax",  # Strict would sign out whoever follows a link from an alert.
            secure=request.headers.get("origin", "").startswith("https://"),
        )

    def sign_out(self, response: Response) -> None:
        response.delete_cookie(self._cookie, httponly=True)

    def _signature(self, until: str) -> str:
        return hmac.new(self._key or b"", _digest(f"signed in until {until}"), "sha256").hexdigest()


def is_cross_site(request: Request) -> bool:
    """A browser sends one of these headers with every POST, and no page can forge them."""
    if (site := request.headers.get("sec-fetch-site")) is not None:
        return site != "same-origin"
    if (origin := request.headers.get("origin")) is None:
        return False
    try:
        return urlsplit(origin).netloc.lower() != request.headers.get("host", "").lower()
    except ValueError:
        return True


def _host_name(host: str) -> str | None:
    found = _HOST.fullmatch(host.lower())
    return (found[1] or found[2]).removesuffix(".") if found else None


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.strip().encode(errors="backslashreplace")).digest()
