"""Reads postgres.url in both of libpq's forms: a URL, and `key=value` pairs.

By hand, because `urlsplit` rejects lists of hosts, and differently in each version of Python.
A mistake is a ValueError whose text follows the setting's name. It never quotes the URL: if that
does not parse, any part of it could be the password.
"""

import re
from dataclasses import dataclass, field
from urllib.parse import unquote

_EXAMPLE = "postgresql://user:password@host/name"
_ESCAPES = "If the password holds @, / or ?, write them as %40, %2F and %3F."
_BAD_ADDRESS = f"has an invalid host or port; expected a URL like {_EXAMPLE}. {_ESCAPES}"
_WITH_PORT = re.compile(r"(?:\[([0-9a-fA-F:.]+(?:%[\w%.-]+)?)\]|([\w.%+~-]*))(?::([0-9]*))?")
_HOST = re.compile(r"[/@].*|[\w.-]*|[0-9a-fA-F.]*:[0-9a-fA-F.]*:[0-9a-fA-F:.]*(?:%[\w.-]+)?")
_PAIR = re.compile(r"\s*([\w.]+)\s*=\s*+(?:'((?:\\.|[^'\\])*+)'|(?!')((?:\\.|[^\s\\])*+))\s*", re.DOTALL | re.ASCII)
_SPELLINGS = {("ssl", "true"): ("sslmode", "require"), ("requiressl", "1"): ("sslmode", "require")}


@dataclass(frozen=True)
class Parsed:
    parameters: dict[str, str] = field(repr=False)
    given_twice: tuple[str, ...] = ()
    """Parameters of the query that are ignored, since the part before it says otherwise."""


def parse(text: str, *, plus: str = "+") -> Parsed:
    """`plus` is what a + in the query stands for."""
    scheme, _, rest = text.partition("://")
    parsed = _url(rest, plus) if scheme in ("postgresql", "postgres") else Parsed(_named(_pairs(text)))
    if any("\0" in key + value for key, value in parsed.parameters.items()):
        raise ValueError("holds a NUL character. Remove it.")
    for host in parsed.parameters.get("host", "").split(","):
        split_host(host)
    for port in parsed.parameters.get("port", "").split(","):
        port_number(port)
    return parsed


def split_host(text: str) -> tuple[str, str]:
    """One entry of a list of hosts, and the port that follows it, if any."""
    if _HOST.fullmatch(text):
        return text, ""
    if not (found := _WITH_PORT.fullmatch(text)):
        raise ValueError(_BAD_ADDRESS)
    port_number(found[3] or "")
    return found[1] or found[2], found[3] or ""


def port_number(text: str) -> int:
    if not re.fullmatch(r"[0-9]{0,5}", text := text.strip()) or not 0 < int(text or 5432) < 65536:
        raise ValueError(_BAD_ADDRESS)
    return int(text or 5432)


def _url(rest: str, plus: str) -> Parsed:
    if re.search(r"[\s\x00-\x1f]", rest):
        raise ValueError("holds a space or a line break. Remove it, or write a space as %20.")
    login = ""
    # In `host?password=p@ss`, the @ belongs to the query.
    if (found := re.match(r"([^@/]*)@", rest)) and not re.match(
        r"(?:\[[\w:.%]*\]|[^?:]|:[0-9]+(?=[,?]))*+\?\w+=", found[1]
    ):
        login, rest = found[1], rest[found.end() :]
    address, _, query = rest.partition("?")
    authority, _, name = address.partition("/")
    pairs = [each.partition("=") for each in query.removesuffix("&").split("&")] if query else []
    if "@" in authority or ("@" in name and ":" in login + authority) or any("@" in key for key, _, _ in pairs):
        raise ValueError(f"has an @ out of place. {_ESCAPES}")
    if not all(key and equals for key, equals, _ in pairs):
        raise ValueError(f"has a query that is not like ?name=value&name=value. {_ESCAPES} An & is %26.")
    hosts, ports = [], []
    for entry in authority.split(","):
        if not (found := _WITH_PORT.fullmatch(entry)):
            raise ValueError(_BAD_ADDRESS)
        hosts.append(found[1] or found[2])
        ports.append(found[3] or "")
    user, _, password = login.partition(":")
    before = {"user": user, "password": password, "host": ",".join(hosts), "dbname": name}
    before["port"] = ",".join(ports) if any(ports) else ""
    before = {key: unquote(value) for key, value in before.items() if value}
    after = _named([(unquote(key), unquote(value.replace("+", plus))) for key, _, value in pairs if value])
    return Parsed(after | before, tuple(key for key in before if after.get(key, before[key]) != before[key]))


def _pairs(text: str) -> list[tuple[str, str]]:
    pairs, position = [], 0
    while found := _PAIR.match(text, position):
        pairs.append((found[1], re.sub(r"(?s)\\(.)", r"\1", found[2] or found[3] or "")))
        position = found.end()
    # Other drivers write `Host=db;Password=...`, which would pass for one unknown parameter.
    if position < len(text) or not pairs or not pairs[0][0].islower() or re.match(r"(?!password)[^\s']*;\s*\w+=", text):
        raise ValueError(
            f"must start with postgresql:// or postgres://, as in {_EXAMPLE}, "
            "or be pairs such as host=db dbname=orders password='two words'."
        )
    return pairs


def _named(pairs: list[tuple[str, str]]) -> dict[str, str]:
    """Under the names that libpq has for them today."""
    named = dict(_SPELLINGS.get(pair, pair) for pair in pairs if pair != ("requiressl", "0"))
    if "database" in named:
        named.setdefault("dbname", named.pop("database"))
    return named
