"""Importing every module under `service.handlers`."""

import importlib
import os
import pkgutil
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from bus.config.settings import Config, Service
from bus.errors import ConfigurationException
from bus.text.tracebacks import describe


def scan(config: Config, mistakes: list[str]) -> list[ModuleType]:
    if str(config.folder) not in sys.path:
        sys.path.insert(0, str(config.folder))
    importlib.invalidate_caches()
    modules: dict[str, ModuleType] = {}
    for name in config.service.handlers:
        for module in _walk(name, config, mistakes):
            modules.setdefault(module.__name__, module)
    return list(modules.values())


def _walk(name: str, config: Config, mistakes: list[str]) -> Iterator[ModuleType]:
    try:
        module = importlib.import_module(name)
    except Exception as error:
        if not (isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}.")):
            mistakes += _import_failure(name, error)
        # A program that only sends has no handlers, and need not say so.
        elif config.listen or config.service.handlers != Service().handlers:
            mistakes.append(
                f"service.handlers names {name!r}, but {config.folder} has no such module or package. "
                "Create it, or correct the name."
            )
        return
    _check_origin(module, config.folder, mistakes)
    yield module
    folders = list(getattr(module, "__path__", ()))
    children = {child.name for child in pkgutil.iter_modules(folders)}
    # pkgutil overlooks a folder with no __init__.py, although Python imports it.
    children |= {p.name for folder in folders for p in Path(folder).glob("*") if _holds_modules(p)}
    for child in sorted(children - {"__main__"}):
        yield from _walk(f"{name}.{child}", config, mistakes)


def _holds_modules(path: Path) -> bool:
    return path.name.isidentifier() and path.is_dir() and any(path.rglob("*.py"))


def _import_failure(name: str, error: Exception) -> list[str]:
    frames = traceback.extract_tb(error.__traceback__)
    inside = str(Path(__file__).parents[1])
    users = [f for f in frames if not f.filename.startswith((inside, "<")) and "importlib" not in f.filename]
    where = f"{users[-1].filename}:{users[-1].lineno}: " if users else ""
    if isinstance(error, SyntaxError):
        where = f"{error.filename}:{error.lineno}: "
    where = where.removeprefix(os.getcwd() + os.sep)
    if isinstance(error, ConfigurationException):
        return [where + mistake for mistake in error.mistakes]
    return [f"{where}{name} cannot be imported: {describe(error)}"]


def _check_origin(module: ModuleType, folder: Path, mistakes: list[str]) -> None:
    """Python imports a name once, so another folder's package of the same name would be used unnoticed."""
    ours = folder.joinpath(*module.__name__.split("."))
    found = getattr(module, "__file__", None)
    is_here = (ours / "__init__.py").exists() or ours.with_suffix(".py").exists()
    if found and is_here and not Path(found).resolve().is_relative_to(ours.resolve().parent):
        mistakes.append(
            f"{module.__name__!r} is already imported from {found}, so the one in {folder} cannot be. "
            "Give one of the two packages another name."
        )
