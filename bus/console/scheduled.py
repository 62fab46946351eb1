"""The page of recurring and scheduled messages, and cancelling or running one."""

from datetime import UTC, datetime

from msgspec.structs import replace
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from bus.console.inputs import database_of, form_of, whole_number
from bus.console.rendering import link, page
from bus.features.recurring.queries import Schedule, ask_for_tick, cancel_tick, list_schedules
from bus.postgres.tables.scheduled_list import ScheduledFilter, cancel_scheduled, list_scheduled, run_scheduled
from bus.telemetry.logs import log
from bus.worker.worker import Worker

PAGE = 50
_FILTERS = ("message_type", "message_id", "retries")
_GONE = "That message is no longer scheduled. It may have come due, or been cancelled. Nothing was changed."


async def listing(request: Request) -> Response:
    worker: Worker = request.app.state.worker
    database, service, query = database_of(worker), worker.node.config.service.name, request.query_params
    filters = {name: query[name] for name in _FILTERS if query.get(name)}
    wanted = ScheduledFilter(
        message_type=filters.get("message_type"),
        message_id=filters.get("message_id"),
        retries="retries" in filters,
        not_of=tuple(worker.node.neighbours.services_with_workers() - {service}),
    )
    last = whole_number(query.get("after"), "after")
    after = None if last is None else (_time(query.get("due", "")), last)
    found = await list_scheduled(database, wanted, after=after, limit=PAGE + 1)
    return page(
        request,
        "scheduled",
        schedules=await list_schedules(database, service),
        messages=found[:PAGE],
        last=found[PAGE - 1] if len(found) > PAGE else None,
        after=after,
        filters=filters,
        done=query.get("done"),
    )


async def confirm(request: Request) -> Response:
    query, action = request.query_params, _action(request)
    if name := query.get("name"):
        return page(request, "confirm_scheduled", action=action, schedule=await _schedule(request, name), messages=[])
    found = await list_scheduled(database_of(request.app.state.worker), _one(query.get("id")), limit=PAGE)
    if not found:
        raise HTTPException(404, _GONE)
    return page(request, "confirm_scheduled", action=action, schedule=None, messages=found)


async def act(request: Request) -> Response:
    form, action, database = await form_of(request), _action(request), database_of(request.app.state.worker)
    if name := form.get("name"):
        schedule = await _schedule(request, name)
        # The form says what the question showed, so that sending it twice does not act twice.
        if action == "cancel":
            is_done = bool(await cancel_tick(database, replace(schedule, next_due=_time(form.get("due", "")))))
        elif is_done := form.get("last", "") == (schedule.last_message_id or "") and not schedule.is_asked_for:
            await ask_for_tick(database, schedule)
        if not is_done:
            raise HTTPException(409, "A tick has been sent or cancelled since you were asked. Nothing was changed.")
    elif not await (cancel_scheduled if action == "cancel" else run_scheduled)(database, _one(form.get("id"))):
        raise HTTPException(409, _GONE)
    chosen = {"name": name} if name else {"id": form["id"]}
    client = request.client and request.client.host
    log.info("Changed a scheduled message from the console", action=action, **chosen, client=client)
    return RedirectResponse(link("/scheduled", done=action), 303)


def _action(request: Request) -> str:
    return request.url.path.rpartition("/")[2]


def _one(id: str | None) -> ScheduledFilter:
    if (number := whole_number(id, "id")) is None:
        raise HTTPException(400, "The form names no message. Choose one in the list.")
    return ScheduledFilter(ids=(number,))


def _time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text).astimezone(UTC)
    except (ValueError, OverflowError):
        raise HTTPException(400, "“due” must be a time, such as 2030-01-31T09:00Z.") from None


async def _schedule(request: Request, name: str) -> Schedule:
    worker: Worker = request.app.state.worker
    for each in await list_schedules(database_of(worker), worker.node.config.service.name):
        if each.name == name:
            return each
    raise HTTPException(404, "This service has no recurring message of that name.")
