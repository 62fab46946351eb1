"""The sagas' pages: the running instances, one with its history, and ending one."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qsl, urlencode

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from bus.console.inputs import database_of, form_of, whole_number
from bus.console.rendering import link, page
from bus.errors import StreamLockedException
from bus.features.sagas.description import saga_names
from bus.features.sagas.queries import SagaFilter, WholeInstance, end_instance, list_instances, read_instance, summary
from bus.telemetry.logs import log
from bus.worker.worker import Worker

PAGE = 50


async def listing(request: Request) -> Response:
    worker: Worker = request.app.state.worker
    database, service, query = database_of(worker), worker.node.config.service.name, request.query_params
    after = whole_number(query.get("after"), "after")
    filters: dict[str, Any] = {name: query[name] for name in ("saga", "id", "stalled", "completed") if query.get(name)}
    fields: dict[str, Any] = filters | {name: name in filters for name in ("stalled", "completed")}
    found = await list_instances(database, service, SagaFilter(**fields), after=after, limit=PAGE + 1)
    return page(
        request,
        "sagas",
        instances=found[:PAGE],
        later=found[PAGE - 1].number if len(found) > PAGE else None,
        after=after,
        running=await summary(database, service, saga_names(worker.node.application)),
        filters=filters,
    )


async def instance(request: Request) -> Response:
    whole = await _read(request, request.query_params)
    return page(request, "saga", whole=whole, state=bytes(whole.state))


async def confirm(request: Request) -> Response:
    whole = await _read(request, request.query_params)
    # Encoded, because the page escapes control characters and a browser rewrites line breaks.
    named = urlencode({"saga": whole.instance.saga, "id": whole.instance.id, "instance": whole.instance.instance})
    return page(request, "end_saga", whole=whole, named=named)


async def end(request: Request) -> Response:
    worker: Worker = request.app.state.worker
    named = dict(parse_qsl((await form_of(request)).get("named", "")))
    found = (await _read(request, named)).instance
    try:
        is_ended = found.instance == named.get("instance") and await end_instance(
            database_of(worker), worker.node.config, found, "from the console"
        )
    except StreamLockedException as error:
        raise HTTPException(409, str(error)) from None
    if not is_ended:
        raise HTTPException(409, "The instance that you were shown has completed meanwhile. Nothing was changed.")
    client = request.client and request.client.host
    log.info("A saga was ended from the console", saga=found.saga, saga_id=found.id, client=client)
    return RedirectResponse(link("/sagas/instance", saga=found.saga, id=found.id), 303)


async def _read(request: Request, named: Mapping[str, str]) -> WholeInstance:
    database = database_of(request.app.state.worker)
    if (whole := await read_instance(database, named.get("saga", ""), named.get("id", ""))) is None:
        raise HTTPException(404, "There is no such saga. A completed one is kept for service.deduplication_window.")
    return whole
