"""The rejections' page, and the download of one's body."""

from typing import Any

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from bus.console.inputs import database_of, whole_number
from bus.console.rendering import page
from bus.features.rejections.queries import RejectionFilter, body_of, list_rejections, summary
from bus.worker.worker import Worker

PAGE = 50
_FILTERS = ("message_type", "handler", "status", "queue", "stream_id", "message_id", "unanswered")


async def listing(request: Request) -> Response:
    worker: Worker = request.app.state.worker
    database, service, query = database_of(worker), worker.node.config.service.name, request.query_params
    before = whole_number(query.get("before"), "before")
    filters: dict[str, Any] = {name: query[name] for name in _FILTERS if query.get(name)}
    status = whole_number(query.get("status"), "status")
    fields: dict[str, Any] = {**filters, "status": status, "unanswered": "unanswered" in filters}
    found = await list_rejections(database, service, RejectionFilter(**fields), before=before, limit=PAGE + 1)
    return page(
        request,
        "rejections",
        rejections=found[:PAGE],
        older=found[PAGE - 1].id if len(found) > PAGE else None,
        before=before,
        summary=await summary(database, service),
        filters=filters,
    )


async def body(request: Request) -> Response:
    """The original bytes, as a download whatever content type the sender claimed."""
    worker: Worker = request.app.state.worker
    id = whole_number(request.path_params["id"], "id") or 0
    if (found := await body_of(database_of(worker), worker.node.config.service.name, id)) is None:
        raise HTTPException(404, f"There is no rejection {id}, or its body was too large to keep.")
    headers = {"Content-Disposition": f'attachment; filename="rejection-{id}.bin"'}
    return Response(found, media_type="application/octet-stream", headers=headers)
