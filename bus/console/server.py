"""The ops address: health and metrics for machines, and the console, if it is on, for people."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from bus.config.settings import Ops
from bus.console.app import console_app
from bus.console.history import History
from bus.http.server import serving
from bus.telemetry.logs import log
from bus.telemetry.prometheus import render
from bus.worker.worker import Worker


@asynccontextmanager
async def serving_ops(worker: Worker) -> AsyncIterator[str]:
    """Yields the URL. Enter it before the worker, so that probes are answered while that starts and drains."""
    settings = worker.node.config.ops or Ops()

    async def live(_: Request) -> Response:
        # Any answer shows that the event loop runs. Outages are not reported here: a restart would not fix them.
        return PlainTextResponse("alive\n")

    async def ready(_: Request) -> Response:
        reasons = worker.not_ready
        return PlainTextResponse("\n".join(reasons or ["ready"]) + "\n", 503 if reasons else 200)

    async def metrics(_: Request) -> Response:
        body, content_type = await asyncio.to_thread(render)
        return Response(body, headers={"Content-Type": content_type})

    # These routes skip the console's access checks: probes and scrapers have no token, and use any host name.
    app = Starlette(routes=[Route("/livez", live), Route("/readyz", ready), Route("/metrics", metrics)])
    async with AsyncExitStack() as exits:
        if settings.console:
            history = History(worker)
            app.mount("/", console_app(worker, settings, history))
            await history.loop.start()
            exits.push_async_callback(history.loop.stop)
        server = serving(app, settings.host, settings.port, drain_timeout=1, section="ops")
        port = await exits.enter_async_context(server)
        url = f"http://[{settings.host}]:{port}" if ":" in settings.host else f"http://{settings.host}:{port}"
        log.info("Serving health endpoints", url=url, console=settings.console)
        yield url
