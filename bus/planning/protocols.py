"""Whether a class fits a Protocol. As in `isinstance`, only the names of the members count."""

import dis
import inspect
from typing import Any, Generic, Protocol, get_origin

from bus.codec.annotations import is_subclass


def is_protocol(kind: Any) -> bool:
    return bool(getattr(get_origin(kind) or kind, "_is_protocol", False))


def fits(candidate: Any, kind: Any) -> bool:
    """`issubclass`, which itself refuses a Protocol that has fields or is not runtime_checkable."""
    if not is_protocol(kind):
        return is_subclass(candidate, kind)
    cls, protocol = get_origin(candidate) or candidate, get_origin(kind) or kind
    if not isinstance(cls, type):
        return False
    if protocol in cls.__mro__ or is_subclass(cls, protocol):
        return True
    wanted = _required_by(protocol)
    return bool(wanted) and wanted <= _members_of(cls)


def _required_by(protocol: type) -> set[str]:
    names: set[str] = set()
    for cls in protocol.__mro__:
        if cls not in (Protocol, Generic, object):
            names.update(inspect.get_annotations(cls))
            names.update(name for name, member in vars(cls).items() if _is_written(name, member))
    return names


def _is_written(name: str, member: object) -> bool:
    """Whether the Protocol's author wrote it, rather than `typing` or `abc`."""
    if not name.startswith("_"):
        return True
    return inspect.isfunction(member) and name != "__init__" and member.__name__ == name


def _members_of(cls: type) -> set[str]:
    names = set(dir(cls))
    for parent in cls.__mro__:
        names.update(inspect.get_annotations(parent))
        for name in ("__init__", "__post_init__"):
            if inspect.isfunction(constructor := vars(parent).get(name)):
                instructions = dis.get_instructions(inspect.unwrap(constructor))
                names.update(each.argval for each in instructions if each.opname == "STORE_ATTR")
    return names
