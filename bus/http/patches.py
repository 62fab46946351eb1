"""Whether the body of a PATCH can tell a member that was left out from one that is null."""

import dataclasses
from typing import Any

import msgspec
from msgspec import UNSET, Struct, UnsetType

from bus.codec.annotations import split
from bus.codec.records import fields_of, is_model
from bus.http.parameters import UrlValue
from bus.planning.application import Application
from bus.planning.plan import Plan
from bus.planning.signatures import Signature


def review_patch(plan: Plan, signature: Signature, values: list[UrlValue], application: Application) -> list[str]:
    """Gives the mistakes, and notes the warnings."""
    if (cls := plan.message_type) is None:
        return []
    fields, warning = fields_of(cls), None
    if is_model(cls):
        if any(each.handle.function == signature.function for each in application.plans):
            warning = (
                f"serves PATCH, but a {cls.__name__} that is sent or invoked is written with all its fields, so "
                "`model_fields_set` then has them all. Use a Struct with UNSET, or rename the function."
            )
    elif blurred := [name for name in _with_defaults(cls) if name not in {value.field for value in values}]:
        warning = (
            f"serves PATCH, but cannot tell whether `{blurred[0]}` was left out or sent with its default. "
            f"Write `{blurred[0]}: ... | UnsetType = UNSET`, with both names from msgspec."
        )
    if warning:
        application.warnings.append(signature.mistake(warning))
    if UnsetType in split(fields.get("version")).types and any(load.write for load in plan.streams):
        return [
            signature.mistake("has a `version` that may be UNSET, and is never checked. Write `int | None = None`.")
        ]
    return []


def _with_defaults(cls: Any) -> list[str]:
    if issubclass(cls, Struct):
        return [
            field.name for field in msgspec.structs.fields(cls) if not field.required and field.default is not UNSET
        ]
    absent = (UNSET, dataclasses.MISSING)
    fields = dataclasses.fields(cls)
    return [f.name for f in fields if f.default_factory is not dataclasses.MISSING or f.default not in absent]
