"""CloudEvents 1.0: reading both modes, and writing the structured one."""

import base64
from collections.abc import Mapping, Set
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote

import msgspec
from msgspec.structs import replace

from bus.errors import InvalidMessageException
from bus.model.envelope import Envelope
from bus.senders.facts import Facts, time_in
from bus.senders.members import Members, member, texts_of

NAME = "cloudevents"
CONTENT_TYPE = "application/cloudevents+json"
PREFIXES = ("ce-", "ce_", "cloudEvents_", "cloudEvents:", "cloudevents_", "cloudevents:")
_REQUIRED = ("specversion", "id", "source", "type")
_ATTRIBUTES = {*_REQUIRED, "time", "subject", "datacontenttype", "dataschema"}
_DATA = {"data", "data_base64"}
_TRACE = ("traceparent", "tracestate")
_BROADCAST_ID = "busbroadcastid"
"""The id under which the same message is also broadcast, so that a service which gets both handles one."""


def attributes_in(headers: Mapping[str, str]) -> dict[str, str]:
    """Those of binary mode. Empty if it is not a CloudEvent."""
    found = {key[len(p) :].lower(): value for key, value in headers.items() for p in PREFIXES if key.startswith(p)}
    return found if "specversion" in found else {}


def id_of(attributes: Mapping[str, str]) -> str | None:
    """An id is unique only within its source. The source is escaped, so no two pairs give the same text."""
    source, own = attributes.get("source"), attributes.get("id")
    if own and own == attributes.get(_BROADCAST_ID):  # A new event that has only copied the attribute is another.
        return own
    return f"{quote(source, safe='/:')} {own}" if source and own else None


def facts_of(attributes: Mapping[str, str]) -> Facts:
    return Facts(
        names=[attributes["type"]] if attributes.get("type") else [],
        message_id=id_of(attributes),
        correlation_id=attributes.get("correlationid") or attributes.get("traceid"),  # The second is Wolverine's.
        expires_at=time_in(attributes.get("expirytime")),
        headers={name: attributes[name] for name in _TRACE if name in attributes},
    )


def require(attributes: Mapping[str, str]) -> None:
    if missing := [name for name in _REQUIRED if not attributes.get(name)]:
        raise InvalidMessageException(f"The CloudEvent has no {' and no '.join(missing)}. Give each as a string.")


def fits(members: Members) -> bool:
    return all(name in members for name in _REQUIRED)


def is_modelled_by(fields: Set[str], members: Members) -> bool:
    """Whether a class with these fields, folded, is meant to read the whole of such a body."""
    if members.keys() & _DATA:
        return bool(fields & {"data", "database64"}) and ("specversion" in fields or fields >= {"source", "type"})
    return "specversion" in fields or any(key.replace("_", "") in fields for key in members.keys() - _ATTRIBUTES)


def facts(members: Members) -> Facts:
    """A handler finds the attributes under the headers that binary mode has."""
    attributes = texts_of({key: raw for key, raw in members.items() if key not in _DATA})
    require(attributes)
    found = facts_of(attributes)
    found.headers |= {f"ce-{name}": value for name, value in attributes.items()}
    return found


def content(members: Members) -> tuple[bytes, str | None]:
    """The data, and its content type if it is still in a character set of its own."""
    if "data_base64" not in members:
        return bytes(members.get("data", b"")), None
    try:
        data = base64.b64decode(member(members, "data_base64", str), validate=True)
    except (TypeError, ValueError):
        raise InvalidMessageException("The CloudEvent's data_base64 is not Base64. Send JSON as `data`.") from None
    return data, member(members, "datacontenttype", str)


def wrap(envelope: Envelope, service: str, *, is_broadcast: bool) -> Envelope:
    event = {
        "specversion": "1.0",
        "id": envelope.message_id,
        "source": _source(service),
        "type": envelope.message_type,
        "time": datetime.now(UTC),
        "datacontenttype": "application/json",
        "correlationid": envelope.correlation_id,
        "causationid": envelope.causation_id,
        "expirytime": envelope.expires_at,
        _BROADCAST_ID: envelope.message_id if is_broadcast else None,
        **{name: envelope.headers.get(name) for name in _TRACE},
        "data": msgspec.Raw(envelope.body),
    }
    body = msgspec.json.encode({name: value for name, value in event.items() if value is not None})
    return replace(envelope, body=body, content_type=CONTENT_TYPE)


def schema(name: str, service: str, data: dict[str, Any]) -> dict[str, Any]:
    """The JSON Schema of what `wrap` writes."""
    fixed = {"specversion": "1.0", "source": _source(service), "type": name, "datacontenttype": "application/json"}
    properties = {
        **{key: {"type": "string", "const": value} for key, value in fixed.items()},
        **{key: {"type": "string"} for key in ("id", "correlationid", "causationid", _BROADCAST_ID, *_TRACE)},
        **{key: {"type": "string", "format": "date-time"} for key in ("time", "expirytime")},
        "data": data,
    }
    return {"type": "object", "properties": properties, "required": [*fixed, "id", "time", "data"]}


def _source(service: str) -> str:
    return "/" + quote(service, safe="")
