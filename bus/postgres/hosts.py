"""The servers that postgres.url names, and how to connect to each one as psql would."""

import getpass
import os
import random
import re
import socket
import ssl
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import asyncpg

from bus.config.postgres_url import parse, port_number, split_host
from bus.errors import ConfigurationException
from bus.postgres import tls
from bus.postgres.outages import is_outage
from bus.postgres.parameters import completed, server_settings
from bus.postgres.statements import Connection
from bus.telemetry.logs import log

_Wanted = Literal["primary", "standby", "prefer-standby"]
_WANTED: dict[str, _Wanted] = {"standby": "standby", "read-only": "standby", "prefer-standby": "prefer-standby"}
_USUAL_PLACES = ["/run/postgresql", "/var/run/postgresql", "/tmp", "/private/tmp", "localhost"]
_TCP_OPTIONS = {
    "keepalives_idle": "TCP_KEEPIDLE" if hasattr(socket, "TCP_KEEPIDLE") else "TCP_KEEPALIVE",
    "keepalives_interval": "TCP_KEEPINTVL",
    "keepalives_count": "TCP_KEEPCNT",
    "tcp_user_timeout": "TCP_USER_TIMEOUT",
}


@dataclass(frozen=True)
class _Target:
    host: str
    address: str
    port: int
    parameters: dict[str, str] = field(repr=False)


class Host:
    def __init__(self, readings: list[_Target]) -> None:
        # A + in a URL's query is a space to most libraries and a + to psql. Only the server knows which was meant.
        self._readings = readings
        name = readings[-1].address or "localhost"
        self.address = name, readings[-1].port
        self.label = f"[{name}]:{readings[-1].port}" if ":" in name else f"{name}:{readings[-1].port}"

    async def connect(self, **options: Any) -> Connection:
        """Connect to this host, be it a primary or a standby. `options` are those of `asyncpg.connect`."""
        *others, last = self._readings
        for reading in others:
            try:
                connection = await _connect(reading, options)
            except (asyncpg.PostgresError, FileNotFoundError, ssl.SSLError) as error:
                if isinstance(error, asyncpg.PostgresError) and is_outage(error):
                    raise
            else:
                self._readings = [reading]
                return connection
        connection = await _connect(last, options)
        self._readings = [last]
        return connection


@dataclass(frozen=True)
class Hosts:
    all: list[Host]
    wanted: _Wanted


def hosts_of(url: str) -> Hosts:
    try:
        parsed = parse(url)
        parameters = completed(parsed.parameters)
        readings = [_targets(parameters)]
        with suppress(ValueError):
            if (with_spaces := completed(parse(url, plus=" ").parameters)) != parameters:
                readings.insert(0, _targets(with_spaces))
    except ValueError as mistake:
        raise ConfigurationException(f"postgres.url (or BUS_POSTGRES_URL) {mistake}") from None
    for name in parsed.given_twice:
        log.warning(f"postgres.url gives {name} twice. Unlike psql, the bus ignores the one after the ?. Remove one.")
    hosts = [Host(list(each)) for each in zip(*readings, strict=False)]
    if parameters.get("load_balance_hosts") == "random":
        random.shuffle(hosts)
    return Hosts(hosts, _WANTED.get(parameters.get("target_session_attrs", ""), "primary"))


def _targets(parameters: dict[str, str]) -> list[_Target]:
    names, addresses, ports = (parameters.get(key, "").split(",") for key in ("host", "hostaddr", "port"))
    count = max(len(names), len(addresses))
    names, addresses = (each * count if each == [""] else each for each in (names, addresses))
    if len(names) != len(addresses) or len(ports) not in (1, count):
        raise ValueError("has lists of different lengths. Give one port or one for each host, and so with hostaddr.")
    targets = []
    for entry, address, port in zip(names, addresses, ports * count, strict=False):
        host, own_port = split_host(entry)
        if address and not tls.is_address(address):
            raise ValueError("has a hostaddr that is not an IP address. Give a name as host.")
        if host.startswith("@"):
            raise ValueError("has a host that starts with @, an abstract socket. Give a socket's folder or a name.")
        tls.check(parameters, host)
        number = port_number(own_port or port or os.environ.get("PGPORT", "").partition(",")[0])
        targets.append(_Target(host or address, address or host, number, parameters))
    return targets


async def _connect(target: _Target, options: dict[str, Any]) -> Connection:
    given = target.parameters
    options = options | {"server_settings": server_settings(given) | (options.get("server_settings") or {})}
    options |= {key: given[key] for key in ("user", "passfile", "krbsrvname", "gsslib") if key in given}
    options["target_session_attrs"] = "any"  # Otherwise asyncpg would read PGTARGETSESSIONATTRS.
    if (limit := int(given.get("connect_timeout", 0))) > 0:
        options["timeout"] = min(limit, options.get("timeout") or limit)
    connection: Connection = await asyncpg.connect(
        host=target.address or _USUAL_PLACES,
        port=target.port,
        database=given.get("dbname"),
        password=given.get("password") or (_filed_password(target) if target.host != target.address else None),
        **tls.arguments(given, target.host, target.address),
        **options,
    )
    try:
        _set_tcp_options(connection, given)
    except BaseException:
        connection.terminate()
        raise
    return connection


def _filed_password(target: _Target) -> str | None:
    """Where both host and hostaddr are given, the password is filed under the host, which asyncpg never sees."""
    given = target.parameters
    user = given.get("user") or getpass.getuser()
    wanted = (target.host, str(target.port), given.get("dbname", user), user)
    file = Path(given.get("passfile") or os.path.expanduser("~/.pgpass"))
    with suppress(OSError):
        for line in [] if file.stat().st_mode & 0o077 else file.read_text().splitlines():
            fields = [re.sub(r"\\(.)", r"\1", each) for each in re.findall(r"((?:\\.|[^:\\])*):", line + ":")]
            if len(fields) > 4 and all(each in ("*", value) for each, value in zip(fields, wanted, strict=False)):
                return fields[4]
    return None


def _set_tcp_options(connection: Connection, given: dict[str, str]) -> None:
    if not given.keys() & {"keepalives", *_TCP_OPTIONS} or int(given.get("keepalives", 1)) == 0:
        return
    # asyncpg has no public way to its socket.
    if (transport := getattr(connection, "_transport", None)) is None:
        log.warning("This version of asyncpg does not let the bus apply the keepalives of postgres.url")
        return
    link = transport.get_extra_info("socket")
    if link is None or link.family not in (socket.AF_INET, socket.AF_INET6):
        return
    link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for key, option in _TCP_OPTIONS.items():
        if (value := int(given.get(key, 0))) > 0 and hasattr(socket, option):
            try:
                link.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
            except OSError:
                raise ValueError(f"{key}={value} is more than this system takes") from None
