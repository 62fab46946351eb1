"""JSON Schemas (draft 2020-12) of what the codec writes and reads."""

import re
from collections.abc import Callable, Iterable, Iterator
from enum import Flag
from typing import Any, get_origin

import msgspec
from msgspec import inspect

from bus.codec.records import RECORDS, is_model
from bus.codec.strict import attributes_by_key, camel_name

Schema = dict[str, Any]

COMPONENTS = "#/components/schemas/"
_HOLD_SCHEMAS = ("items", "prefixItems", "additionalProperties", "propertyNames", "contains", "contentSchema")
_COMBINE_SCHEMAS = ("anyOf", "oneOf", "allOf", "not", "if", "then", "else")


class Schemas:
    """All types are described together, because only then does msgspec tell apart two classes of one name.

    A pydantic model may write another form than it reads. If it goes both ways, its schema then allows either.
    """

    def __init__(self, *, read: Iterable[Any] = (), written: Iterable[Any] = (), camel_case: bool = False) -> None:
        read, written = list(read), list(written)
        self._camel_case = camel_case
        self._prefix = "camelCase." * camel_case
        self._read, self._written = _classes_in(read), _classes_in(written)
        self._models: dict[type, Schema] = {}
        self._scopes: set[str] = set()
        self._as_read: dict[type, Schema] = {}
        self._of_models: dict[str, Schema] = {}
        classes = list(dict.fromkeys([*self._read, *self._written]))
        self._annotations = [*read, *written, *classes]
        schemas, named = msgspec.json.schema_components(
            self._annotations, schema_hook=self._custom, ref_template=COMPONENTS + self._prefix + "{name}"
        )
        self._schemas = [changed(schema, self._corrected) for schema in schemas]
        components = self._of_models | {self._prefix + name: schema for name, schema in named.items()}
        self.components = {name: changed(schema, self._corrected) for name, schema in components.items()}
        for cls in classes:
            if "$ref" in self.of(cls) and not is_model(cls):
                self._correct_class(get_origin(cls) or cls, self.resolved(cls))

    def of(self, *annotations: Any) -> Schema:
        schemas = [self._schemas[self._annotations.index(annotation)] for annotation in annotations]
        return schemas[0] if len(schemas) == 1 else {"anyOf": schemas}

    def resolved(self, annotation: Any) -> Schema:
        """With the fields in sight, as they are read."""
        schema: Schema = changed(self._as_read.get(annotation), self._corrected) or self.of(annotation)
        return self.components[schema["$ref"].removeprefix(COMPONENTS)] if "$ref" in schema else schema

    def _correct_class(self, cls: type, schema: Schema) -> None:
        if issubclass(cls, Flag):  # Its members can be combined.
            del schema["enum"]
            schema["type"] = "integer"
        if self._camel_case and "properties" in schema:
            # Not every key: those of a TypedDict stay, and so does a Struct's tag.
            names = {key: camel_name(key) for key in attributes_by_key(cls)}
            schema["properties"] = {names.get(key, key): value for key, value in schema["properties"].items()}
            schema["required"] = [names.get(key, key) for key in schema["required"]]

    def _corrected(self, schema: Schema) -> Schema:
        if schema.get("format") == "duration":  # That format allows neither a sign nor a fraction of a second.
            del schema["format"]
            schema["pattern"] = "^[+-]?P"
        if self._camel_case and schema.get("default") and isinstance(schema["default"], dict | list | tuple):
            del schema["default"]  # It has the names as declared.
        return schema

    def _custom(self, cls: Any) -> Schema:
        if not is_model(cls):
            return {"description": cls.__name__}
        if cls not in self._models:
            self._models[cls] = self._model(cls)
        return self._models[cls]

    def _model(self, cls: type) -> Schema:
        from bus.codec.model_schema import model_schema

        scope = self._prefix + re.sub(r"[^\w.]", "_", f"{cls.__module__}.{cls.__name__}.", flags=re.ASCII)
        while scope in self._scopes:
            scope += "_."
        self._scopes.add(scope)

        def described(scope: str, *, written: bool) -> Schema:
            return model_schema(cls, COMPONENTS + scope + "{model}", written=written, camel_case=self._camel_case)

        def kept(scope: str, *, written: bool) -> Schema:
            schema = described(scope, written=written)
            self._of_models |= {scope + name: inner for name, inner in schema.pop("$defs", {}).items()}
            return schema

        if cls not in self._read:
            return kept(scope, written=True)
        self._as_read[cls] = kept(scope, written=False)
        if cls not in self._written or described(scope, written=True) == described(scope, written=False):
            return self._as_read[cls]
        return {"anyOf": [self._as_read[cls], kept(scope + "written.", written=True)]}


def changed(schema: Any, change: Callable[[Schema], Schema]) -> Any:
    """A copy, with `change` applied to every schema in it, and to nothing else: a field may be called "items"."""
    if isinstance(schema, list):
        return [changed(each, change) for each in schema]
    if not isinstance(schema, dict):
        return schema
    copy = dict(schema)
    for key, value in schema.items():
        if key in _HOLD_SCHEMAS or key in _COMBINE_SCHEMAS:
            copy[key] = changed(value, change)
        elif key in ("properties", "patternProperties"):
            copy[key] = {name: changed(inner, change) for name, inner in value.items()}
    return change(copy)


def _classes_in(annotations: list[Any]) -> list[Any]:
    """The records, enums and pydantic models in these types, at any depth but inside a model."""
    found: dict[Any, None] = {}
    waiting = list(inspect.multi_type_info(annotations))
    for info in waiting:
        if isinstance(info, (*RECORDS, inspect.EnumType, inspect.CustomType)):
            if info.cls in found:
                continue
            found[info.cls] = None
        waiting += _inside(info)
    return list(found)


def _inside(info: msgspec.Struct) -> Iterator[inspect.Type]:
    for value in msgspec.structs.astuple(info):
        for each in value if isinstance(value, tuple) else (value,):
            if isinstance(each, inspect.Type | inspect.Field):
                yield each.type if isinstance(each, inspect.Field) else each
