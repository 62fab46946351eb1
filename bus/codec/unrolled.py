"""A loop that copies many records of one class, with a line written out for each attribute.

It takes half the time of a loop over the attributes, and long lists of records are where a copy's time goes.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from keyword import iskeyword
from typing import Any

from msgspec import Struct

from bus.codec.anatomy import Anatomy
from bus.codec.frozen import ATOMS

_FIELDS_SET = "__pydantic_fields_set__"
_LOOP = """
def copy_all(records, copies, copy):
    made = []
    for old in records:
        if type(old) is cls and (key := id(old)) not in copies:
            try:
                {reads}
            except (KeyError, AttributeError):
                pass
            else:
                if {has_no_others}:
                    new = copies[key] = {blank}
                    {writes}
                    made.append(new)
                    continue
        made.append(copy(old, copies))
    return made
"""


@lru_cache(1024)
def unrolled(anatomy: Anatomy, keys: tuple[str, ...]) -> Callable[..., list[Any]]:
    """For records whose `__dict__` has these keys. Any other item, and any part that is no atom, goes to `copy`."""
    reads = ["attributes = old.__dict__"] if anatomy.has_dict else []
    writes = []
    for place, name in enumerate((*anatomy.slots, *keys)):
        part, is_slot = f"part{place}", place < len(anatomy.slots)
        is_word = name.isascii() and name.isidentifier() and not iskeyword(name)
        source = f"attributes[{name!r}]" if not is_slot else f"old.{name}" if is_word else f"getattr(old, {name!r})"
        reads.append(f"{part} = {source}")
        value = f"set({part})" if name == _FIELDS_SET else f"{part} if type({part}) in ATOMS else copy({part}, copies)"
        if is_slot and anatomy.is_struct:
            writes.append(f"if type({part}) not in ATOMS: assign(new, {name!r}, copy({part}, copies))")
        elif is_word and anatomy.assign is setattr and (is_slot or not _has_setter(anatomy.cls.__mro__, name)):
            writes.append(f"new.{name} = {value}")
        else:
            writes.append(f"assign(new, {name!r}, {value})" if is_slot else f"new.__dict__[{name!r}] = {value}")
    text = _LOOP.format(
        reads="; ".join(reads or ["pass"]),
        has_no_others=f"len(attributes) == {len(keys)}" if anatomy.has_dict else True,
        blank="make(old)" if anatomy.is_struct else "make(cls)",
        writes=("\n" + " " * 20).join(writes),
    )
    make = Struct.__copy__ if anatomy.is_struct else object.__new__  # type: ignore[attr-defined]
    names: dict[str, Any] = {"cls": anatomy.cls, "make": make, "assign": anatomy.assign, "ATOMS": ATOMS}
    exec(compile(text, f"<copier of {anatomy.cls.__name__}>", "exec"), names)
    loop: Callable[..., list[Any]] = names["copy_all"]
    return loop


def _has_setter(classes: Sequence[type], name: str) -> bool:
    """Whether an assignment would go to a property or the like."""
    kinds = [type(vars(each)[name]) for each in classes if name in vars(each)]
    return any(hasattr(kind, "__set__") or hasattr(kind, "__delete__") for kind in kinds)
