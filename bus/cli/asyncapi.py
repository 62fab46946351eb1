"""The messages that a service takes and sends, as an AsyncAPI 3.0 document."""

import hashlib
import re
from typing import Any

import msgspec

from bus.cli.messages import routed_class
from bus.codec.records import is_model
from bus.codec.strict import camel_name
from bus.config.settings import Route
from bus.model.declarations import names_of
from bus.planning.application import Application

Json = dict[str, Any]
_SCHEMAS = "#/components/schemas/"


def document(application: Application) -> Json:
    """It names no server, since a URL can hold a password. Its version is a digest of the contracts."""
    config = application.config
    routed = [(route, routed_class(application, route.message)) for route in config.route]
    schemas: Json = {}
    payloads = _payloads([*application.handlers, *(cls for r, cls in routed if cls and not r.camel_case)], "", schemas)
    camel_payloads = _payloads([cls for route, cls in routed if cls and route.camel_case], "camelCase.", schemas)
    messages: Json = {}
    channels: Json = {}
    operations: Json = {}

    def add(action: str, channel: Json, name: str, payload: Json, variant: str = "") -> None:
        binding = channel["bindings"]["amqp"]
        channel_key = _key(".".join(filter(None, [binding.get("exchange", {}).get("name"), channel["address"]])))
        key = variant + _key(name)
        messages[key] = {"name": name, "payload": payload, "bindings": {"amqp": {"messageType": name}}}
        listed = channels.setdefault(channel_key, channel).setdefault("messages", {})
        listed[key] = {"$ref": f"#/components/messages/{key}"}
        operations[f"{action}.{key}.{channel_key}"] = {
            "action": action,
            "channel": {"$ref": f"#/channels/{channel_key}"},
            "messages": [{"$ref": f"#/channels/{channel_key}/messages/{key}"}],
        }

    for cls in application.handlers:
        name = names_of(cls)[0]
        messages[_key(name)] = {"name": name, "payload": payloads[cls]}
        for listen in config.listen:
            add("receive", _queue(listen.queue), name, payloads[cls])
    for route, known in routed:
        channel = _queue(route.queue) if route.queue else _exchange(route)
        payload = (camel_payloads if route.camel_case else payloads)[known] if known else {"type": "object"}
        add("send", channel, names_of(known)[0] if known else route.message, payload, "camelCase." * route.camel_case)
    body = {"channels": channels, "operations": operations, "components": {"messages": messages, "schemas": schemas}}
    version = hashlib.sha256(msgspec.json.encode(body, order="sorted")).hexdigest()[:12]
    info = {"title": config.service.name, "version": version}
    return {"asyncapi": "3.0.0", "info": info, "defaultContentType": "application/json", **body}


def _queue(name: str) -> Json:
    return {"address": name, "bindings": {"amqp": {"is": "queue", "queue": {"name": name}}}}


def _exchange(route: Route) -> Json:
    binding = {"is": "routingKey", "exchange": {"name": route.exchange}}
    return {"address": route.routing_key or None, "bindings": {"amqp": binding}}


def _key(name: str) -> str:
    """Escape the characters that a component's key may not have, so that different names keep different keys."""
    return re.sub(r"[^A-Za-z0-9._-]", lambda found: f"-{ord(found[0]):x}-", name)


def _payloads(classes: list[type], prefix: str, components: Json) -> dict[type, Json]:
    """Each class's schema. Referenced schemas go into `components`. With a prefix, fields are in camelCase."""
    found: Json = {}

    def custom(cls: Any) -> Json:
        if not is_model(cls):
            return {"description": cls.__name__}
        scope = _key(cls.__name__) + "."
        schema: Json = cls.model_json_schema(by_alias=False, ref_template=_SCHEMAS + prefix + scope + "{model}")
        found.update({scope + name: inner for name, inner in schema.pop("$defs", {}).items()})
        found[scope + "model"] = schema
        return {"$ref": _SCHEMAS + prefix + scope + "model"}

    template = _SCHEMAS + prefix + "{name}"
    references, named = msgspec.json.schema_components(classes, schema_hook=custom, ref_template=template)
    for name, schema in (found | named).items():
        if prefix and "properties" in schema:
            schema["properties"] = {camel_name(key): value for key, value in schema["properties"].items()}
            schema["required"] = [camel_name(key) for key in schema.get("required", ())]
        components[prefix + name] = _without_discriminators(schema)
    return dict(zip(classes, references, strict=True))


def _without_discriminators(schema: Any) -> Any:
    """msgspec writes OpenAPI's `discriminator`, which is invalid in AsyncAPI. The members' tags say the same."""
    if isinstance(schema, list):
        return [_without_discriminators(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    return {
        key: _without_discriminators(value)
        for key, value in schema.items()
        if not (key == "discriminator" and isinstance(value, dict) and "propertyName" in value)
    }
