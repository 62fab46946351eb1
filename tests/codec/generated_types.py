"""Random event types, each written as a module, with a value and what must become of that value.

The expected tags and faults are noted while the source is written, so they owe nothing to the code under test.
"""

import sys
from dataclasses import dataclass, field
from itertools import count

from hypothesis import strategies as st

HEADER = """
import attrs, pydantic
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import *
from decimal import Decimal
from enum import Enum
from typing import Annotated, Any, Generic, NamedTuple, NewType, Optional, TypeVar
from typing_extensions import NotRequired, TypeAliasType, TypedDict
from uuid import UUID, uuid4
from msgspec import Struct
from bus import Tag

T = TypeVar("T")
Mood = Enum("Mood", ["calm", "cross"])

@dataclass
class Stray:
    n: int = 0
"""
SCALARS = {
    "int": ["0", "-7", "2**70"],
    "str": ["''", "'null'", "'é\\u2028\"'"],
    "float": ["0.1", "-1e300"],
    "bool": ["True", "False"],
    "Decimal": ["Decimal('1.10')"],
    "UUID": ["UUID(int=5)"],
    "datetime": ["datetime(2025, 1, 31, 9, 30, 0, 1)", "datetime(2025, 1, 31, tzinfo=UTC)"],
    "timedelta": ["timedelta(days=-1, microseconds=1)"],
    "Mood": ["Mood.calm", "Mood.cross"],
    "Any": ["None", "{'k': [1, 'a']}"],
}


@dataclass
class Case:
    name: str = ""
    source: str = ""
    value: str = ""
    tags: set[str] = field(default_factory=set)
    faulty: set[str] = field(default_factory=set)
    """The fields that cannot come back as they are. No two fields in a case have one name."""


class Writer:
    """Each kind of type is a method. It gives an annotation, and a function that writes a value for a field."""

    def __init__(self, draw, prefix, faults):
        self.draw, self.prefix, self.faults = draw, prefix, faults
        self.case, self.numbers = Case(), count()

    def pick(self, *options):
        return self.draw(st.sampled_from(options))

    def name(self, stem):
        return f"{stem}{self.prefix}n{next(self.numbers)}x"

    def some(self):
        return range(self.pick(1, 2, 0))

    def spoils(self):
        return self.faults and self.pick(False, False, True)

    def any_type(self, depth, in_model):
        if depth == 0:
            return self.pick(self.tagged, self.scalar)()
        kinds = [*[self.wrapped] * 3, self.record, self.record, self.dictionary, self.pair, self.either, self.keyed]
        return self.pick(*kinds)(self.pick(depth - 1, 0), in_model)

    def scalar(self):
        annotation = self.pick(*SCALARS)

        def value(field):
            if annotation == "Any" and self.spoils():
                self.case.faulty.add(field)
                return "Stray()"
            return self.pick(*SCALARS[annotation])

        return annotation, value

    def tagged(self, kind=None):
        tag, kind = self.pick("a", "b"), kind or self.pick("str", "int", "UUID")

        def value(_field):
            n = next(self.numbers)
            text = {"str": f"s{n}", "int": str(n), "UUID": f"00000000-0000-0000-0000-{n:012}"}[kind]
            self.case.tags.add(f"{tag}:{text}")
            return f"{kind}({text!r})"

        return f"Annotated[{kind}, Tag({tag!r})]", value

    def wrapped(self, depth, in_model):
        aliases = ["alias"] if in_model or sys.version_info >= (3, 12) else []
        form = self.pick("list[{}]", *aliases, "tuple[{}, ...]", "Sequence[{}]", "Optional[{}]", "frozenset[{}]", "new")
        inner, item = self.tagged() if form in ("frozenset[{}]", "new") else self.any_type(depth, in_model)
        if form == "Optional[{}]":
            return form.format(inner), lambda field: item(field) if self.some() else "None"
        if form == "new":
            self.case.source += f"{(name := self.name('New'))} = NewType({name!r}, {inner})\n"
            return name, item
        if form == "alias":
            name = self.name("Many")
            self.case.source += f"{name} = TypeAliasType({name!r}, list[T], type_params=(T,))\n"
            form = name + "[{}]"
        build = form.partition("[")[0] if form.startswith(("tuple", "frozenset")) else "list"
        return form.format(inner), lambda field: f"{build}([{', '.join(item(field) for _ in self.some())}])"

    def dictionary(self, depth, in_model):
        keys, key = self.tagged() if self.pick(False, True) else ("str", lambda _: repr(self.name("k")))
        values, value = self.any_type(depth, in_model)
        return (
            f"{self.pick('dict', 'Mapping')}[{keys}, {values}]",
            lambda field: "{" + ", ".join(f"{key(field)}: {value(field)}" for _ in self.some()) + "}",
        )

    def pair(self, depth, in_model):
        (first, one), (second, other) = self.any_type(depth, in_model), self.any_type(0, in_model)
        return f"tuple[{first}, {second}]", lambda field: f"({one(field)}, {other(field)})"

    def either(self, depth, in_model):
        if in_model or self.pick(False, True):
            members = [self.tagged("str"), self.pick(("int", lambda _: "3"), self.tagged("int"))]
        else:
            members = []
            for _ in range(2):
                name, (inner, value) = self.name("Member"), self.any_type(depth, False)
                self.case.source += f"class {name}(Struct, tag=True):\n    shared: {inner}\n"
                members.append((name, lambda field, name=name, value=value: f"{name}({value('shared')})"))
        return " | ".join(name for name, _ in members), lambda field: members[self.pick(0, 1)][1](field)

    def keyed(self, depth, in_model):
        name, own, base = self.name("Keyed"), self.name("f"), self.pick("NamedTuple", "TypedDict")
        inner, value = self.any_type(depth, in_model)
        inner = f"NotRequired[{inner}]" if base == "TypedDict" and self.pick(False, True) else inner
        self.case.source += f"class {name}({base}):\n    {own}: {inner}\n"
        return name, lambda field: f"{name}({own}={value(field)})"

    def record(self, depth, in_model, *, is_event=False):
        families = ["pydantic", "dataclass", *["Struct"] * (not in_model), *["attrs"] * (not in_model and not is_event)]
        family, name = self.pick(*families), self.name("Record")
        in_model = in_model or family == "pydantic"
        fields = {self.name("f"): self.any_type(depth, in_model) for _ in range(self.pick(1, 2))}
        lines = [f"{field}: {annotation}" for field, (annotation, _) in fields.items()]
        first, (first_type, _) = next(iter(fields.items()))
        bases = {"Struct": ["Struct"], "pydantic": ["pydantic.BaseModel"]}.get(family, [])
        annotation = name
        shape = self.pick("plain", "inherited", "generic parent", "recursive", *["generic"] * (not is_event))
        if shape == "generic":
            lines[0], bases, annotation = f"{first}: T", [*bases, "Generic[T]"], f"{name}[{first_type}]"
        elif shape == "inherited":
            bases = [self.define(family, self.name("Parent"), bases, [lines.pop(0)])]
        elif shape == "generic parent" and (family == "pydantic" or not in_model):
            parent = self.define(family, self.name("Parent"), [*bases, "Generic[T]"], [f"{first}: T"])
            bases, lines = [f"{parent}[{first_type}]"], lines[1:]
        elif shape == "recursive":
            lines.append(f"children: list['{name}']")
        hooked, hook = self.name("f"), self.pick(None, "abs({})", *["{} * 100", "uuid4().int"] * self.faults)
        if hook:
            lines += [f"{hooked}: int", *self.hook(family, hooked, hook)]
        self.define(family, name, bases, lines)
        exact = annotation if family == "pydantic" else name
        child = self.define(family, self.name("Child"), [exact], [])

        def value(field, levels=2):
            given = [f"{own}={write(own)}" for own, (_, write) in fields.items()]
            if shape == "recursive":
                children = [value("children", levels - 1) for _ in range(self.pick(1, 0) if levels else 0)]
                given.append(f"children=[{', '.join(children)}]")
            if hook:
                given.append(f"{hooked}=-5")
                self.case.faulty |= {hooked} if hook != "abs({})" else set()
            if field and self.spoils():
                self.case.faulty.add(field)
                return f"{child}({', '.join(given)})"
            return f"{exact}({', '.join(given)})"

        return annotation, value

    def hook(self, family, field, change):
        if family == "pydantic":
            head = [f"@pydantic.field_validator({field!r})", "@classmethod"]
            return [*head, f"def check(cls, value): return {change.format('value')}"]
        method = "__attrs_post_init__" if family == "attrs" else "__post_init__"
        return [f"def {method}(self): self.{field} = {change.format(f'self.{field}')}"]

    def define(self, family, name, bases, lines):
        decorator = {"dataclass": "@dataclass\n", "attrs": "@attrs.define\n"}.get(family, "")
        body = "".join(f"    {line}\n" for line in lines or ["pass"])
        self.case.source += f"{decorator}class {name}({', '.join(bases)}):\n{body}"
        return name


@st.composite
def cases(draw, prefix="", faults=True):
    writer = Writer(draw, prefix, faults and draw(st.booleans()))
    writer.case.name, value = writer.record(draw(st.sampled_from([2, 3, 1])), False, is_event=True)
    writer.case.value = value(None)
    return writer.case
