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
from bus.store.store import Store
from bus.telemetry.logs import log


@lru_cache(maxsize=4096)
def warn_once(step: Step, text: str) -> None:
    log.warning(text, place=location(step.function))


def refuse_replacement(step: Step, result: object, message: object) -> None:
    if type(result) is type(message) and result is not message:
        raise BusException(
            f"{step.name} returned another {type(result).__name__}, but a message cannot be replaced. "
            "Return the changed values in a class of their own, and take that in `handle`."
        )


def refuse_complaints(step: Step, plain: list[Any], arguments: list[Any]) -> None:
    """For the plain values of any step but `handle`. A complaint from `validate` must not let the handler run."""
    if any(value is True for value in plain) and not any(value is False for value in plain):
        return  # Such as `True, "fine"`.
    for value in plain:
        if not _is_complaint(value) or (is_record(type(value)) and any(value is each for each in arguments)):
            continue
        what = "False" if value is False else f"a {type(value).__name__}"
        if step.phase == "validate":
            raise BusException(
                f"{step.name} returned {what}, which stops nothing. Return ProblemDetails or HandlerContinuation.STOP."
            ) from (value if isinstance(value, BaseException) else None)
        if step.phase in AHEAD or is_record(type(value)) or isinstance(value, BaseException):
            warn_once(
                step,
                f"{step.name} returned {what}, which is dropped. To refuse the message, return ProblemDetails; "
                "to send or append a value, put it in OutgoingMessages or Events.",
            )
            return


def _is_complaint(value: object) -> bool:
    if isinstance(value, str | bytes | Mapping | Set):
        return len(value) > 0
    return value is False or isinstance(value, BaseException | type) or is_record(type(value))


def warn_of_unsent(step: Step, plain: list[Any], store: Store) -> None:
    """For the plain values beside a stop."""
    for cls in map(type, plain):
        if store.router.has_destination(cls) and not store.router.forwards(cls):
            text = f"{step.name} returned a {cls.__name__} beside a stop, which drops it. Put it in OutgoingMessages."
            warn_once(step, text)


def sent_late(step: Step, returned: Returned) -> list[Any]:
    """The messages of an `after_commit` or a `finally_`. It is too late for anything else."""
    dropped = [kind for kind, values in returned.by_type.items() if kind is not OutgoingMessages and any(values)]
    dropped += [type(value) for value in (returned.stop, returned.response) if value is not None]
    for cls in (*dropped, *filter(is_record, map(type, returned.plain))):
        warn_once(
            step, f"{step.name} returned a {cls.__name__}, which is dropped. It may return only OutgoingMessages."
        )
    return returned.outgoing
