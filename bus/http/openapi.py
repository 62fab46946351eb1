"""The OpenAPI 3.1 document of a service's endpoints."""

import re
from typing import Any

import msgspec

from bus.codec.annotations import split
from bus.codec.records import fields_of, is_model, is_record
from bus.http.calls import KEY_LENGTH
from bus.http.endpoints import Endpoint
from bus.http.parameters import REQUIRED, UrlValue
from bus.http.responses import PROBLEM_TYPE

Schema = dict[str, Any]

_COMPONENTS = "#/components/schemas/"
_TEXT = {"type": "string"}
_PROBLEM = {
    "type": "object",
    "description": "RFC 9457",
    "properties": {"type": _TEXT, "title": _TEXT, "status": {"type": "integer"}, "detail": _TEXT, "instance": _TEXT},
    "required": ["type", "title", "status"],
}
_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "A repeat with the same key and credentials changes nothing and gets the first answer.",
    "schema": {"type": "string", "minLength": 1, "maxLength": KEY_LENGTH},
}


class _Schemas:
    """All types are described together, because only then does msgspec tell apart two classes of one name."""

    def __init__(self, annotations: list[Any]) -> None:
        self._of_models: dict[str, Schema] = {}
        self._annotations = annotations
        self._schemas, components = msgspec.json.schema_components(
            annotations, schema_hook=self._custom, ref_template=_COMPONENTS + "{name}"
        )
        self.components = self._of_models | components | {"bus.Problem": _PROBLEM}

    def _custom(self, cls: Any) -> Schema:
        if not is_model(cls):
            return {"description": cls.__name__}
        prefix = re.sub(r"[^\w.]", "_", f"{cls.__module__}.{cls.__name__}.", flags=re.ASCII)
        schema: Schema = cls.model_json_schema(by_alias=False, ref_template=_COMPONENTS + prefix + "{model}")
        self._of_models |= {prefix + name: inner for name, inner in schema.pop("$defs", {}).items()}
        return schema

    def of(self, *annotations: Any) -> Schema:
        schemas = [self._schemas[self._annotations.index(annotation)] for annotation in annotations]
        return schemas[0] if len(schemas) == 1 else {"anyOf": schemas}

    def resolved(self, annotation: Any) -> Schema:
        schema = self.of(annotation)
        return self.components[schema["$ref"].removeprefix(_COMPONENTS)] if "$ref" in schema else schema


def openapi(title: str, endpoints: list[Endpoint]) -> dict[str, Any]:
    annotations: list[Any] = []
    for endpoint in endpoints:
        annotations += [_in_url(value) for value in endpoint.values]
        annotations += [endpoint.plan.message_type or Any, *endpoint.responses.bodies, *endpoint.responses.created]
    schemas = _Schemas(annotations)
    paths: dict[str, dict[str, Any]] = {}
    for endpoint in endpoints:
        paths.setdefault(endpoint.template, {})[endpoint.method.lower()] = _operation(endpoint, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": title, "version": "1"},
        "paths": paths,
        "components": {"schemas": schemas.components},
    }


def _in_url(value: UrlValue) -> Any:
    """A URL has no null, and holds a wrapper's bare value."""
    parts = split(value.annotation)
    if is_record(parts.only):
        return next(iter(fields_of(parts.only).values()))
    return parts.only if parts.optional and parts.only else value.annotation


def _operation(endpoint: Endpoint, schemas: _Schemas) -> dict[str, Any]:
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
    words = re.findall(r"\w+", endpoint.template.replace("{", "by_"))
    operation: dict[str, Any] = {
        "operationId": "_".join([endpoint.method.lower(), *words]),
        "parameters": parameters if is_get else [*parameters, _IDEMPOTENCY_KEY],
        "responses": _responses(endpoint, schemas),
    }
    if endpoint.description:
        operation["description"] = endpoint.description
    if not is_get and endpoint.plan.message_type is not None:
        operation["requestBody"] = _body(endpoint, schemas)
    return operation


def _body(endpoint: Endpoint, schemas: _Schemas) -> dict[str, Any]:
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


def _responses(endpoint: Endpoint, schemas: _Schemas) -> dict[str, Any]:
    responses: dict[str, Any] = {}
    for status, description, kinds in (
        ("200", "The response", endpoint.responses.bodies),
        ("201", "Created", endpoint.responses.created),
    ):
        if kinds:
            content = {"application/json": {"schema": schemas.of(*kinds)}}
            responses[status] = {"description": description, "content": content}
    if "201" in responses:
        responses["201"]["headers"] = {"Location": {"required": True, "schema": _TEXT}}
    if endpoint.method != "GET":
        responses["204"] = {"description": "Handled, with nothing to say"}
    problem = {PROBLEM_TYPE: {"schema": {"$ref": _COMPONENTS + "bus.Problem"}}}
    responses["4XX"] = {"description": "Refused", "content": problem}
    responses["5XX"] = {"description": "Failed or unavailable", "content": problem}
    return responses
