"""A request as the source of a plan's values: which come from the route, the query and the body."""

import inspect
from dataclasses import dataclass
from typing import Any

from msgspec import inspect as types
from starlette.requests import Request

from bus.codec.records import describe, fields_of
from bus.codec.shapes import Record, fold_name, shape_of
from bus.planning.binder import Supplier
from bus.planning.loads import marker_of
from bus.planning.plan import Load, Plan, Reader
from bus.planning.signatures import Parameter, Signature
from bus.planning.stream_ids import Source

REQUIRED = inspect.Parameter.empty
_TEXTUAL = (
    *(types.StrType, types.IntType, types.FloatType, types.BoolType, types.DecimalType, types.UUIDType),
    *(types.DateTimeType, types.DateType, types.TimeType, types.TimeDeltaType, types.EnumType, types.LiteralType),
    types.NoneType,
)


@dataclass(eq=False)
class UrlValue:
    """Something that the URL gives. It is also its own key in `Call.arguments`."""

    name: str
    """As the URL spells it."""
    in_route: bool
    annotation: Any = Any
    default: Any = REQUIRED
    field: str | None = None
    """The message's field that it fills."""

    def __post_init__(self) -> None:
        self.many = not self.in_route and _is_list(describe(self.annotation))


class RequestSource(Source):
    def __init__(self, message_type: type | None, signature: Signature, route: list[str], *, public: bool) -> None:
        super().__init__(message_type)
        self.lacks_caller = "its route is public, so there may be none. Remove public=True" if public else None
        shape = shape_of(message_type) if message_type else None
        self.shape = shape if isinstance(shape, Record) else Record()
        self._fields = fields_of(message_type) if message_type and shape is self.shape else {}
        self._values: dict[str, UrlValue] = {}
        """By member."""
        by_fold = {fold_name(name): name for name in (*(p.name for p in signature.parameters), *self._fields)}
        for name in route:
            self._add(by_fold.get(fold_name(name), name), UrlValue(name, True))
        declared = inspect.signature(signature.function).parameters
        for parameter in signature.parameters:
            annotation = str if parameter.annotation is None else parameter.annotation
            if marker_of(parameter) is not None:
                continue
            if (value := self._values.get(parameter.name)) is not None:
                value.annotation = annotation
                self._add(parameter.name, value)
            elif parameter.annotation is not None and fits_url(annotation):
                self._add(parameter.name, UrlValue(parameter.name, False, annotation, declared[parameter.name].default))

    def _add(self, member: str, value: UrlValue) -> None:
        self._values[member] = value
        if member in self._fields:
            value.field = member
        else:
            self.members[member] = value.annotation

    def reader(self, member: str) -> Reader:
        value = self._values.get(member)
        if value is None or value.field is not None:
            return super().reader(member)
        key: Any = value
        return lambda call: call.arguments and call.arguments[key]

    def suppliers(self, others: list[Supplier]) -> list[Supplier]:
        """A parameter that the route names gets the route's value, whatever else there is of its type."""
        route = Supplier(lambda p, _: self._argument(p) if (v := self._values.get(p.name)) and v.in_route else None)
        return [route, *super().suppliers(others), Supplier(lambda parameter, _: self._argument(parameter))]

    def supplies(self, parameter: Parameter) -> bool:
        return super().supplies(parameter) or self._argument(parameter) is not None

    def _argument(self, parameter: Parameter) -> Any:
        if parameter.parts.only is Request:
            return Request
        value = self._values.get(parameter.name)
        if value is None or marker_of(parameter) is not None:
            return None
        if value.annotation is Any:
            value.annotation = parameter.annotation or str
        return value

    def identify(self, load: Load, *, first_write: bool) -> Load:
        load = super().identify(load, first_write=first_write)
        # A route value that no parameter declares has the type of what it is used for.
        id_type = load.kind.key_type if load.by_key else load.kind.id_type
        for member, kind in ((load.member, id_type), (load.version_member, int)):
            if (value := self._values.get(member or "")) and value.annotation is Any and not value.field:
                value.annotation = kind or str
        return load

    def values_for(self, plan: Plan, *, all_fields: bool) -> tuple[list[UrlValue], list[str]]:
        """What the URL may give, and the mistakes in that.

        The query may fill any field if `all_fields`, and otherwise only an identity or a version.
        """
        members = [member for load in plan.by_id for member in (load.member, load.version_member) if member]
        taken = [key for step in plan.steps for each in (step, step.instance) if each for key in each.keys]
        identifying = [self._values[member] for member in members if member in self._values]
        # Say a step returns the signed-in user's id: the query must not then choose whose stream is loaded.
        mistakes = [
            f"takes `{value.name}` from a step or a service, but an aggregate would read it from the query. "
            "Rename the parameter, or load the aggregate through the Session."
            for value in identifying
            if value not in taken and not value.in_route and not value.field
        ]
        taken += identifying
        unused = [value for value in self._values.values() if value not in taken and not value.field]
        bare_id = self._values.get("id")
        if bare_id and bare_id.in_route and not bare_id.field and members and members[0] in self._fields:
            identities = {load.member for load in plan.by_id}
            if len(identities) == 1 and members[0] not in self._values:
                # Otherwise /orders/{id} could name one order while the body's order_id changed another.
                bare_id.field = members[0]
        values = [value for value in self._values.values() if value.field or value not in unused]
        filled = {value.field for value in values}
        for name, annotation in self._fields.items():
            if name not in filled and (all_fields or name in members) and fits_url(annotation):
                values.append(UrlValue(self.key_of(name), False, annotation, None, name))
        for value in values:
            if value.annotation is Any:
                value.annotation = self._fields.get(value.field or "", str)
        mistakes += [
            f"has {{{value.name}}} in its path, but nothing reads it. Name it after a parameter, "
            "a field of the message or the aggregate's id."
            for value in unused
            if value.in_route and not value.field
        ]
        return values, mistakes

    def member_of(self, value: UrlValue) -> str | None:
        return value.field or next((member for member, each in self._values.items() if each is value), None)

    def key_of(self, field: str) -> str:
        """A field's name in JSON."""
        return self.shape.field_for(field) or field


def fits_url(annotation: Any) -> bool:
    try:
        return _is_textual(describe(annotation))
    except NameError:  # A service, whose own annotations need not resolve.
        return False


def _is_textual(info: types.Type) -> bool:
    match info:
        case types.Metadata():
            return _is_textual(info.type)
        case types.UnionType():
            return all(map(_is_textual, info.types))
        case types.CollectionType():
            return not _is_list(info.item_type) and _is_textual(info.item_type)
        case types.StructType() | types.DataclassType():
            shape = shape_of(info.cls)
            return isinstance(shape, Record) and bool(shape.wraps) and isinstance(info.fields[0].type, _TEXTUAL)
    return isinstance(info, _TEXTUAL)


def _is_list(info: types.Type) -> bool:
    if isinstance(info, types.Metadata):
        return _is_list(info.type)
    if isinstance(info, types.UnionType):
        return any(map(_is_list, info.types))
    return isinstance(info, types.CollectionType)
