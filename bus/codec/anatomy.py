"""Where the instances of a class keep their attributes, and whether those can be assigned.

It goes by the class itself. An annotation says nothing of what a field holds at run time.
"""

import copyreg
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property, partialmethod, singledispatchmethod
from itertools import chain
from operator import attrgetter
from types import CodeType, FunctionType, MemberDescriptorType
from typing import Any

from msgspec import Struct
from msgspec.structs import astuple, force_setattr

from bus.codec.comparing import has_equality

_HOOKS = (
    *("__deepcopy__", "__reduce__", "__reduce_ex__", "__getstate__", "__setstate__"),
    *("__getnewargs__", "__getnewargs_ex__", "__getattr__", "__getattribute__"),
)
_LIBRARIES = ("dataclasses", "attr._make", "pydantic.main")
"""Their hooks copy every attribute, and do nothing else."""
_WAYS_TO_THAW = frozenset({"__setattr__", "__delattr__", "force_setattr", "__dict__", "vars"})
_MAY_FORCE = (
    *("__init__", "__post_init__", "__attrs_post_init__", "__setstate__"),
    *("__setattr__", "__delattr__", "__init_subclass__", "__class_getitem__"),
)
_HEAP_TYPE, _BUILT_IN = 1 << 9, 1 << 7 | 1 << 8


class Anatomy:
    def __init__(self, cls: Any) -> None:
        self.cls = cls
        self.is_struct = issubclass(cls, Struct)
        self.has_dict = bool(cls.__dictoffset__)
        self.slots: Sequence[str] = cls.__struct_fields__ if self.is_struct else list(_slots(cls))
        self.assign: Callable[[Any, str, Any], None] = (
            force_setattr
            if self.is_struct
            else setattr
            if cls.__setattr__ is object.__setattr__
            else object.__setattr__
        )
        self.is_frozen = _is_frozen(cls) and not any(map(_may_change, cls.__mro__[:-1]))

    def parts(self, records: Sequence[Any]) -> list[Any]:
        """All that they hold. It takes many at once, so that the loops run in C. AttributeError if a slot is empty."""
        dicts: Any = map(vars, records) if self.has_dict else ()
        found: list[Any] = list(chain.from_iterable(map(dict.values, dicts)))
        if self.is_struct:
            found += chain.from_iterable(map(astuple, records))
        else:
            for name in self.slots:
                found += map(attrgetter(name), records)
        return found


@cache
def anatomy_of(cls: Any) -> Anatomy | None:
    """None if the class has its own way to be copied, or may keep something that is no attribute."""
    if cls in copyreg.dispatch_table:
        return None
    if issubclass(cls, Struct):
        return None if isinstance(getattr(cls, "__deepcopy__", None), FunctionType) else Anatomy(cls)
    is_python = all(each.__flags__ & (_HEAP_TYPE | _BUILT_IN) == _HEAP_TYPE for each in cls.__mro__[:-1])
    if not is_python or cls.__new__ is not object.__new__:
        return None
    for name in _HOOKS:
        hook = getattr(cls, name, None)
        if hook is not getattr(object, name, None) and getattr(hook, "__module__", None) not in _LIBRARIES:
            return None
    is_hidden = any(getattr(cls, name, None) is not slot for name, slot in _slots(cls).items())
    return None if is_hidden else Anatomy(cls)


def is_plain_named_tuple(cls: type) -> bool:
    is_named = issubclass(cls, tuple) and hasattr(cls, "_make")
    return is_named and not cls.__dictoffset__ and not hasattr(cls, "__deepcopy__")


def _slots(cls: type) -> dict[str, MemberDescriptorType]:
    members = (member for each in reversed(cls.__mro__) for member in vars(each).items())
    return {name: member for name, member in members if isinstance(member, MemberDescriptorType)}


def _is_frozen(cls: Any) -> bool:
    """No pydantic model is: even a frozen one takes any attribute whose name starts with an underscore.

    One that is equal only to itself does not count either, since `deepcopy` may copy it where it is a key.
    """
    if issubclass(cls, Struct):
        return bool(cls.__struct_config__.frozen and cls.__struct_config__.eq and not cls.__dictoffset__)
    # Not inherited: a frozen dataclass lets its plain subclasses have further attributes.
    is_frozen = getattr(vars(cls).get("__dataclass_params__"), "frozen", False)
    return (is_frozen or getattr(cls.__setattr__, "__name__", "") == "_frozen_setattrs") and has_equality(cls)


def _may_change(cls: type) -> bool:
    """Whether a frozen class gets round that: by a cache, by force, or as an aggregate, whose version the bus sets."""
    for name, member in vars(cls).items():
        if isinstance(member, cached_property) or name == "apply" or name.startswith("apply_"):
            return True
    return _assigns_by_force(cls)


@cache
def forces_changes(cls: type) -> bool:
    """Whether a method assigns by force. An aggregate's may do that to the frozen items that it holds."""
    return any(_assigns_by_force(each) for each in cls.__mro__[:-1] if each.__module__ not in _LIBRARIES)


def _assigns_by_force(cls: type) -> bool:
    members = [member for name, member in vars(cls).items() if name not in _MAY_FORCE]
    return any(map(_thaws, _code_of(members)))


def _code_of(members: list[Any]) -> Iterator[CodeType]:
    """Also of the functions that decorators have wrapped."""
    seen = set()
    for each in members:
        if id(each) in seen:
            continue
        seen.add(id(each))
        if isinstance(each, FunctionType):
            yield each.__code__
            for cell in each.__closure__ or ():
                with suppress(ValueError):  # The cell is empty.
                    members.append(cell.cell_contents)
        elif isinstance(each, property):
            members += (each.fget, each.fset)
        elif isinstance(each, singledispatchmethod):
            members += each.dispatcher.registry.values()
        elif isinstance(each, partialmethod):
            members.append(each.func)
        elif isinstance(each, staticmethod | classmethod):
            members.append(each.__func__)


def _thaws(code: CodeType) -> bool:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return not _WAYS_TO_THAW.isdisjoint(code.co_names) or any(map(_thaws, inner))
