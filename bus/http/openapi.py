"""The OpenAPI 3.1 document of a service's endpoints."""

import re
from typing import Any

from bus.codec.annotations import split
from bus.codec.faults import MOST_FAULTS
from bus.codec.json_schema import COMPONENTS, Schemas
from bus.codec.records import fields_of, is_record
from bus.http.calls import KEY_LENGTH
from bus.http.endpoints import Endpoint
from bus.http.parameters import REQUIRED, UrlValue
from bus.http.responses import PROBLEM_TYPE
from bus.model.options import Authentication

_TEXT = {"type": "string"}
_BAD_FIELD = {
    "type": "object",
    "properties": {"in": {"enum": ["header", "path", "query", "body"]}, "field": _TEXT, "detail": _TEXT},
    "required": ["in", "field", "detail"],
}
_BAD_FIELDS = {
    "description": "A request that cannot be read, with each of its bad fields",
    "allOf": [{"$ref": COMPONENTS + "bus.Problem"}],
    "properties": {
        "errors": {"type": "array", "items": _BAD_FIELD, "maxItems": MOST_FAULTS},
        "truncated": {"type": "boolean", "description": "Whether there may be more"},
    },
    "required": ["errors"],
}
_PROBLEM = {
    "type": "object",
    "description": "RFC 9457",
    "properties": {"type": _TEXT, "title": _TEXT, "status": {"type": "integer"}, "detail": _TEXT, "instance": _TEXT},
    "required": ["type", "title", "status"],
}
_PROBLEM_CONTENT = {PROBLEM_TYPE: {"schema": {"$ref": COMPONENTS + "bus.Problem"}}}
_UNAUTHORIZED = {
    "description": "The credentials are missing or not valid",
    "headers": {"WWW-Authenticate": {"schema": _TEXT}},
    "content": _PROBLEM_CONTENT,
}
# A step may refuse with 400 too.
_BAD_REQUEST = {"anyOf": [{"$ref": COMPONENTS + name} for name in ("bus.BadFields", "bus.Problem")]}
_ETAG = {"ETag": {"description": "For If-Match and If-None-Match", "schema": _TEXT}}
_IF_MATCH = {"name": "If-Match", "in": "header", "description": "The ETag that you last got, or *", "schema": _TEXT}
_IF_NONE_MATCH = _IF_MATCH | {"name": "If-None-Match"}
_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "A repeat with the same key and credentials changes nothing and gets the first answer.",
    "schema": {"type": "string", "minLength": 1, "maxLength": KEY_LENGTH},
}


def openapi(title: str, endpoints: list[Endpoint], authentication: Authentication | None) -> dict[str, Any]:
    read: list[Any] = []
    written: list[Any] = []
    for endpoint in endpoints:
        read += [*map(_in_url, endpoint.values), endpoint.plan.message_type or Any]
        written += [*endpoint.responses.bodies, *endpoint.responses.created]
    schemas = Schemas(read=read, written=written)
    paths: dict[str, dict[str, Any]] = {}
    for endpoint, name in zip(endpoints, _operation_ids(endpoints), strict=True):
        operation: dict[str, Any] = {"operationId": name} | _operation(endpoint, schemas)
        if authentication is not None:
            operation["security"] = _security(endpoint)
            if not endpoint.public:
                operation["responses"]["401"] = _UNAUTHORIZED
        paths.setdefault(endpoint.template, {})[endpoint.method.lower()] = operation
    components: dict[str, Any] = {
        "schemas": schemas.components | {"bus.Problem": _PROBLEM, "bus.BadFields": _BAD_FIELDS}
    }
    if authentication is not None:
        components["securitySchemes"] = {"caller": authentication.scheme}
    return {
        "openapi": "3.1.0",
        "info": {"title": title, "version": "1"},
        "paths": paths,
        "components": components,
    }


def _security(endpoint: Endpoint) -> list[dict[str, list[str]]]:
    """The alternatives. An empty one says that credentials are optional."""
    if not endpoint.public:
        return [{"caller": []}]
    return [{}, {"caller": []}] if endpoint.takes_caller else []


def _operation_ids(endpoints: list[Endpoint]) -> list[str]:
    """Made of the method and the route's words. Where those clash, all but the first route by name get a number."""
    plain = ["_".join([e.method.lower(), *re.findall(r"\w+", e.template.replace("{", "by_"))]) for e in endpoints]
    names: dict[int, str] = {}
    for place in sorted(range(len(endpoints)), key=lambda place: endpoints[place].template):
        name, number = plain[place], 1
        while name in names.values() or (number > 1 and name in plain):
            number += 1
            name = f"{plain[place]}_{number}"
        names[place] = name
    return [names[place] for place in range(len(endpoints))]


def _in_url(value: UrlValue) -> Any:
    """A URL has no null, and holds a wrapper's bare value."""
    parts = split(value.annotation)
    if is_record(parts.only):
        return next(iter(fields_of(parts.only).values()))
    return parts.only if parts.optional and parts.only else value.annotation


def _operation(endpoint: Endpoint, schemas: Schemas) -> dict[str, Any]:
    source, is_get = endpoint.source, endpoint.method == "GET"
    parameters: list[dict[str, Any]] = []
    for value in endpoint.values:
        required = is_get and source.key_of(value.field) in source.shape.required if value.field else False
        parameters.append(
            {
                "name": value.name,
                "in": "path" if value.in_route else "query",
                "required": value.in_route or required or (not value.field and value.default is REQUIRED),
                "schema": schemas.of(_in_url(value)),
            }
        )
    responses = _responses(endpoint, schemas)
    if not is_get:
        parameters.append(_IDEMPOTENCY_KEY)
    if not is_get and (endpoint.target is not None or endpoint.may_open_more):
        parameters.append(_IF_MATCH)
        responses["412"] = {"description": "It has changed since that ETag", "content": _PROBLEM_CONTENT}
    elif is_get and "headers" in responses.get("200", ()):
        parameters.append(_IF_NONE_MATCH)
        responses["304"] = {"description": "It has not changed since that ETag", "headers": _ETAG}
    operation: dict[str, Any] = {"parameters": parameters, "responses": responses}
    if endpoint.description:
        operation["description"] = endpoint.description
    if not is_get and endpoint.plan.message_type is not None:
        operation["requestBody"] = _body(endpoint, schemas)
    return operation


def _body(endpoint: Endpoint, schemas: Schemas) -> dict[str, Any]:
    """The message without the fields that the route gives."""
    message, source = endpoint.plan.message_type, endpoint.source
    in_route = {source.key_of(value.field) for value in endpoint.values if value.field and value.in_route}
    schema, whole = schemas.of(message), schemas.resolved(message)
    required = [key for key in whole.get("required", ()) if key not in in_route]
    if in_route:
        properties = {key: inner for key, inner in whole["properties"].items() if key not in in_route}
        schema = whole | {"properties": properties, "required": required}
    needed = bool(required) and endpoint.method != "DELETE"
    return {"required": needed, "content": {"application/json": {"schema": schema}}}


def _responses(endpoint: Endpoint, schemas: Schemas) -> dict[str, Any]:
    responses: dict[str, Any] = {}
    for status, description, kinds in (
        ("200", "The response", endpoint.responses.bodies),
        ("201", "Created", endpoint.responses.created),
    ):
        if kinds:
            content = {"application/json": {"schema": schemas.of(*kinds)}}
            responses[status] = {"description": description, "content": content}
            if any(kind in endpoint.responses.tagged for kind in kinds):
                responses[status]["headers"] = _ETAG
    if "201" in responses:
        location = {"Location": {"required": True, "schema": _TEXT}}
        responses["201"]["headers"] = responses["201"].get("headers", {}) | location
    if endpoint.method != "GET":
        responses["204"] = {"description": "Handled, with nothing to say"}
    responses["4XX"] = {"description": "Refused", "content": _PROBLEM_CONTENT}
    responses["5XX"] = {"description": "Failed or unavailable", "content": _PROBLEM_CONTENT}
    responses["400"] = {"description": "A bad request", "content": {PROBLEM_TYPE: {"schema": _BAD_REQUEST}}}
    own: dict[str, Any] = {cls.media_type or "*/*": {} for cls in endpoint.responses.own}
    if own:
        responses["2XX"] = {"description": "The endpoint's own response", "content": {}}
        responses["3XX"] = {"description": "A redirect", "headers": {"Location": {"schema": _TEXT}}}
        for response in responses.values():  # It may have any status.
            response |= {"content": own | response["content"]} if "content" in response else {}
    return responses
