"""The messages that a service takes and sends, as an AsyncAPI 3.0 document."""

import hashlib
import re
from typing import Any

import msgspec

from bus.cli.messages import routed_class
from bus.codec.json_schema import Schemas, changed
from bus.config.settings import Listen, Route
from bus.features.recurring.declare import Recurring
from bus.http.endpoints import plan_endpoints
from bus.model.declarations import is_broadcast, names_of
from bus.planning.application import Application
from bus.planning.description import sent_by
from bus.senders import cloudevents

Json = dict[str, Any]


def document(application: Application) -> Json:
    """It names no server, since a URL can hold a password. Its version is a digest of the contracts."""
    config = application.config
    plans = [*application.plans, *(endpoint.plan for endpoint in plan_endpoints(application))]
    published = {cls for plan in plans for cls in sent_by(application, plan)}
    published |= {cls for cls in application.catalog.events if application.router.forwards(cls)}
    published |= {each.cls for each in application.each(Recurring)}
    routed = [(route, routed_class(application, route.message)) for route in config.route]
    for each in application.broadcasts:
        key = names_of(each)[0]
        route = Route(message=key, exchange=config.rabbitmq.exchange, routing_key=key, exchange_type="topic")
        routed += [(route, each)] if each in published or each not in application.handlers else []
    plain = Schemas(read=application.handlers, written=[cls for route, cls in routed if cls and not route.camel_case])
    camel = Schemas(written=[cls for route, cls in routed if cls and route.camel_case], camel_case=True)
    schemas = {name: changed(schema, _draft_7) for name, schema in (plain.components | camel.components).items()}
    channel_keys: dict[str, str] = {}
    messages: Json = {}
    channels: Json = {}
    operations: Json = {}

    def add(action: str, channel: Json, name: str, payload: Json, variant: str = "") -> None:
        channel_key = _channel_key(channel, channel_keys)
        key = variant + _key(name)
        messages[key] = {
            "name": name,
            "payload": changed(payload, _draft_7),
            "bindings": {"amqp": {"messageType": name}},
        }
        if variant.startswith("cloudEvents."):
            event = cloudevents.schema(name, config.service.name, messages[key]["payload"])
            messages[key] = {"name": name, "contentType": cloudevents.CONTENT_TYPE, "payload": event}
        listed = channels.setdefault(channel_key, channel).setdefault("messages", {})
        listed[key] = {"$ref": f"#/components/messages/{key}"}
        operations[f"{action}.{key}.{channel_key}"] = {
            "action": action,
            "channel": {"$ref": f"#/channels/{channel_key}"},
            "messages": [{"$ref": f"#/channels/{channel_key}/messages/{key}"}],
        }

    for cls in application.handlers:
        name = names_of(cls)[0]
        messages[_key(name)] = {"name": name, "payload": changed(plain.of(cls), _draft_7)}
        for listen in config.listen:
            add("receive", _listened(listen), name, plain.of(cls))
        if is_broadcast(cls) and application.broadcast_listen:
            add("receive", _listened(application.broadcast_listen), name, plain.of(cls))
    for route, known in routed:
        channel = _queue(route.queue) if route.queue else _exchange(route)
        payload = (camel if route.camel_case else plain).of(known) if known else {"type": "object"}
        variant = "cloudEvents." * (route.format == "cloudevents") + "camelCase." * route.camel_case
        add("send", channel, names_of(known)[0] if known else route.message, payload, variant)
    body = {"channels": channels, "operations": operations, "components": {"messages": messages, "schemas": schemas}}
    version = hashlib.sha256(msgspec.json.encode(body, order="sorted")).hexdigest()[:12]
    info = {"title": config.service.name, "version": version}
    return {"asyncapi": "3.0.0", "info": info, "defaultContentType": "application/json", **body}


def _channel_key(channel: Json, taken: dict[str, str]) -> str:
    """The queue "a.b" and the exchange "a" with the routing key "b" are two channels, so the later gets a suffix."""
    binding = channel["bindings"]["amqp"]
    key = _key(".".join(filter(None, [binding.get("exchange", {}).get("name"), channel["address"]])))
    identity = repr((binding["is"], binding.get("exchange", {}).get("name"), channel["address"]))
    while taken.setdefault(key, identity) != identity:
        key += "_"
    return key


def _queue(name: str) -> Json:
    return {"address": name, "bindings": {"amqp": {"is": "queue", "queue": {"name": name}}}}


def _listened(listen: Listen) -> Json:
    """AsyncAPI has no field for what a queue is bound to."""
    keys = ", ".join(map(repr, listen.routing_keys))
    bound = {"description": f"Bound to the exchange {listen.exchange} with {keys}."} if listen.exchange else {}
    return _queue(listen.queue) | bound


def _exchange(route: Route) -> Json:
    declared = {"type": route.exchange_type, "durable": True} if route.exchange_type else {}
    binding = {"is": "routingKey", "exchange": {"name": route.exchange, **declared}}
    return {"address": route.routing_key or None, "bindings": {"amqp": binding}}


def _key(name: str) -> str:
    """Escape the characters that a component's key may not have, so that different names keep different keys."""
    return re.sub(r"[^A-Za-z0-9._-]", lambda found: f"-{ord(found[0]):x}-", name)


def _draft_7(schema: Json) -> Json:
    """AsyncAPI's schemas are of JSON Schema's draft 7, which has other words for a tuple."""
    if "prefixItems" in schema:
        if "items" in schema:
            schema["additionalItems"] = schema["items"]
        schema["items"] = schema.pop("prefixItems")
    # OpenAPI's form of it is invalid here. The members' tags say the same.
    schema.pop("discriminator", None)
    return schema
