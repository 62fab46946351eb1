"""The page of paused handlers and queues, with its forms to pause and resume."""

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from bus.console.inputs import database_of, form_of
from bus.console.rendering import page
from bus.features.pauses import queries
from bus.features.pauses.names import Target, pausable
from bus.telemetry.logs import log
from bus.worker.worker import Worker


async def listing(request: Request) -> Response:
    worker: Worker = request.app.state.worker
    found = await queries.standings(database_of(worker), worker.node.config.service.name)
    stopped = {Target(each.kind, each.name) for each in found if each.paused_for is not None and not each.error}
    others = [each for each in pausable(worker.node.application) if each not in stopped]
    return page(request, "pauses", standings=found, others=others)


async def act(request: Request) -> Response:
    worker: Worker = request.app.state.worker
    database, service, form = database_of(worker), worker.node.config.service.name, await form_of(request)
    action = request.url.path.rpartition("/")[2]
    paused = [Target(each.kind, each.name) for each in (await queries.look(database, service))[0]]
    known = pausable(worker.node.application) if action == "pause" else paused
    if (target := next((each for each in known if " ".join(each) == form.get("target")), None)) is None:
        raise HTTPException(404, f"There is no such handler or queue to {action}.")
    await (queries.pause if action == "pause" else queries.resume)(database, service, *target)
    client = request.client and request.client.host
    log.info(f"{action.title()}d from the console", kind=target.kind, name=target.name, client=client)
    return RedirectResponse("/pauses", 303)
