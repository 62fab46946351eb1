"""libpq's connection parameters: where each comes from, and which the bus cannot honour.

A mistake is a ValueError whose text follows the name of the setting.
"""

import os
import re
from pathlib import Path

from bus.config.values import shown

VARIABLES = {
    **{
        name: "PG" + name.replace("_", "").upper()
        for name in (
            *("host", "hostaddr", "port", "user", "password", "passfile", "service", "options", "client_encoding"),
            *("sslmode", "sslnegotiation", "sslcompression", "sslcert", "sslkey", "sslcertmode", "sslrootcert"),
            *("sslcrl", "sslcrldir", "sslsni", "ssl_min_protocol_version", "ssl_max_protocol_version"),
            *("channel_binding", "require_auth", "requirepeer", "gssencmode", "krbsrvname", "gsslib", "gssdelegation"),
            *("target_session_attrs", "load_balance_hosts", "min_protocol_version", "max_protocol_version"),
        )
    },
    "dbname": "PGDATABASE",
    "application_name": "PGAPPNAME",
    "connect_timeout": "PGCONNECT_TIMEOUT",
    "datestyle": "PGDATESTYLE",
    "timezone": "PGTZ",
    "geqo": "PGGEQO",
}
_NUMBERS = {
    "connect_timeout",
    "tcp_user_timeout",
    *(f"keepalives{end}" for end in ("", "_idle", "_interval", "_count")),
}
_CHOICES = {
    "sslmode": ("disable", "allow", "prefer", "require", "verify-ca", "verify-full"),
    "sslnegotiation": ("postgres", "direct"),
    "sslcertmode": ("disable", "allow", "require"),
    "channel_binding": ("disable", "prefer", "require"),
    "gssencmode": ("disable", "prefer", "require"),
    "load_balance_hosts": ("disable", "random"),
    "target_session_attrs": ("any", "read-write", "read-only", "primary", "standby", "prefer-standby"),
}
_VERIFY = "To be sure of the server, use sslmode=verify-full, with sslrootcert=system or your provider's certificate."
_PASSWORD = "Log in with a password or a client certificate."
_REFUSED = {
    # Name: the values that are refused, and what to do instead.
    "channel_binding": ("require", _VERIFY),
    "gssencmode": ("require", _VERIFY),
    "require_auth": (".+", f"{_VERIFY} Choose the method in pg_hba.conf."),
    "requirepeer": (".+", "Keep the socket in a folder that only the server's user can write to."),
    "sslcrldir": (".+", "Join the revocation lists in one file, and give that as sslcrl."),
    "sslcertmode": ("require", "Demand the certificate in pg_hba.conf, with clientcert=verify-full."),
    "min_protocol_version": (r"(?!3\.0$).+", "The bus speaks version 3.0, which every server takes."),
    "replication": ("(?i)(?!(0|off|false|no)$).+", "The bus needs an ordinary connection."),
    **dict.fromkeys(("oauth_issuer", "oauth_client_id", "oauth_client_secret", "oauth_scope"), (".+", _PASSWORD)),
    **dict.fromkeys(("scram_client_key", "scram_server_key"), (".+", _PASSWORD)),
}
_FOR_THE_CLIENT = {*VARIABLES, *_NUMBERS, *_REFUSED, "sslpassword", "sslkeylogfile", "fallback_application_name"} - {
    *("options", "application_name", "datestyle", "timezone", "geqo")
}


def completed(given: dict[str, str]) -> dict[str, str]:
    """The URL's parameters, then those of its service, then the PG* variables. Checked, and none empty."""
    named = {key.lower() for key in given}  # The server takes TimeZone and timezone for the same setting.
    found = {key: os.environ[name] for key, name in VARIABLES.items() if name in os.environ and key not in named}
    if os.environ.get("PGREQUIRESSL", "").startswith("1"):
        found.setdefault("sslmode", "require")
    if service := (found | given).get("service"):
        given = _service(service) | given
    parameters = {key: value for key, value in (found | given).items() if value}
    if parameters.get("sslrootcert") == "system":
        parameters.setdefault("sslmode", "verify-full")
    parameters["sslmode"] = parameters.get("sslmode", "prefer").replace("_", "-")
    for key, value in parameters.items():
        _check(key, value, key if key in given else f"{key} (from {VARIABLES.get(key)})")
    if parameters.get("sslrootcert") == "system" and parameters["sslmode"] != "verify-full":
        raise ValueError("has sslrootcert=system, which proves nothing unless sslmode is verify-full. Set that.")
    return parameters


def server_settings(parameters: dict[str, str]) -> dict[str, str]:
    """client_encoding is not among them: Python's text always travels as UTF-8."""
    settings = {key: value for key, value in parameters.items() if key not in _FOR_THE_CLIENT}
    if fallback := parameters.get("fallback_application_name"):
        settings.setdefault("application_name", fallback)
    return settings


def _check(key: str, value: str, name: str) -> None:
    if key in _CHOICES and value not in _CHOICES[key]:
        raise ValueError(f"has an invalid {name}; expected one of {', '.join(_CHOICES[key])}.")
    if key in _NUMBERS and not re.fullmatch(r"\s*[+-]?[0-9]{1,9}\s*", value):
        raise ValueError(f"has an invalid {name}; expected a whole number.")
    if key in _REFUSED and re.match(_REFUSED[key][0], value):
        asked = name.replace(key, f"{key}={value}") if key in _CHOICES else name
        raise ValueError(f"asks for {asked}, which the bus's driver cannot give. Remove it. {_REFUSED[key][1]}")


def _service(name: str) -> dict[str, str]:
    own = os.environ.get("PGSERVICEFILE") or os.path.expanduser("~/.pg_service.conf")
    files = [Path(own), Path(os.environ.get("PGSYSCONFDIR", "/etc/postgresql-common"), "pg_service.conf")]
    for file in files:
        try:
            lines = [line.strip() for line in file.read_text(errors="replace").splitlines()]
        except OSError:
            continue
        if f"[{name}]" not in lines:
            continue
        found: dict[str, str] = {}
        for line in lines[lines.index(f"[{name}]") + 1 :]:
            if line.startswith("["):
                break
            if line and not line.startswith(("#", ";")):
                key, equals, value = line.partition("=")
                if not equals or not re.fullmatch(r"\w+", key.strip()):
                    raise ValueError(f"names a service that has a line other than key=value in {file}. Correct it.")
                found.setdefault("dbname" if key.strip() == "database" else key.strip(), value.strip())
        return found
    raise ValueError(
        f"or PGSERVICE names the service {shown(name)}, which is in neither {files[0]} nor {files[1]}. "
        "Add it there, or set PGSERVICEFILE."
    )
