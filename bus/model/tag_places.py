"""An event's type as a graph of the places that hold a value, so that its tags are found wherever they are."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from decimal import Decimal
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

from msgspec import UnsetType

from bus.codec.annotations import is_subclass, location, name_of
from bus.codec.generics import field_types, has_fields, is_named_tuple, is_typed_dict, unwrapped
from bus.codec.records import is_record
from bus.errors import ConfigurationException
from bus.model.markers import Tag

_NEVER_IDS = (bool, float, bytes, bytearray, Decimal, date, time, timedelta, Mapping)


class Hop(NamedTuple):
    """From a value to some of those inside it. A `member` step stays on the value, as one member of a union."""

    kind: Literal["field", "entry", "position", "items", "keys", "values", "member"]
    name: Any = None

    def __str__(self) -> str:
        forms = {"field": ".{}", "entry": "[{!r}]", "position": "[{}]", "items": "[*]", "member": "<{}>"}
        return forms.get(self.kind, f".{self.kind}()").format(self.name)


@dataclass(eq=False)
class Place:
    classes: tuple[type, ...] = (object,)
    """What a value here is an instance of."""
    tags: tuple[Tag, ...] = ()
    inside: list[tuple[Hop, "Place"]] = field(default_factory=list)
    """In a recursive type, some of these lead back to an outer place."""

    def follow(self, step: Hop, target: "Place", value: Any) -> Iterable[Any]:
        kind = step.kind
        if kind == "member":
            return (value,) if target in self._members_for(value) else ()
        if not issubclass(type(value), self.classes):
            return ()
        if kind == "field":
            return (getattr(value, step.name, None),)
        if kind == "entry":
            return (value.get(step.name),)
        found: Iterable[Any] = (
            value[step.name : step.name + 1] if kind == "position" else value.values() if kind == "values" else value
        )
        return found

    def _members_for(self, value: Any) -> list["Place"]:
        """If the value's class does not tell the members apart, it may be any of them: better a tag too many."""
        members = [place for _, place in self.inside]
        exact = [place for place in members if type(value) in place.classes]
        return exact or [place for place in members if isinstance(value, place.classes)] or members

    def routes(self, before: tuple["Place", ...] = ()) -> Iterator[tuple[tuple[Hop, ...], "Place", bool]]:
        """Each place from here on with the steps to it, and whether those steps have closed a circle."""
        yield (), self, self in before
        if self not in before:
            for step, place in self.inside:
                for steps, end, circles in place.routes((*before, self)):
                    yield (step, *steps), end, circles


def places_of(cls: type) -> Place:
    """Raises ConfigurationException for a tag that could never be stored."""
    return _TypeReader(cls).place(cls, (), cls.__name__)


def _may_be_id(place: Place) -> bool:
    """Whether any of the values that a tag on this place stands for could be stored as one."""
    found = [place]
    for each in found:
        if not each.tags:
            found += [inner for _, inner in each.inside if inner not in found]
        elif not all(issubclass(cls, _NEVER_IDS) or has_fields(cls) for cls in each.classes):
            return True
    return False


class _TypeReader:
    def __init__(self, cls: type) -> None:
        self._cls = cls
        self._open: list[tuple[Any, tuple[Tag, ...], Place]] = []

    def place(self, annotation: Any, tags: tuple[Tag, ...], path: str) -> Place:
        """`tags` are those written around the annotation. They belong to the single values inside it."""
        if get_origin(annotation) is Annotated:
            return self._annotated(annotation, tags, path)
        for outer, outer_tags, place in self._open:
            if outer == annotation and outer_tags == tags:
                return place
        place = Place()
        self._open.append((annotation, tags, place))
        if (inner := unwrapped(annotation)) is not annotation:
            self._union(place, [inner], tags, path)
        elif get_origin(annotation) in (Union, UnionType):
            self._union(place, get_args(annotation), tags, path)
        elif has_fields(get_origin(annotation) or annotation):
            self._record(place, annotation, tags, path)
        else:
            self._other(place, annotation, tags, path)
        self._open.pop()
        return place

    def _annotated(self, annotation: Any, tags: tuple[Tag, ...], path: str) -> Place:
        inner, *markers = get_args(annotation)
        if any(marker is Tag for marker in markers):
            raise self._mistake(path, 'is marked with the class Tag. Give it a name, as in Tag("course").')
        own = [marker for marker in markers if isinstance(marker, Tag)]
        place = self.place(inner, tuple(dict.fromkeys([*tags, *own])), path)
        if own and not any(place is outer for _, _, outer in self._open) and not _may_be_id(place):
            raise self._mistake(
                path,
                f"has the tag {own[0].name!r} on a {name_of(inner)}. Put it on a UUID, str or int, a one-field "
                "wrapper or a list of those; in a dictionary or a record, on the keys, the values or a field.",
            )
        return place

    def _union(self, place: Place, members: Iterable[Any], tags: tuple[Tag, ...], path: str) -> None:
        members = [member for member in members if member not in (NoneType, UnsetType)]
        places = [self.place(member, tags, path) for member in members]
        place.classes = tuple(cls for each in places for cls in each.classes)
        names = ["|".join(cls.__name__ for cls in each.classes) if len(places) > 1 else "" for each in places]
        place.inside = [(Hop("member", name), each) for name, each in zip(names, places, strict=True)]

    def _record(self, place: Place, annotation: Any, tags: tuple[Tag, ...], path: str) -> None:
        cls, fields = get_origin(annotation) or annotation, field_types(annotation)
        place.classes = (dict if is_typed_dict(cls) else cls,)
        if not is_named_tuple(cls) and not (is_record(cls) and len(fields) == 1):
            place.tags, tags = tags, ()
        for name, hint in fields.items():
            step = Hop("entry" if is_typed_dict(cls) else "field", name)
            place.inside.append((step, self.place(hint, tags, f"{path}.{name}")))

    def _other(self, place: Place, annotation: Any, tags: tuple[Tag, ...], path: str) -> None:
        cls, arguments = get_origin(annotation) or annotation, get_args(annotation)
        if cls is Literal:
            place.classes, arguments = tuple({type(value): None for value in arguments}), ()
        elif isinstance(cls, type) and cls is not Any and not getattr(cls, "_is_protocol", False):
            place.classes = (cls,)
        steps: list[Hop] = []
        if is_subclass(cls, Mapping):
            place.classes, place.tags, tags = (Mapping,), tags, ()
            steps = [Hop("keys"), Hop("values")]
        elif cls is tuple and arguments and ... not in arguments:
            steps = [Hop("position", index) for index in range(len(arguments))]
        elif arguments and is_subclass(cls, Collection):
            steps = [Hop("items")]
        else:
            place.tags = tags
            for argument in arguments:
                if any(end.tags for _, end, _ in self.place(argument, (), path).routes()):
                    raise self._mistake(path, f"has a tag in a {name_of(cls)}, where it cannot be read. Use a list.")
        place.inside = [(step, self.place(hint, tags, path)) for step, hint in zip(steps, arguments, strict=False)]

    def _mistake(self, path: str, text: str) -> ConfigurationException:
        return ConfigurationException(f"{location(self._cls)} cannot be tagged: {path} {text}")
