"""Reading the @recurring classes at start-up, and collecting their mistakes."""

from datetime import UTC, datetime
from typing import Any, get_args

from bus.codec.annotations import location, name_of
from bus.codec.lenient import decode_body
from bus.codec.records import encoding_problem, fields_of, is_record
from bus.errors import ConfigurationException
from bus.features.recurring.declare import Missed, Recurring
from bus.features.recurring.timetable import timetable_of
from bus.model.declarations import names_of, noted
from bus.planning.application import Application
from bus.planning.plan import one_at_a_time
from bus.text.tracebacks import describe


def find_recurring(application: Application, members: list[Any], mistakes: list[str]) -> None:
    by_name: dict[str, type] = {}
    for cls in dict.fromkeys([*members, *application.handlers]):
        if not noted(cls, "recurring") or noted(cls, "ignore") or _is_anothers(cls, application):
            continue
        try:
            application.declared.append(_read(cls, application))
        except ConfigurationException as error:
            mistakes += [f"{location(cls)} cannot recur. {mistake}" for mistake in error.mistakes]
            continue
        for name in names_of(cls):
            if (other := by_name.setdefault(name, cls)) is not cls:
                mistakes.append(
                    f"Two recurring messages have the name {name!r}: {location(other)} and {location(cls)}. "
                    'Rename one, or give it @named("...").'
                )
        plans = application.handlers.get(cls, [])
        for place, plan in enumerate(plans):
            if plan.around is None:  # A saga's plans refer to each other, so they are made with their lane.
                plans[place] = application.plans[application.plans.index(plan)] = one_at_a_time(plan)


def _is_anothers(cls: type, application: Application) -> bool:
    """Whether it only came along with an import, as from a module of contracts that services share."""
    is_scanned = any(f"{cls.__module__}.".startswith(f"{name}.") for name in application.config.service.handlers)
    return not is_scanned and not application.router.has_destination(cls)


def _read(cls: type, application: Application) -> Recurring:
    schedule, zone, missed = noted(cls, "recurring")
    if not is_record(cls):
        raise ConfigurationException("Put @recurring on a message: a msgspec.Struct or a dataclass.")
    if missed not in get_args(Missed):
        raise ConfigurationException(f'`missed` is {missed!r}. Give "skip", "latest" or "all".')
    found = Recurring(cls, timetable_of(schedule, zone), missed)
    if problem := encoding_problem(cls):
        raise ConfigurationException(problem)
    due = found.timetable.after(datetime.now(UTC))
    try:
        sample: Any = decode_body(cls, application.router.body_of(found.message(due)), max_depth=100)
    except Exception as error:
        raise ConfigurationException(
            f"A tick cannot be made ({describe(error)}). Give every field a default, apart from `due_at: datetime`."
        ) from None
    if "due_at" in (fields := fields_of(cls)) and sample.due_at != due:
        raise ConfigurationException(f"Its due_at is a {name_of(fields['due_at'])}. Make it `due_at: datetime`.")
    if not application.router.has_destination(cls):
        raise ConfigurationException("Its ticks would have nowhere to go. Add a handler for it, or a [[route]].")
    return found
