"""Code that a function reaches without naming a global: by an import in its body, or by a name that it computes."""

import dis
import hashlib
import sys
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from types import CodeType
from typing import NamedTuple

_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")


class Import(NamedTuple):
    module: str
    level: int
    members: tuple[str, ...]
    stored_as: list[str]


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of its inner functions and comprehensions."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)


def _instructions(code: CodeType) -> list[dis.Instruction]:
    return [i for each in codes_in(code) for i in dis.get_instructions(each) if i.opname != "EXTENDED_ARG"]


def _names(instruction: dis.Instruction) -> tuple[str, ...]:
    """Newer interpreters join two loads or stores into one instruction."""
    return instruction.argval if isinstance(instruction.argval, tuple) else (instruction.argval,)


def imports_in(code: CodeType) -> list[Import]:
    found: list[Import] = []
    instructions = _instructions(code)
    for index, instruction in enumerate(instructions):
        if instruction.opname == "IMPORT_NAME":
            level, members = (each.argval for each in instructions[index - 2 : index])
            stores = (_names(each)[0] for each in instructions[index:] if each.opname.startswith("STORE_"))
            stored_as = [name for _, name in zip(members or [""], stores, strict=False)]
            found.append(Import(instruction.argval, level, members or (), stored_as))
    return found


def passed_on(code: CodeType) -> set[str]:
    """The variables and attributes that are used whole, and not just to read one named attribute."""
    found: set[str] = set()
    for instruction, following in pairwise(_instructions(code)):
        is_load = "LOAD_" in instruction.opname and instruction.opname != "LOAD_CLOSURE"
        if is_load and instruction.opcode not in dis.hasconst:
            is_dotted = following.opname in _ATTRIBUTE_LOADS and following.argval != "__dict__"
            found.update(_names(instruction)[: -1 if is_dotted else None])
    return found


def globals_loaded(code: CodeType) -> set[str]:
    return {each.argval for each in _instructions(code) if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}


def catches(code: CodeType) -> bool:
    return any(each.opname == "PUSH_EXC_INFO" for each in dis.get_instructions(code))


def home_of(package: str) -> Path | None:
    """The file or folder of a top-level module, found without importing it."""
    if (module := sys.modules.get(package)) is not None:
        folders, file = getattr(module, "__path__", None), getattr(module, "__file__", None)
    elif package.isidentifier() and (spec := find_spec(package)):
        folders, file = spec.submodule_search_locations, spec.origin
    else:
        return None
    found = next(iter(folders or ()), file)
    return Path(found) if found else None


def sources_digest(packages: Iterable[str]) -> str:
    """Covers the source of these top-level modules and, unless they are installed, of those beside them."""
    homes = {home for package in packages if (home := home_of(package))}
    for folder in {home.parent for home in homes if "-packages" not in str(home)}:
        homes |= {*folder.glob("*.py"), *(init.parent for init in folder.glob("*/__init__.py"))}
    digest = hashlib.blake2b(digest_size=12)
    for home in sorted(homes, key=lambda home: (home.name, home)):
        for file in sorted(home.rglob("*.py")) if home.is_dir() else [home]:
            if file.is_file():
                digest.update(bytes(file.relative_to(home.parent)) + b"\0" + file.read_bytes() + b"\0")
    return digest.hexdigest()
