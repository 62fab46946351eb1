"""The JSON Schema of a pydantic model as the codec uses it. Import this only once a model has been seen."""

from enum import Flag
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from bus.codec.strict import camel_name

Schema = dict[str, Any]


def model_schema(cls: Any, template: str, *, written: bool, camel_case: bool) -> Schema:
    schema: Schema = cls.model_json_schema(
        by_alias=False,
        ref_template=template,
        mode="serialization" if written else "validation",
        schema_generator=_InCamelCase if camel_case else _AsDeclared,
    )
    return schema


class _AsDeclared(GenerateJsonSchema):
    """The codec dumps with `round_trip=True`, which leaves out computed fields and keeps a `Json` field as text."""

    def model_fields_schema(self, schema: Any) -> Schema:
        return self._record(super().model_fields_schema(schema | {"computed_fields": []}))

    def dataclass_args_schema(self, schema: Any) -> Schema:
        return self._record(super().dataclass_args_schema(schema | {"computed_fields": []}))

    def json_schema(self, schema: Any) -> Schema:
        if self.mode == "validation":
            return super().json_schema(schema)
        return {"type": "string", "contentMediaType": "application/json"}

    def enum_schema(self, schema: Any) -> Schema:
        return {"type": "integer"} if issubclass(schema["cls"], Flag) else super().enum_schema(schema)

    def datetime_schema(self, schema: Any) -> Schema:
        return _zoned(schema, super().datetime_schema(schema))

    def time_schema(self, schema: Any) -> Schema:
        return _zoned(schema, super().time_schema(schema))

    def _record(self, described: Schema) -> Schema:
        return described


class _InCamelCase(_AsDeclared):
    def _record(self, described: Schema) -> Schema:
        described["properties"] = {camel_name(key): value for key, value in described["properties"].items()}
        if "required" in described:
            described["required"] = [camel_name(key) for key in described["required"]]
        return described


def _zoned(schema: Any, described: Schema) -> Schema:
    """The formats date-time and time demand an offset, which a naive value lacks."""
    if schema.get("tz_constraint") in (None, "naive"):
        described.pop("format", None)
    return described
