"""The small fields of a large message, read without decoding the rest."""

import dataclasses
from contextlib import suppress
from types import MemberDescriptorType
from typing import Any

import msgspec
from msgspec import Raw, Struct

from bus.codec.generics import field_types
from bus.codec.lenient import convert, declared_charset, known_shape
from bus.codec.scalars import Refusal
from bus.codec.shapes import Record
from bus.codec.strict import attributes_by_key
from bus.errors import InvalidMessageException

_SMALL = 8192
_MOST_MEMBERS = 10_000
_members = msgspec.json.Decoder(dict[str, Raw]).decode


class Outline:
    """If the body is valid, each attribute equals the message's. One that is not certain raises AttributeError."""

    def __init__(self, cls: type = object, given: dict[str, Raw] | None = None) -> None:
        self.__cls, self.__given = cls, given or {}

    def __getattr__(self, name: str) -> Any:
        if name not in self.__given:
            raise AttributeError(name)
        return convert(field_types(self.__cls)[name], self.__given[name], name=name)


def outline(cls: type, body: bytes, content_type: str | None, content_encoding: str | None) -> Outline:
    # `__post_init__` and pydantic's validators may change any field, and need the whole message to do so.
    is_plain = (issubclass(cls, Struct) or dataclasses.is_dataclass(cls)) and not hasattr(cls, "__post_init__")
    with suppress(msgspec.DecodeError, UnicodeError, RecursionError, Refusal, InvalidMessageException):
        shape = known_shape(cls)
        if is_plain and isinstance(shape, Record) and not declared_charset(content_type, content_encoding):
            names = {key: name for key, name in attributes_by_key(cls).items() if _is_stored_as_given(cls, name)}
            if len(members := _members(body)) <= _MOST_MEMBERS:
                fields = {shape.field_for(key): raw for key, raw in members.items() if len(raw) <= _SMALL}
                return Outline(cls, {name: fields[key] for key, name in names.items() if key in fields})
    return Outline()


def _is_stored_as_given(cls: type, name: str) -> bool:
    holder = next((vars(each)[name] for each in cls.__mro__ if name in vars(each)), None)
    return isinstance(holder, MemberDescriptorType) or not hasattr(holder, "__set__")
