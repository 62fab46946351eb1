"""An httpx client that calls a service's endpoints in this process."""

from collections.abc import Awaitable, Callable

from bus.errors import ConfigurationException
from bus.http.app import EndpointApp
from bus.runtime.client import Bus
from bus.testing.isolation import checked_caller

try:
    import httpx
except ImportError:
    raise ConfigurationException("The test client needs httpx. Install durable-bus with its `testing` extra.") from None


def client_of(
    bus: Bus, caller: object, on_failure: Callable[[Exception], None], settle: Callable[[], Awaitable[None]]
) -> httpx.AsyncClient:
    """It holds no connection, so it needs no closing."""
    app = EndpointApp(bus, acting_as=checked_caller(bus._application, caller))
    app.on_failure = on_failure
    hooks = {"response": [lambda _: settle()]}
    return httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://localhost", event_hooks=hooks)
