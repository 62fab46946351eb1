"""libpq's TLS parameters, as arguments for asyncpg."""

import os
import ssl
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlencode

_READ_BY_ASYNCPG = (
    *("sslmode", "sslnegotiation", "sslcert", "sslkey", "sslpassword", "sslrootcert", "sslcrl"),
    *("ssl_min_protocol_version", "ssl_max_protocol_version"),
)


def is_address(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True


def check(parameters: dict[str, str], host: str) -> None:
    if parameters["sslmode"] == "disable" or host.startswith("/"):
        return
    if not parameters.get("sslsni", "1").startswith("1") and host and not is_address(host):
        raise ValueError(
            "asks for sslsni=0, but the bus's driver always sends the host's name. Remove it, or give an IP address."
        )
    if parameters.get("sslcertmode") == "disable" and _file(parameters, "sslcert", "postgresql.crt"):
        raise ValueError(
            "asks for sslcertmode=disable, but the bus's driver sends any certificate that it finds. "
            "Remove either that or the certificate (sslcert, or ~/.postgresql/postgresql.crt)."
        )


def arguments(parameters: dict[str, str], host: str, address: str) -> dict[str, Any]:
    """For a connection to `address`, whose certificate must name `host`."""
    if address.startswith("/"):
        return {"ssl": "disable", "direct_tls": False}
    if parameters["sslmode"] == "verify-full" and (host != address or parameters.get("sslrootcert") == "system"):
        return {"ssl": _verifying(parameters, host), "direct_tls": parameters.get("sslnegotiation") == "direct"}
    # asyncpg takes most of these only in a URL.
    return {
        "dsn": "postgresql://?" + urlencode({key: parameters[key] for key in _READ_BY_ASYNCPG if key in parameters})
    }


class _ForHost(ssl.SSLContext):
    """Checks the certificate against `host`, whichever address was dialled."""

    host: str | None = None

    def wrap_bio(self, incoming: ssl.MemoryBIO, outgoing: ssl.MemoryBIO, *_: Any, **options: Any) -> ssl.SSLObject:
        return super().wrap_bio(incoming, outgoing, server_hostname=self.host or options["server_hostname"])


def _verifying(parameters: dict[str, str], host: str) -> ssl.SSLContext:
    context = _ForHost(ssl.PROTOCOL_TLS_CLIENT)
    context.host = host
    context.set_alpn_protocols(["postgresql"])
    if (roots := _file(parameters, "sslrootcert", "root.crt")) == "system":
        context.load_default_certs()
    elif roots:
        context.load_verify_locations(roots)
    else:
        raise ValueError("sslmode=verify-full needs sslrootcert, either a file or `system`")
    if revoked := _file(parameters, "sslcrl", "root.crl"):
        context.load_verify_locations(revoked)
        context.verify_flags |= ssl.VERIFY_CRL_CHECK_CHAIN
    if certificate := _file(parameters, "sslcert", "postgresql.crt"):
        key = _file(parameters, "sslkey", "postgresql.key")
        context.load_cert_chain(certificate, key, lambda: parameters.get("sslpassword", ""))
    context.minimum_version = _version(parameters.get("ssl_min_protocol_version", "TLSv1.2"))
    if highest := parameters.get("ssl_max_protocol_version"):
        context.maximum_version = _version(highest)
    return context


def _version(name: str) -> ssl.TLSVersion:
    try:
        return ssl.TLSVersion[name.replace(".", "_")]
    except KeyError:
        raise ValueError("a TLS version must be written like TLSv1.3") from None


def _file(parameters: dict[str, str], key: str, usual_name: str) -> str | None:
    usual = os.path.expanduser(f"~/.postgresql/{usual_name}")
    return parameters.get(key) or (usual if os.path.exists(usual) else None)
