"""What the user writes: `@saga`, and the two results that only a saga may return."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from datetime import datetime, timedelta
from typing import TypeVar

from bus.codec.annotations import split
from bus.codec.records import fields_of, is_record
from bus.errors import ConfigurationException, InvalidMessageException
from bus.model.declarations import note
from bus.model.documents import Documented
from bus.model.markers import Identity

T = TypeVar("T", bound=type)
ROLES = ("handle", "start", "late")
"""What the name of a saga's method may begin with. A message first tries the earliest of these that takes it."""


def saga(*, by: str) -> Callable[[T], T]:
    """Make a class a process with state. `by` is the member of each message that names the instance."""
    if not isinstance(by, str) or not by.isidentifier():
        raise ConfigurationException(f'@saga got by={by!r}. Give it the name of a member, as in @saga(by="order_id").')

    def decorate(cls: T) -> T:
        if not is_record(cls):
            raise ConfigurationException(
                f"@saga got {cls!r}, whose state cannot be stored. Make it a Struct, a dataclass or a model, "
                "and write @saga above @dataclass."
            )
        notes = {"saga": by, "feature": True, "entry_points": ROLES, "document": Documented(_id_field(cls, by))}
        for key, value in notes.items():
            note(key, value)(cls)
        return cls

    return decorate


def marked_in(members: dict[str, object]) -> list[str]:
    return [name for name, kind in members.items() if any(isinstance(m, Identity) for m in split(kind).markers)]


def _id_field(cls: type, by: str) -> str | None:
    try:
        fields = fields_of(cls)
    except NameError:  # It names a class that is defined further down, so markers cannot be read yet.
        fields = {name: None for parent in cls.__mro__ for name in vars(parent).get("__annotations__", ())}
    return next((name for name in (by, *marked_in(fields), "id") if name in fields), None)


@dataclass(frozen=True)
class Timeout:
    """A message to this instance alone, `delay` after the commit or `at` a time. Completion removes it."""

    message: object
    _: KW_ONLY
    delay: timedelta | None = None
    at: datetime | None = None

    def __post_init__(self) -> None:
        if (self.delay is None) == (self.at is None):
            raise InvalidMessageException("A Timeout needs one time. Give it either delay= or at=.")


@dataclass(frozen=True)
class Completed:
    """End this instance. What comes for it afterwards is late."""
