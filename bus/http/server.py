"""Running uvicorn inside the current event loop, beside the worker."""

import asyncio
import errno
import math
import os
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import uvicorn
from starlette.types import ASGIApp

from bus.config.checks import is_loopback
from bus.config.settings import Http
from bus.errors import ConfigurationException
from bus.http.app import EndpointApp
from bus.http.browsers import only_for_local_names
from bus.runtime.client import Bus
from bus.telemetry.logs import log


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are for whoever owns the process."""
        yield


@asynccontextmanager
async def serving(
    app: ASGIApp, host: str, port: int, *, drain_timeout: float = 5.0, section: str = "http"
) -> AsyncIterator[int]:
    """Gives the bound port. On the way out, requests in progress get `drain_timeout` seconds to finish."""
    config = uvicorn.Config(
        app,
        interface="asgi3",
        lifespan="off",
        ws="none",
        log_config=None,  # Its warnings then reach the root logger, which `bus run` formats like its own lines.
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=math.ceil(drain_timeout),
    )
    server = _Server(config)
    with _listen(host, port, section) as listener:
        bound: int = listener.getsockname()[1]
        running = asyncio.create_task(server.serve([listener]))
        try:
            while not server.started:
                if (await asyncio.wait([running], timeout=0.005))[0]:
                    running.result()
            yield bound
        finally:
            server.should_exit = True
            await running


@asynccontextmanager
async def serving_endpoints(bus: Bus) -> AsyncIterator[int]:
    """Serve the endpoints of an open Bus where `[http]` says. Gives the bound port."""
    config = bus._application.config
    settings = config.http or Http()
    app: ASGIApp = EndpointApp(bus)
    if is_loopback(settings.host):
        app = only_for_local_names(app, settings.allowed_hosts)
    elif bus._application.caller is None:
        log.warning("The HTTP endpoints have no authentication, and are not on loopback", host=settings.host)
    async with serving(app, settings.host, settings.port, drain_timeout=config.service.drain_timeout) as port:
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        log.info("Serving HTTP", url=f"http://{host}:{port}")
        yield port


def check_address(settings: Http) -> None:
    """The endpoints are served last, and a worker that cannot serve them should fail before it takes any message."""
    _listen(settings.host, settings.port, "http").close()


def _listen(host: str, port: int, section: str) -> socket.socket:
    """Bound here, because uvicorn answers a taken port by ending the process."""
    listener = None
    try:
        addresses = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
        family, kind, protocol, _, address = min(addresses, key=lambda each: each[0] != socket.AF_INET)
        # With the protocol named, or asyncio would leave Nagle's algorithm on and each answer would wait 40 ms.
        listener = socket.socket(family, kind, protocol)
        if os.name == "posix":
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen(2048)
    except (OSError, UnicodeError) as error:
        if listener is not None:
            listener.close()
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise ConfigurationException(
                f"Port {port} on {host} is in use. Stop what holds it, or set another `port` under [{section}] or in "
                f"BUS_{section.upper()}_PORT; 0 takes any free one."
            ) from None
        raise ConfigurationException(
            f"Cannot listen on {host}, port {port}: {error}. Under [{section}], set `host` to an address of this "
            "machine and `port` to one above 1023."
        ) from None
    return listener
