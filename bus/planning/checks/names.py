"""Functions that look like steps or handlers, and would never run."""

import inspect
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial, partialmethod, singledispatchmethod
from types import ModuleType
from typing import Any

from bus.codec.annotations import location, names_in
from bus.codec.records import is_record
from bus.errors import ConfigurationException
from bus.model.declarations import noted
from bus.model.events import event_types
from bus.model.options import Options
from bus.planning.application import Application
from bus.planning.conventions import (
    PHASES,
    DeclaredEndpoint,
    Home,
    asked_in,
    functions_of,
    is_builtin,
    is_entry_point,
    is_handle_name,
    is_handler_home,
    phase_of,
    signature_in,
    steps_of,
)
from bus.planning.plan import Plan
from bus.planning.signatures import Signature, takes_record
from bus.text.spelling import nearest

_STEP_NAMES = (*PHASES, "handle")
_NO_STEP = "If it is no step, mark it @ignore."


def check_names(homes: list[Home], serving: Collection[Home], application: Application, mistakes: list[str]) -> None:
    """`serving` are the homes that have a handler or an endpoint, and the middleware."""
    for middleware in application.options._middleware:
        if not steps_of(middleware.cls):
            mistakes.append(f"{location(middleware.cls)} is middleware with no steps. Add one of {PHASES}.")
    everywhere = dict.fromkeys([*homes, *serving, *application.catalog.aggregates])
    named = {name for home in everywhere for _, function in functions_of(home) for name in _names_in(function)}
    # A function that a class has taken as its step, as in `validate = staticmethod(validate)`, is in use too.
    named |= {inspect.unwrap(f).__name__ for home in serving for _, f in functions_of(home) if _is_borrowed(f, home)}
    found: list[str] = []
    for home in everywhere:
        names = _Names(home, home in serving, named, application)
        for name, function in functions_of(home):
            if is_entry_point(home, name, function) or name.startswith("__"):
                continue
            with suppress(ConfigurationException):
                signature = signature_in(home, name)
                if home in homes and (mistake := names.mistake(name, signature)):
                    mistakes.append(signature.mistake(mistake))
                elif warning := names.warning(name, signature):
                    found.append(signature.mistake(warning))
        found += names.overlooked()
    application.warnings += dict.fromkeys(found)


def _names_in(function: Any) -> set[str]:
    return names_in(inspect.unwrap(function).__code__)


def _is_borrowed(function: Any, home: Home) -> bool:
    return isinstance(home, type) and "." not in inspect.unwrap(function).__qualname__


def _words(name: str) -> list[str]:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower().strip("_").split("_")


class _Names:
    def __init__(self, home: Home, serves: bool, named_anywhere: set[str], application: Application) -> None:
        self._home = home
        self._serves = serves
        self._named_anywhere = named_anywhere
        self._application = application
        self._in_module = isinstance(home, ModuleType)
        self._known = application.context.messages | application.catalog.aggregates.keys()

    def _is_called(self, name: str) -> bool:
        """`upload` is no misspelt `load` if the code beside it calls it."""
        return any(name in _names_in(function) for other, function in functions_of(self._home) if other != name)

    def _takes(self, signature: Signature, kinds: Collection[Any]) -> bool:
        return any(kind in kinds for parameter in signature.parameters for kind in parameter.parts.types)

    def _has_suffix(self, name: str) -> bool:
        return self._in_module and name.startswith(tuple(f"{phase.rstrip('_')}_" for phase in PHASES))

    def mistake(self, name: str, signature: Signature) -> str | None:
        """A near miss that is plain enough to stop the service from starting."""
        if not is_handler_home(self._home) or name.startswith("_") or phase_of(name, self._home):
            return None
        if self._has_suffix(name) or self._is_called(name):
            return None
        meant = nearest(name.lower(), _STEP_NAMES, 0.8)
        if meant is None and not self._in_module:
            meant = nearest(name.lower().partition("_")[0], _STEP_NAMES, 0.8)
        is_like_one = self._takes(signature, self._known) or (meant == "handle" and takes_record(signature))
        if meant and (is_like_one or not self._in_module):
            return f"would never run. Did you mean `{meant}`? {_NO_STEP}"
        return None

    def warning(self, name: str, signature: Signature) -> str | None:
        is_unnamed = name not in self._named_anywhere
        if is_handle_name(name) and takes_record(signature):
            return "is not a handler. End the class's name with Handler, or mark it @handler; @ignore silences this."
        if self._home in self._application.catalog.aggregates:
            meant = nearest(_words(name)[0], ("apply", "create"), 0.8)
            takes_event = any(is_record(t) for p in signature.parameters[:1] for t, _ in event_types(p.annotation))
            if meant and name.partition("_")[0] != meant and takes_event and is_unnamed:
                return f"would never run. Did you mean `{meant}`? If it takes no event, mark it @ignore."
        if self._in_module and name != "configure" and self._takes(signature, [Options]) and is_unnamed:
            return "takes Options, but would never run. Name it `configure`, or mark it @ignore."
        if not self._serves:
            if self._in_module and phase_of(name, self._home) and self._takes(signature, self._known) and is_unnamed:
                return f"would never run: its module has no handler function. Move it beside its handler. {_NO_STEP}"
            return None
        if phase := phase_of(name, self._home):
            if phase == "after" and nearest("".join(_words(name)[1:2]), ["commit", "committed"], 0.8):
                return "is an `after` step, which runs before the commit. Name it `after_commit`, or change its suffix."
            return None
        return None if self._is_called(name) else self._near_miss(name, signature)

    def _near_miss(self, name: str, signature: Signature) -> str | None:
        words = _words(name)
        shared = [kind for kind in asked_in(self._home) if not is_builtin(kind)]
        is_like_one = self._takes(signature, [*self._known, *shared])
        if self._has_suffix(name) and (is_like_one or len(words) == 1):
            return "is not a step: in a module a step has no suffix. Rename it, or mark it @ignore."
        if (self._in_module or name.startswith("_")) and name in self._named_anywhere:
            return None
        meant = None if self._has_suffix(name) else nearest("_".join(words), PHASES, 0.8)
        if is_like_one or not self._in_module:
            meant = meant or nearest(words[0], PHASES, 0.8)
        if is_like_one and name not in self._named_anywhere:
            meant = meant or next(filter(None, (nearest(word, PHASES, 0.75) for word in words)), None)
        return meant and f"would never run. Did you mean `{meant}`? {_NO_STEP}"

    def overlooked(self) -> Iterator[str]:
        """What has the right name, but is not a function of this class or module."""
        home, seen = self._home, dict(functions_of(self._home))
        for name in dir(home):
            member = inspect.getattr_static(home, name, None)
            is_step = self._serves and phase_of(name, home)
            if name in seen or not (is_step or (is_handle_name(name) and is_handler_home(home))):
                continue
            if noted(member, "ignore") or self._is_called(name):
                continue
            if isinstance(member, partial | partialmethod | singledispatchmethod):
                fix = f"a {type(member).__name__} is neither a step nor a handler. Write a plain def for each message"
            elif is_step and inspect.isfunction(member):
                fix = "an imported function is not a step. Define one here that calls it, or use middleware"
            else:
                continue
            if not any(name in _names_in(f) for c in _classes_in(home) for _, f in functions_of(c)):
                place = f"{getattr(home, '__file__', home.__name__)}: " if self._in_module else f"{location(home)}."
                yield f"{place}{name} would never run: {fix}; if it is not meant to run, rename it."


def _classes_in(home: Home) -> list[type]:
    return [each for each in vars(home).values() if isinstance(each, type) and each.__module__ == home.__name__]


def check_steps_are_used(homes: Sequence[Home], application: Application, endpoints: Sequence[Plan] = ()) -> None:
    """A step that names a message which is not handled beside it is left out of every plan.

    Endpoints are planned later than handlers, so whatever may serve one waits for them.
    """
    waiting = [] if endpoints else [each.home for each in application.each(DeclaredEndpoint)]
    used = {location(step.function) for plan in (*application.plans, *endpoints) for step in plan.steps}
    middleware = [each.cls for each in application.options._middleware] if used and not waiting else []
    for home in dict.fromkeys([*homes, *middleware]):
        for _, name in steps_of(home) if home not in waiting else ():
            if name in vars(home) and (place := location(getattr(home, name))) not in used:
                text = f"{place} serves no handler, so it would never run. Check which message it takes. {_NO_STEP}"
                application.warnings += [text] if text not in application.warnings else []
