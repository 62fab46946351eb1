"""Values that a step returned and the bus has no use for. Its author had one in mind, so none goes in silence."""

from collections.abc import Mapping, Set
from functools import lru_cache
from typing import Any

from bus.codec.annotations import location
from bus.codec.records import is_record
from bus.errors import BusException
from bus.handling.apply_results import Returned
from bus.model.results import OutgoingMessages
from bus.planning.conventions import AHEAD
from bus.planning.plan import Step
from bus.planning.web_refusals import web_refusals
from bus.store.changes import Changes
from bus.store.store import Store
from bus.telemetry.logs import log
from bus.text.spelling import with_article

_CONTAINERS = (str, bytes, Mapping, Set)
"""An empty one says that nothing is wrong."""


@lru_cache(maxsize=4096)
def warn_once(step: Step, text: str) -> None:
    log.warning(text, place=location(step.function))


def refuse_replacement(step: Step, result: object, message: object) -> None:
    if type(result) is type(message) and result is not message:
        raise BusException(
            f"{step.name} returned another {type(result).__name__}, but a message cannot be replaced. "
            "Return the changed values in a class of their own, and take that in `handle`."
        )


def refuse_complaints(step: Step, result: object, plain: list[Any], values: Mapping[Any, Any]) -> None:
    """For the plain values of any step but `handle`. A complaint from `validate` must not let the handler run."""
    if any(value is True for value in plain) and not any(value is False for value in plain):
        return  # Such as `True, "fine"`.
    given = {id(values.get(key)) for key in step.keys}
    unused = [
        value
        for value in plain
        if (bool(value) if isinstance(value, _CONTAINERS) else value is False or id(value) not in given)
        or isinstance(value, BaseException)
    ]
    if step.phase == "validate":
        is_optional = any(output.optional for output in step.verdicts)
        for value in unused:
            if _is_complaint(value) or (is_record(type(value)) and (is_optional or _is_listed(value, result))):
                raise BusException(
                    f"{step.name} returned {_described(value, result)}, which stops nothing. "
                    "Return ProblemDetails or HandlerContinuation.STOP."
                ) from (value if isinstance(value, BaseException) else None)
    for value in unused:
        may_refuse = value is False or isinstance(value, (*_CONTAINERS, type, *web_refusals()))
        is_meant = is_record(type(value)) or isinstance(value, BaseException) or (may_refuse and step.phase in AHEAD)
        if is_meant or step.phase == "validate":
            warn_once(
                step,
                f"{step.name} returned {_described(value, result)}, which is dropped. To refuse the message, return "
                "ProblemDetails; to pass a value on, annotate the result and take it in a later step; "
                "to send or append it, put it in OutgoingMessages or Events.",
            )
            return


def _is_complaint(value: object) -> bool:
    if value is False or isinstance(value, str | bytes | Set | BaseException | type):
        return True

    def member(name: str) -> object:
        return value.get(name) if isinstance(value, Mapping) else getattr(value, name, None)

    return any(member(name) is False for name in ("ok", "valid", "is_valid", "success")) or any(
        found and not callable(found) for found in map(member, ("error", "errors"))
    )


def _is_listed(value: object, result: object) -> bool:
    if isinstance(result, tuple):
        return any(_is_listed(value, each) for each in result)
    return isinstance(result, list) and result is not value and any(each is value for each in result)


def _described(value: object, result: object) -> str:
    if isinstance(value, type):
        what = f"the class {value.__name__}"
    else:
        what = "False" if value is False else with_article(type(value).__name__)
    return f"a list with {what}" if _is_listed(value, result) else what


def warn_of_unsent(step: Step, plain: list[Any], store: Store) -> None:
    """For the plain values beside a stop."""
    for cls in map(type, plain):
        if store.router.has_destination(cls) and not store.router.forwards(cls):
            what = with_article(cls.__name__)
            warn_once(step, f"{step.name} returned {what} beside a stop, which drops it. Put it in OutgoingMessages.")


def warn_of_unsaved(step: Step, changes: Changes) -> None:
    for each in changes.documents.opened.values():
        if each.has_unsaved_edits:
            what = with_article(each.kind.cls.__name__)
            warn_once(step, f"{step.name} changed {what} and did not save it, so the change is dropped. Return Save.")


def sent_late(step: Step, returned: Returned) -> list[Any]:
    """The messages of an `after_commit` or a `finally_`. It is too late for anything else."""
    dropped = [kind for kind, values in returned.by_type.items() if kind is not OutgoingMessages and any(values)]
    dropped += [type(value) for value in (returned.stop, returned.response) if value is not None]
    for cls in (*dropped, *filter(is_record, map(type, returned.plain))):
        what = with_article(cls.__name__)
        warn_once(step, f"{step.name} returned {what}, which is dropped. It may return only OutgoingMessages.")
    return returned.outgoing
