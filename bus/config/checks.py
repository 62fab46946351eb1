"""Checks of settings beyond their types. Each returns None, or the mistake as text to follow the setting's name."""

import re
from collections.abc import Callable
from ipaddress import ip_address
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from bus.config import postgres_url
from bus.config.values import shown

_AMQP_NAME = re.compile(r"[a-zA-Z0-9_.:@#,/+ -]+")
_HOST = re.compile(r"(?:\[[0-9a-fA-F:.]+(?:%[\w%]+)?\]|[\w.%-]*)(?::([0-9]{1,5}))?")
_ESCAPES = "If the password holds @, /, # or ?, write them as %40, %2F, %23 and %3F."


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _amqp_url(url: str) -> str | None:
    """The mistake never quotes the URL: if it does not parse, any part of it could be the password."""
    example = "amqp://user:password@host/name"
    if not url.startswith(("amqp://", "amqps://")):
        return f"must start with amqp:// or amqps://, as in {example}."
    if re.search(r"[\s\x00-\x1f]", url):
        return "holds a space or a line break. Remove it, or write a space as %20."
    try:
        # Some versions of urlsplit take an IPv6 address only as the first host.
        parts = urlsplit(re.sub(r"(?<=[@,/])\[[0-9a-fA-F:.]+(%[\w%]+)?\]", "ipv6", url))
        query = parse_qsl(parts.query, keep_blank_values=True, strict_parsing=True)
    except ValueError:
        return f"is not a URL like {example}. {_ESCAPES} Square brackets are %5B and %5D."
    if parts.netloc.count("@") > 1 or "#" in url or "@" in parts.path or any("@" in key for key, _ in query):
        return f"has an @ or # out of place. {_ESCAPES}"
    hosts = parts.netloc.rpartition("@")[2]
    for host in hosts.split(","):
        if not (found := _HOST.fullmatch(host)) or (found[1] and not 0 < int(found[1]) < 65536):
            return f"has an invalid host or port; expected a URL like {example}. {_ESCAPES}"
    if not all(host.partition(":")[0] for host in hosts.split(",")):
        return f"has no host; expected a URL like {example}."
    return None


def amqp_name(name: str, limit: int = 255) -> str | None:
    if _AMQP_NAME.fullmatch(name) and len(name) <= limit:
        return None
    return f"is {shown(name)}; expected 1 to {limit} ASCII letters, digits, spaces or any of -_.:@#,/+"


def _exchange(name: str) -> str | None:
    if not name:
        return "is empty. To send through the default exchange, give `queue` instead."
    return amqp_name(name, 127)


def _routing_key(key: str) -> str | None:
    if len(key.encode()) <= 255 and "\0" not in key:
        return None
    return f"is {shown(key)}; expected at most 255 bytes, with no NUL."


def _each(check: Callable[[str], str | None]) -> Callable[[tuple[str, ...]], str | None]:
    def check_each(items: tuple[str, ...]) -> str | None:
        if not items:
            return "is an empty list. Fill it, or remove the key."
        return next((f"has an item that {mistake}" for item in items if (mistake := check(item))), None)

    return check_each


def _postgres_url(url: str) -> str | None:
    try:
        postgres_url.parse(url)
    except ValueError as mistake:
        return str(mistake)
    return None


def _schema(name: str) -> str | None:
    if re.fullmatch(r"(?!pg_)[a-z_][a-z0-9_]{0,62}", name):
        return None
    return (
        f"is {shown(name)}; expected up to 63 lower-case ASCII letters, digits and underscores, "
        "not starting with a digit or pg_."
    )


def _name(name: str) -> str | None:
    return None if name.strip() and min(name) >= " " else f"is {shown(name)}; expected a name."


def _trace_url(url: str) -> str | None:
    if url.startswith(("http://", "https://")) and "{trace_id}" in url:
        return None
    return 'is not a link to a trace. Write one such as "http://localhost:16686/trace/{trace_id}".'


def _token(token: str) -> str | None:
    return None if token.strip() else "is empty. Give a long random text, or remove the key."


CHECKS: dict[tuple[str, str], Callable[[Any], str | None]] = {
    ("service", "name"): _name,
    ("postgres", "url"): _postgres_url,
    ("postgres", "schema"): _schema,
    ("rabbitmq", "url"): _amqp_url,
    ("listen", "message"): _name,
    ("listen", "type_header"): _name,
    ("rabbitmq", "exchange"): lambda name: amqp_name(name, 127),
    ("listen", "queue"): amqp_name,
    ("listen", "exchange"): lambda name: amqp_name(name, 127),
    ("listen", "routing_keys"): _each(_routing_key),
    ("route", "messages"): _each(_name),
    ("route", "message"): _name,
    ("route", "queue"): amqp_name,
    ("route", "exchange"): _exchange,
    ("route", "routing_key"): _routing_key,
    ("on_error", "exception"): _name,
    ("http", "host"): _name,
    ("ops", "host"): _name,
    ("ops", "token"): _token,
    ("ops", "trace_url"): _trace_url,
}
