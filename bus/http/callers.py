"""Who sent a request, as digests that can be stored with its answer and compared with a repeat's.

The check may be anywhere, even in a proxy, and may read any header. So every header counts, apart from those
that are known to say nothing about the caller.
"""

import hashlib
import re
from collections.abc import AsyncGenerator, Collection, Mapping
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple
from uuid import UUID

from starlette.datastructures import URL, Address, Headers
from starlette.exceptions import HTTPException
from starlette.requests import Request

from bus.codec.shapes import fold_name
from bus.errors import InvalidMessageException
from bus.model.identity import id_text
from bus.text.redact import credentials_in, is_credential

# The parts that are not headers. No header's name has a bracket.
ID, _KIND, _QUERY, _MOUNT, _ADDRESS = "(user)", "(kind of user)", "(query)", "(mount)", "(address)"
_TENANT = "(tenant)"
_PER_ATTEMPT = re.compile(
    r"trac(e|ing)|span|b3|baggage|datadog|newrelic|(request|correlation|invocation|amz-cf)-?(id|start|context)"
    r"|retry|attempt|timestamp|timeout|deadline|(^|-)(date|time)$|^(cf-ray|x-azure-ref|idempotency-key)$"
    r"|log-?id$|^(x-(vercel-id|varnish|timer|served-by|queue-start|unique-id)|fastly-ff|akamai-grn|sw8)$"
)
# These look like credentials, and change without the caller doing anything.
_NO_CREDENTIAL = re.compile(r"postman-token|x-vercel-proxy-signature(-ts)?")
_TRACKING_COOKIE = re.compile(
    r"_(ga|gat|gcl|gac|hj[A-Z][A-Za-z]*|pk|dd)(_.*)?|_(gid|fbp|fbc|clck|clsk|uetsid|uetvid|cfuvid)|__(utm.|cf_bm|cflb|hs[st]c)"
    r"|AWS(ALB|ELB)(TG)?(CORS)?|ARRAffinity(SameSite)?|ai_session"
)
_HOST = ("host", "x-forwarded-host", "x-forwarded-server", "x-forwarded-prefix", "origin")
_ABOUT_THE_CONNECTION = re.compile(
    r"(accept|content|sec|if|cf-(?!access)|cloudfront|x-envoy|x-stainless).*|x-(real-ip|scheme|original-forwarded-for)"
    r"|x-forwarded-(for|host|port|proto|scheme|server|ssl|prefix)|forwarded|via|true-client-ip|cdn-loop|host|origin"
    r"|referer|user-agent|connection|keep-alive|te|transfer-encoding|expect|cache-control|pragma|priority|dnt"
    r"|(x-|x-azure-|fastly-|fly-)?(client|socket)-?(ip|port)|x-vercel-(ip-.*|(forwarded|proxied)-for)"
)
_NAMES_A_CALLER = re.compile(r"user(?!-agent)|tenant|account|customer|client|caller|subject|principal|mail|identity")
_ID_MEMBERS = ("user_id", "sub", "id", "identity", "username")


class Admitted(NamedTuple):
    by_hook: object = None
    """What a mount's `authenticate` returned."""
    caller: object = None
    """What the function of `options.authenticate` returned."""


class WatchedRequest(Request):
    """Notes what is read from it, so that a step's check counts whatever header it looks at."""

    read_by_hook: frozenset[str] = frozenset()
    body_limit: int | None = None

    async def stream(self) -> AsyncGenerator[bytes, None]:
        """Stops at the limit, whether or not the length was declared."""
        limit, size = self.body_limit, 0
        declared = Headers(scope=self.scope).get("content-length", "")
        if limit is not None and declared.isdecimal() and (len(declared) > 18 or int(declared) > limit):
            raise _too_large(limit)
        async for chunk in super().stream():
            if limit is not None and (size := size + len(chunk)) > limit:
                raise _too_large(limit)
            yield chunk

    def possible_credentials(self) -> dict[str, str]:
        """The headers that authentication has read, whatever they are called, under names that `redact` hides."""
        values = [value for name, value in self.headers.items() if name in self.read_by_hook and _counts_unread(name)]
        return {f"credential {place}": value for place, value in enumerate(values)}

    @cached_property
    def read(self) -> set[str]:
        return set()

    @cached_property
    def headers(self) -> Headers:
        return _WatchedHeaders(self.scope["headers"], self.read)

    @property
    def url(self) -> URL:
        self.read.add("host")
        return super().url

    @property
    def base_url(self) -> URL:
        self.read.add("host")
        return super().base_url

    @property
    def cookies(self) -> dict[str, str]:
        self.read.add("cookie")
        return super().cookies

    @property
    def client(self) -> Address | None:
        self.read.add(_ADDRESS)
        return super().client


def _too_large(limit: int) -> HTTPException:
    return HTTPException(413, f"The body is past the limit of {limit:,} bytes. Send less.")


class _WatchedHeaders(Headers):
    def __init__(self, raw: list[tuple[bytes, bytes]], read: set[str]) -> None:
        super().__init__(raw=list(raw))
        self._read = read

    def __getitem__(self, key: str) -> str:
        self._read.add(key.lower())
        return super().__getitem__(key)

    def __contains__(self, key: object) -> bool:
        self._read.add(str(key).lower())
        return super().__contains__(key)

    def getlist(self, key: str) -> list[str]:
        self._read.add(key.lower())
        return super().getlist(key)


class Caller:
    """`declared` are the query parameters that the endpoint takes."""

    def __init__(self, request: WatchedRequest, admitted: Admitted, key: str, declared: Collection[str]) -> None:
        self._request, self._key = request, key
        self._parts: dict[str, list[object]] = {}
        for name, value in request.headers.items():
            values = _lasting_cookies(value) if name.lower() == "cookie" else [value]
            self._parts.setdefault(name.lower(), []).extend(values)
        query = [pair for pair in request.query_params.multi_items() if pair[0] != "_"]
        users = _users(request, admitted.by_hook)
        if admitted.caller is not None:  # It alone says whose key it is. The other users must still be the same.
            kind = " ".join([type(admitted.caller).__name__, *map(repr, users)])
            users = [(kind, caller_id(admitted.caller))]
        self._parts |= {
            _QUERY: [*sorted(pair for pair in query if fold_name(pair[0]) not in declared)],
            _MOUNT: [mount] if (mount := request.scope.get("root_path")) else [],
            _ADDRESS: [request.client and request.client.host],
            ID: [id for _, id in users],
            _TENANT: _tenants(request, admitted),
            _KIND: [kind for kind, _ in users],
        }
        self._usual = {name for name, values in self._parts.items() if values and _counts_unread(name)}
        self.id = self._digest(ID) if users else None
        """Set if the application has said who the caller is, in a way that outlasts a token."""

    @property
    def is_anonymous(self) -> bool:
        return not any(map(_identifies, self._usual))

    @property
    def read(self) -> list[str]:
        """The parts that steps have looked at, and those by which the hook may have told callers or tenants apart."""
        by_hook = {name for name in self._request.read_by_hook if not is_credential(name)}
        if self.id is not None:  # A known user may retry from another network.
            by_hook &= {*_HOST}
        return sorted(name for name in self._request.read | by_hook if not _never_counts(name))

    def digests(self) -> dict[str, str]:
        return {name: self._digest(name) for name in (*sorted(self._usual), *self.read)}

    def differences(self, first: Mapping[str, str], read: Collection[str]) -> list[str]:
        """The parts in which this request differs from the first. A known user may have renewed a credential."""
        names = sorted(name for name in {*first, *self._usual} if first.get(name) != self._digest(name))
        if self.id is not None and self.id == first.get(ID):
            return [name for name in names if name in read or not is_credential(name)]
        return names

    def may_be_another(self, first: Mapping[str, str], read: Collection[str]) -> bool:
        """Whether the difference is in something that names a caller."""
        if self.id is not None and ID in first:
            return self.id != first[ID]
        names = set(self.differences(first, read))
        if "authorization" in first and "authorization" not in names and "cookie" not in read:
            names.discard("cookie")
        return any(_identifies(name) or (name in read and _counts_unread(name)) for name in names)

    def _digest(self, name: str) -> str:
        # With the key as salt, no two entries show that they have the same credential.
        return hashlib.blake2b(ascii([self._key, name, self._parts.get(name, [])]).encode(), digest_size=12).hexdigest()


def _lasting_cookies(header: str) -> list[str]:
    cookies = filter(None, map(str.strip, header.split(";")))
    return [cookie for cookie in cookies if not _TRACKING_COOKIE.fullmatch(cookie.partition("=")[0])]


def _never_counts(name: str) -> bool:
    return bool(_NO_CREDENTIAL.fullmatch(name) or (_PER_ATTEMPT.search(name) and not is_credential(name)))


def _counts_unread(name: str) -> bool:
    if name == _ADDRESS or _never_counts(name):
        return False
    return is_credential(name) or not _ABOUT_THE_CONNECTION.fullmatch(name)


def _identifies(name: str) -> bool:
    return is_credential(name) or bool(_NAMES_A_CALLER.search(name))


def _users(request: Request, admitted: object) -> list[tuple[str, str]]:
    """The class and the id of each user that the hook or the host's middleware has named."""
    named = [request.scope.get("user"), request.scope.get("state", {}).get("user")]
    # A bare value from the hook may be a token, a role or "ok". Under the name `user`, it is an id.
    found = [(admitted, _id_of(admitted)), *((u, u if _is_id(u) else _id_of(u)) for u in named)]
    # A session's id or a token changes when the same caller signs in again.
    passing = set(credentials_in([*request.headers.items(), *request.query_params.multi_items()]))
    return [(type(user).__name__, str(id)) for user, id in found if id is not None and str(id) not in passing]


def _tenants(request: Request, admitted: Admitted) -> list[object]:
    """Two tenants may each have a user 1, and middleware may choose the tenant by a Host that no step reads."""
    state = request.scope.get("state", {})
    found = [
        holder.get(name) if isinstance(holder, Mapping) else getattr(holder, name, None)
        for holder in (*admitted, request.scope.get("user"), state.get("user"), state)
        for name in ("tenant", "tenant_id")
    ]
    return [str(id) for each in found if (id := each if _is_id(each) else _id_of(each)) is not None]


def caller_id(caller: object) -> str:
    """Empty if it has no id that could tell it from others."""
    try:
        return id_text(getattr(caller, "id", None))
    except InvalidMessageException:
        return ""


def _id_of(user: object) -> object:
    if user is not None and getattr(user, "is_authenticated", True):
        for member in _ID_MEMBERS:
            with suppress(NotImplementedError):  # Starlette's BaseUser.identity
                if _is_id(id := user.get(member) if isinstance(user, Mapping) else getattr(user, member, None)):
                    return id
    return None


def _is_id(value: object) -> bool:
    return isinstance(value, str | int | UUID) and not isinstance(value, bool) and value != ""
