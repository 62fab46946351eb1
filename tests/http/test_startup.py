"""Finding endpoints, and serving them on a port."""

import asyncio
import signal
import subprocess
import sys

import httpx
import pytest

from bus import ConfigurationException
from bus.http import get
from bus.http.endpoints import plan_endpoints
from bus.http.server import serving, serving_endpoints

MISTAKES = """
    from typing import Annotated
    from msgspec import Struct
    from bus import ReadAggregate, UpdatedAggregate, WriteAggregate
    from bus.http import empty_response, get, post
    from handlers.orders.order import ItemReady, Order, OrderReady

    class Deep(Struct):
        lines: dict[str, int]

    class Opaque:
        pass

    @get("/a/{order_id}")
    def writes(order: Annotated[Order, WriteAggregate()]) -> None: ...
    @get("/b/{order_id}/{shop}")
    def unread(order: Annotated[Order, ReadAggregate()]) -> Order: ...
    @get("/c")
    def no_id(order: Annotated[Order, ReadAggregate()]) -> Order: ...
    @get("/d")
    def deep(query: Deep) -> int: ...
    @get("/e/{one}")
    def first(one: int) -> int: ...
    @get("/e/{other}")
    def second(other: int) -> int: ...
    @get("/f/{x:colour}")
    def convertor(x: str) -> int: ...
    @get("/g")
    def opaque() -> Opaque: ...
    @post("/h/{order_id}")
    def unapplied(order: Annotated[Order, WriteAggregate()]) -> OrderReady: ...
    @post("/i")
    def two() -> tuple[int, str]: ...
    class Mine:
        def before(self) -> str: ...
        @get("/mine")
        def read(self, order_id: str, order: Annotated[Order, ReadAggregate()]) -> Order: ...
    @post("/j/{order_id}")
    @empty_response
    def both(order: Annotated[Order, WriteAggregate()]) -> tuple[ItemReady, UpdatedAggregate]: ...
"""


def test_all_mistakes_are_listed_together(service):
    with pytest.raises(ConfigurationException) as raised:
        plan_endpoints(service(source=MISTAKES).client()._application)

    expected = {
        "writes": "must not write",
        "unread": "{shop}",
        "no_id": "has no id",
        "deep": "`lines`",
        "second": "and so does",
        "convertor": "colour",
        "opaque": "cannot be sent",
        "unapplied": "@empty_response",
        "two": "either could be the response",
        "Mine.read": "from the query",
        "both": "Remove one",
    }
    found = {mistake.split()[1]: mistake for mistake in raised.value.mistakes}
    assert found.keys() == expected.keys()
    assert all(expected[name] in mistake and ".py:" in mistake for name, mistake in found.items())


def test_an_endpoint_that_takes_no_message_is_no_handler(service):
    source = """
        from typing import Annotated
        from bus import ReadAggregate
        from bus.http import get
        from handlers.orders.order import Order

        class OrderHandler:
            @get("/orders/{id}")
            def handle(self, order: Annotated[Order, ReadAggregate()]) -> Order: ...
            @get("/load")
            def load_average(self) -> float: ...
    """
    application = service(source=source).client()._application
    assert application.plans == []
    assert [(each.path, list(each.plan.ahead)) for each in plan_endpoints(application)] == [
        ("/load", []),
        ("/orders/{id}", []),
    ]


def test_a_decorator_without_its_path_is_refused():
    with pytest.raises(ConfigurationException, match='@get\\("/orders"\\)'):
        get(lambda: None)


def test_the_decorators_load_no_web_framework():
    code = "import sys, bus.http; print({'starlette', 'uvicorn'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


async def test_the_example_is_served_on_loopback_to_local_names_only(service):
    made = service(["handlers"], http={"port": 0, "allowed_hosts": ["shop.example"]})
    async with (
        made.client() as bus,
        serving_endpoints(bus) as port,
        httpx.AsyncClient(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as web,
    ):
        order = {"order_id": "o-1", "customer": "c-1", "items": ["tea", "cup"]}
        assert (await web.post("/orders", json=order)).status_code == 204
        assert (await web.post("/orders/o-1/ready", json={"item": "tea"})).status_code == 204
        assert (await web.get("/orders/o-1")).json()["waiting_for"] == ["cup"]
        for host, status in {"rebound.example": 403, "shop.example:443": 200, "[::1]:1": 200, "localhost": 200}.items():
            assert (await web.get("/orders/o-1", headers={"host": host})).status_code == status


async def test_serving_leaves_signals_alone_refuses_a_taken_port_and_drains():
    began, leaving = asyncio.Event(), asyncio.Event()

    async def slow(scope, receive, send):
        began.set()
        await leaving.wait()
        await asyncio.sleep(0.4)  # Longer than uvicorn takes to notice that it should stop.
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": b"finished"})
        finished.append(True)

    finished, before = [], signal.getsignal(signal.SIGTERM)
    async with httpx.AsyncClient(trust_env=False, timeout=60) as web:
        async with serving(slow, "127.0.0.1", 0) as port:
            assert signal.getsignal(signal.SIGTERM) is before
            with pytest.raises(ConfigurationException, match=f"Port {port} .* in use.*another `port`"):
                async with serving(slow, "127.0.0.1", port):
                    pass
            request = asyncio.create_task(web.get(f"http://127.0.0.1:{port}"))
            await began.wait()
            leaving.set()
        assert finished and (await request).text == "finished"
    async with serving(slow, "127.0.0.1", port) as again:
        assert again == port
