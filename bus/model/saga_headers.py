"""The headers that lead an answer back to the saga which asked, through any handlers in between."""

from collections.abc import Mapping
from urllib.parse import parse_qsl, urlencode

from bus.model.envelope import Envelope

SAGA_ID = "saga-id"
SAGA_PATH = "saga-path"
"""The sagas that led to a message, as a query string of names and ids. The last is the one that `saga-id` means."""
SAGA_TIMEOUT = "saga-timeout"
"""On a timeout, the instance that set it."""

_DEEPEST = 8
_LONGEST = 8000
"""Characters. Any sender can set these headers, and what is passed on must fit in an AMQP frame."""


def passed_on(cause: Envelope | None) -> dict[str, str]:
    if cause is None or SAGA_ID not in (headers := cause.headers):
        return {}
    return {name: headers[name] for name in (SAGA_ID, SAGA_PATH) if 0 < len(headers.get(name, "")) <= _LONGEST}


def path_in(headers: Mapping[str, str]) -> dict[str, str]:
    """Each saga's id by its name, the outermost first. Empty if somebody has since set `saga-id` to another."""
    pairs = parse_qsl(headers.get(SAGA_PATH, "")[:_LONGEST])
    return dict(pairs) if pairs and pairs[-1][1] == headers.get(SAGA_ID) else {}


def headers_for(path: Mapping[str, str], name: str, id: str) -> dict[str, str]:
    pairs = [*((other, its) for other, its in path.items() if other != name), (name, id)][-_DEEPEST:]
    while len(text := urlencode(pairs)) > _LONGEST and len(pairs) > 1:
        del pairs[0]
    return {SAGA_ID: id, SAGA_PATH: text}


def timeout_of(envelope: Envelope) -> str | None:
    """The instance whose timeout it is. The id must agree, since a handler may copy all its headers to a message."""
    instance = envelope.headers.get(SAGA_TIMEOUT)
    return instance if instance and envelope.message_id.startswith(f"{instance}.") else None
