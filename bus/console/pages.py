"""The pages that only read: the overview, streams, what a message caused, and the handlers."""

from typing import Any

import msgspec
from starlette.requests import Request
from starlette.responses import Response

from bus.console.alerts import alerts
from bus.console.charts import chart
from bus.console.history import INTERVAL, History, read
from bus.console.inputs import database_of, whole_number
from bus.console.rendering import page
from bus.errors import UnavailableException
from bus.features.projections.declare import Projection
from bus.http.endpoints import plan_endpoints
from bus.model.aggregates import AggregateType
from bus.planning.application import Application
from bus.planning.description import describe_handler, describe_policies, describe_routes
from bus.postgres.tables.browsing import list_streams
from bus.postgres.tables.status import StreamPage, stream_page
from bus.postgres.tables.trace import trace
from bus.store.cache import StreamRef
from bus.text.tracebacks import describe
from bus.worker.worker import Worker

EVENTS_PER_PAGE = 100
STREAMS_PER_PAGE = 50


async def overview(request: Request) -> Response:
    worker: Worker = request.app.state.worker
    history: History = request.app.state.history
    reading = await read(worker)
    samples = history.samples
    times = [sample.at for sample in samples]
    return page(
        request,
        "overview",
        not_ready=worker.not_ready,
        reading=reading,
        alerts=list(alerts(reading)),
        rate=samples[-1].handled if samples else None,
        throughput=chart(times, {"handled": [s.handled for s in samples], "failed": [s.failed for s in samples]}),
        backlog=chart(times, {"queued": [s.queued for s in samples], "outbox": [s.outbox for s in samples]}),
        lag=chart(times, {"furthest behind": [s.lag for s in samples]}),
        node=str(worker.node.id),
        refresh=max(1, round(INTERVAL)),
    )


async def stream(request: Request) -> Response:
    worker: Worker = request.app.state.worker
    id, after = request.query_params.get("id", ""), whole_number(request.query_params.get("after"), "after") or 0
    found = await stream_page(database_of(worker), id, after=after, limit=EVENTS_PER_PAGE) if id else None
    if found is None:
        return await _streams(request, id)
    name = found.aggregate
    state: bytes | str = "This service has no aggregate for the stream, so it cannot build a state."
    if (aggregate := await _aggregate_of(worker, found)) is not None:
        name, state = aggregate.name, await _state(worker, aggregate, id)
    return page(request, "stream", id=id, stream=found, after=after, size=EVENTS_PER_PAGE, aggregate=name, state=state)


async def _streams(request: Request, missing_id: str) -> Response:
    prefix, after = missing_id or request.query_params.get("prefix", ""), request.query_params.get("after_id", "")
    database = database_of(request.app.state.worker)
    found = await list_streams(database, prefix=prefix, after=after, limit=STREAMS_PER_PAGE + 1)
    shown = found[:STREAMS_PER_PAGE]
    later = shown[-1].id if len(found) > len(shown) else None
    status = 404 if missing_id else 200
    return page(request, "streams", status, id=missing_id, prefix=prefix, streams=shown, after=after, later=later)


async def _aggregate_of(worker: Worker, found: StreamPage) -> AggregateType | None:
    catalog = worker.node.application.catalog
    if found.aggregate:
        return catalog.aggregate_named(found.aggregate)
    start = await stream_page(database_of(worker), found.id, limit=1)
    first = catalog.class_for(start.events[0].type) if start and start.events else None
    return None if first is None else catalog.started_by(first)


async def _state(worker: Worker, aggregate: AggregateType, id: str) -> bytes | str:
    """The state as JSON, or else the error as text, so that the page still shows the events if `apply` fails."""
    try:
        [latest], _ = await worker.node.store.aggregates.read([StreamRef(aggregate, id)])
        return msgspec.json.encode(latest.state, enc_hook=_attributes)
    except UnavailableException:
        raise
    except Exception as error:
        return f"The state cannot be built. {describe(error)}"


def _attributes(value: object) -> Any:
    """Encodes what msgspec cannot: an aggregate may be a plain class with any attributes."""
    return getattr(value, "__dict__", None) or repr(value)


async def message(request: Request) -> Response:
    id = request.query_params.get("id", "")
    root = await trace(database_of(request.app.state.worker), id) if id else None
    return page(request, "message", 404 if id and root is None else 200, id=id, root=root, size=EVENTS_PER_PAGE)


async def handlers(request: Request) -> Response:
    return page(request, "handlers", **request.app.state.described)


def describe_application(application: Application) -> dict[str, Any]:
    """Called once, since it reads the handlers' source, which a deployment may replace under a running worker."""
    endpoints = plan_endpoints(application) if application.config.http else []
    return {
        "handlers": [describe_handler(application, plan) for plan in application.plans],
        "endpoints": [describe_handler(application, endpoint.plan) for endpoint in endpoints],
        "projections": application.each(Projection),
        "routes": describe_routes(application),
        "policies": describe_policies(application),
        "warnings": application.warnings,
    }
