"""Options of rabbitmq.url that do not do what they seem to. The driver passes over them in silence."""

from bus.config.settings import RabbitMQ
from bus.errors import ConfigurationException
from bus.rabbitmq.hosts import host_urls
from bus.text.spelling import did_you_mean

_TLS = ("cafile", "capath", "cadata", "certfile", "keyfile", "no_verify_ssl")
_READ = (*_TLS, "auth", "name")
_INSTEAD = {
    **dict.fromkeys(("ssl", "tls", "verify"), " A URL that starts with amqps:// encrypts, and checks the certificate."),
    **dict.fromkeys(("timeout", "connection_timeout"), " Set rabbitmq.timeout."),
    "heartbeat": " Set rabbitmq.heartbeat.",
    "cacertfile": " Write cafile.",
}


def option_warnings(settings: RabbitMQ) -> list[str]:
    """They quote no value, which could be a password."""
    try:
        url = host_urls(settings)[0]
    except ConfigurationException:
        return []  # Connecting reports it.
    warnings = [
        f"rabbitmq.url has the option {name!r}, which is ignored.{_INSTEAD.get(name) or did_you_mean(name, _READ)}"
        for name in dict.fromkeys(url.query)
        if name not in _READ
    ]
    if url.scheme != "amqps" and (given := [name for name in _TLS if name in url.query]):
        warnings.append(f"rabbitmq.url has {given[0]}, but nothing is encrypted. Start it with amqps:// to use TLS.")
    elif url.query.get("no_verify_ssl", "0") not in ("0", "1"):
        warnings.append(
            "RabbitMQ's certificate is not checked, since rabbitmq.url has a no_verify_ssl other than 0. Remove it."
        )
    return warnings
