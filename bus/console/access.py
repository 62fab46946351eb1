"""Who may use the console: known host names, requests from its own pages, and holders of the token."""

import hashlib
import hmac
import time
from ipaddress import ip_address

from starlette.requests import Request
from starlette.responses import Response

from bus.config.settings import Ops
from bus.http.browsers import host_name

SIGNED_IN_FOR = 12 * 3600


class Access:
    def __init__(self, settings: Ops, service: str) -> None:
        self._names = {host_name(host) for host in ("localhost", settings.host, *settings.allowed_hosts)} - {None}
        self._key = None if settings.token is None else _digest(settings.token)
        # A browser shares cookies between the ports of a host, where other services' consoles may be.
        self._cookie = f"bus-console-{_digest(service).hex()[:8]}"

    @property
    def needs_token(self) -> bool:
        return self._key is not None

    def knows_host(self, request: Request) -> bool:
        """Guards against DNS rebinding. That attack needs a host name, so an IP address need not be listed."""
        name = host_name(request.headers.get("host", ""))
        if name in self._names:
            return True
        try:
            return ip_address(name or "").is_loopback or self.needs_token
        except ValueError:
            return False

    def is_token(self, given: str) -> bool:
        """Digests are compared, so that the time taken reveals neither the token nor its length."""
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
        """The cookie is a signed expiry time, so it hides the token, and any worker with that token accepts it."""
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


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.strip().encode(errors="backslashreplace")).digest()
