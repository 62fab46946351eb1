"""Who sent a request, as digests that can be stored with its answer and compared with a repeat's.

The check may be anywhere, even in a proxy, and may read any header. So every header counts, apart from those
that are known to say nothing about the caller.
"""

import hashlib
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cached_property
from uuid import UUID

from starlette.datastructures import Address, Headers
from starlette.requests import Request

from bus.codec.shapes import fold_name
from bus.text.redact import credentials_in, is_credential

# The parts that are not headers. No header's name has a bracket.
ID, _KIND, _QUERY, _MOUNT, _ADDRESS = "(user)", "(kind of user)", "(query)", "(mount)", "(address)"
_PER_ATTEMPT = re.compile(
    r"trac(e|ing)|span|b3|baggage|datadog|newrelic|(request|correlation|invocation|amz-cf)-?(id|start|context)"
    r"|retry|attempt|timestamp|timeout|deadline|(^|-)(date|time)$|^(cf-ray|x-azure-ref|idempotency-key)$"
)
_ABOUT_THE_CONNECTION = re.compile(
    r"(accept|content|sec|if|cf-(?!access)|cloudfront|x-envoy|x-stainless).*|x-(real-ip|scheme|original-forwarded-for)"
    r"|x-forwarded-(for|host|port|proto|scheme|server|ssl|prefix)|forwarded|via|true-client-ip|cdn-loop|host|origin"
    r"|referer|user-agent|connection|keep-alive|te|transfer-encoding|expect|cache-control|pragma|priority|dnt"
)
_NAMES_A_CALLER = re.compile(r"user(?!-agent)|tenant|account|customer|client|caller|subject|principal|mail|identity")
_ID_MEMBERS = ("user_id", "sub", "id", "identity", "username")


class WatchedRequest(Request):
    """Notes what is read from it, so that a step's check counts whatever header it looks at."""

    @cached_property
    def read(self) -> set[str]:
        return set()

    @cached_property
    def headers(self) -> Headers:
        return _WatchedHeaders(self.scope["headers"], self.read)

    @property
    def cookies(self) -> dict[str, str]:
        self.read.add("cookie")
        return super().cookies

    @property
    def client(self) -> Address | None:
        self.read.add(_ADDRESS)
        return super().client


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
    """`admitted` is what `authenticate` returned, and `declared` the query parameters that the endpoint takes."""

    def __init__(self, request: WatchedRequest, admitted: object, key: str, declared: Collection[str]) -> None:
        self._request, self._key = request, key
        self._parts: dict[str, list[object]] = {}
        for name, value in request.headers.items():
            self._parts.setdefault(name.lower(), []).append(value)
        query = [pair for pair in request.query_params.multi_items() if pair[0] != "_"]
        users = _users(request, admitted)
        self._parts |= {
            _QUERY: [*sorted(pair for pair in query if fold_name(pair[0]) not in declared)],
            _MOUNT: [mount] if (mount := request.scope.get("root_path")) else [],
            _ADDRESS: [request.client and request.client.host],
            ID: [id for _, id in users],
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
        """The parts that steps have looked at."""
        return sorted(name for name in self._request.read if is_credential(name) or not _PER_ATTEMPT.search(name))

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


def _counts_unread(name: str) -> bool:
    if name == _ADDRESS:
        return False
    return is_credential(name) or not (_PER_ATTEMPT.search(name) or _ABOUT_THE_CONNECTION.fullmatch(name))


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


def _id_of(user: object) -> object:
    if user is not None and getattr(user, "is_authenticated", True):
        for member in _ID_MEMBERS:
            with suppress(NotImplementedError):  # Starlette's BaseUser.identity
                if _is_id(id := user.get(member) if isinstance(user, Mapping) else getattr(user, member, None)):
                    return id
    return None


def _is_id(value: object) -> bool:
    return isinstance(value, str | int | UUID) and not isinstance(value, bool) and value != ""
