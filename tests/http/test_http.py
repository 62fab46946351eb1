"""Endpoints, through the ASGI application."""

import asyncio
from typing import Annotated
from uuid import uuid4

import asyncpg
import pytest
from msgspec import Struct
from msgspec.structs import replace
from starlette.requests import Request

from bus import ProblemDetails, Reply, StartStream, WriteAggregate
from bus.http import CreationResponse, asgi_app, get, post
from tests.support import tabs
from tests.support.fixtures import calling
from tests.support.proxy import TcpProxy
from tests.support.tabs import Charge, Charged, Opened, OpenTab, Tab
from tests.support.waiting import eventually

MODULES = [tabs.__name__, __name__]


@post("/broken/{tab_id}")
def broken(tab: Annotated[Tab, WriteAggregate()], encodable: bool = True) -> tuple[Charged, Reply]:
    if encodable:
        raise RuntimeError("the vault is at 10.0.0.7")
    return Charged(1), Reply(object())


class Named(CreationResponse, kw_only=True):
    name: str


@post("/named")
def named(name: str) -> tuple[Named, StartStream]:
    return Named(f"/named/{name}", name=name), StartStream(Counter, name, Counted())


class Counted(Struct):
    pass


class Counter(Struct):
    def apply(self, event: Counted):
        pass


class Search(Struct, rename="camel"):
    shelf: int
    page_size: int = 10
    tags: list[str] = []


class SearchHandler:
    def load(self) -> str:
        return "from a step"

    @get("/search/{shelf}/{rest:path}")
    def search(self, query: Search, rest: str, loaded: str) -> list[object]:
        return [query, rest, loaded]


@post("/held/{tab_id}")
async def held(tab: Annotated[Tab, WriteAggregate(exclusive=True)], connection: asyncpg.Connection) -> Charged:
    return Charged(1)


class Greet(Struct):
    pass


class GreetHandler:
    @post("/greet")
    def handle(self, command: Greet, request: Request | None = None) -> Reply:
        return Reply(request.state.user if request else "nobody")


@post("/odd-problem")
def odd_problem() -> ProblemDetails:
    return ProblemDetails(status=200, extensions={"status": "fine"})


@pytest.fixture
async def bus(service):
    async with service(MODULES, limits={"body_size": 2000}, postgres={"lock_timeout": 0.2}).client() as client:
        yield client


@pytest.fixture
async def tab(web):
    return (await web.post("/tabs", json={"table": "t1"})).headers["location"]


def problem(response, status):
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json"), (
        response.text
    )
    body = response.json()
    assert body["status"] == status and body["title"] and body["type"]
    return body.get("detail")


async def stored(db):
    return [row["type"] for row in await db.fetch("SELECT type FROM events ORDER BY version")]


async def test_each_kind_of_response(web, db):
    created = await web.post("/tabs", json={"table": "t1"})
    tab, id = created.headers["location"], created.json()["value"]
    assert (created.status_code, created.json()["url"], tab) == (201, tab, f"/tabs/{id}")
    assert (await web.get(f"/charges?tab_id={id}")).json() == []
    problem(await web.get(f"/largest/{id}"), 404)

    charged = await web.post(f"{tab}/charges", json={"amount": 5})
    assert charged.json() == {"table": "t1", "charges": [5], "id": id, "version": 2} == (await web.get(tab)).json()
    assert (await web.post(f"{tab}/tip-first", json={"amount": 1})).json() == {"total": 6}
    assert (await web.post(f"{tab}/tip-last", json={"amount": 2})).json() == {"total": 8}
    assert (await web.get(f"/charges?tabId={id}&above=1")).json() == [{"amount": 5}, {"amount": 2}]
    assert (await web.get(f"/largest/{id}")).json() == 5
    assert (await web.get("/tables/t1")).json() == {"total": 8}
    assert (await web.get("/tabs/menu")).json() == {"tea": 3}
    for empty in (await web.put(f"{tab}/notes/4?text=hi"), await web.post("/nothing"), await web.delete(tab)):
        assert (empty.status_code, empty.content) == (204, b"")

    assert await stored(db) == ["Opened", "Charged", "Charged", "Charged", "Noted", "Archived"]
    assert await db.fetchval("SELECT (SELECT count(*) FROM dead_letters) + (SELECT count(*) FROM queued)") == 0


async def test_a_location_is_escaped_and_a_subclass_adds_to_the_body(web):
    response = await web.post("/named", params={"name": "é\r\nSet-Cookie: a"})
    assert response.headers["location"] == "/named/%C3%A9%0D%0ASet-Cookie:%20a"
    assert response.json()["name"] == "é\r\nSet-Cookie: a"
    assert "empty" in problem(await web.post("/named?name="), 400)


async def test_a_message_is_built_from_the_route_and_the_query(web):
    response = await web.get("/search/3/a/b?page_size=5&tags=x&tags=y&unknown=1")
    assert response.json() == [{"shelf": 3, "pageSize": 5, "tags": ["x", "y"]}, "a/b", "from a step"]
    assert "pageSize" in problem(await web.get("/search/3/a?pageSize=many"), 400)
    assert "twice" in problem(await web.get("/search/3/a?pageSize=1&page_size=2"), 400)


async def test_the_route_and_the_body_must_agree(web, tab, db):
    id = tab.removeprefix("/tabs/")
    other = (await web.post("/tabs", json={"table": "t2"})).json()["value"]
    for key in ("tab_id", "TabId"):
        for method, path in (("POST", f"{tab}/charges"), ("PUT", f"/v2{tab}/charge")):
            assert "`tab_id`" in problem(await web.request(method, path, json={key: other, "amount": 1}), 400)
    assert "`version`" in problem(await web.post(f"{tab}/charges?version=1", json={"amount": 1, "version": 2}), 400)
    assert "Charged" not in await stored(db)

    agreeing = {"TabId": f"{{{id.upper()}}}", "amount": 1, "version": 1}
    assert (await web.post(f"{tab}/charges?version=1", json=agreeing)).json()["charges"] == [1]
    assert (await web.put(f"/v2{tab}/charge", json={"amount": 2})).json()["charges"] == [1, 2]


async def test_problems(web, tab):
    refused = await web.post(f"{tab}/charges", json={"amount": 1001})
    assert problem(refused, 402) == "Too dear"
    assert (refused.json()["type"], refused.json()["limit"]) == ("urn:too-dear", 1000)
    problem(await web.get(f"/tabs/{uuid4()}"), 404)
    assert problem(await web.get("/tables/t9"), 400) == "No tab at t9"
    problem(await web.post("/odd-problem"), 400)
    problem(await web.get("/elsewhere"), 404)
    wrong_method = await web.patch(tab)
    problem(wrong_method, 405)
    assert wrong_method.headers["allow"] == "DELETE, GET, HEAD"


async def test_conflicts_are_409(web, tab, bus, db):
    stale = await web.post(f"{tab}/charges", json={"amount": 1, "version": 0})
    problem(stale, 409)
    assert (stale.json()["expected_version"], stale.json()["actual_version"]) == (0, 1)
    problem(await web.post(f"{tab}/charges?version=0", json={"amount": 1}), 409)
    problem(await web.put(f"{tab}/notes/0?text=x"), 409)
    problem(await web.delete(f"{tab}?version=0"), 409)
    assert "t1" in problem(await web.post("/tabs", json={"table": "t1"}), 409)
    id = tab.removeprefix("/tabs/")
    async with bus.session() as session:
        await session.events.fetch_for_exclusive_writing(Tab, id)
        assert "try again" in problem(await web.post(f"/held/{id}"), 409)
    await web.delete(tab)
    assert "archived" in problem(await web.post(f"{tab}/charges", json={"amount": 1}), 409)
    assert await stored(db) == ["Opened", "Archived"]


async def test_a_bad_request_is_400_and_names_the_field(web, tab):
    for body, named in [
        (b"{}", "amount"),
        (b"", "amount"),
        (b'{"amount": "lots"}', "amount"),
        (b'{"amount": 0}', "amount"),
        (b'{"amount": 1, "amount": 2}', "amount"),
        (b'{"amount": 1', "not JSON"),
        (b"[1]", "Charge"),
        (b"\xff\xfe\xfd", "Charge"),
        (b'{"a":' + b"[" * 900 + b"]" * 900 + b"}", "nested"),
    ]:
        assert named in problem(await web.post(f"{tab}/charges", content=body), 400)
    assert "tab_id" in problem(await web.post("/tabs/nonsense/charges", json={"amount": 1}), 400)
    assert "tabId" in problem(await web.get("/tabs/nonsense"), 400)
    assert "tab_id" in problem(await web.get("/charges"), 400)
    assert "`table`" in problem(await web.get("/tables/a%00b"), 400)
    problem(await web.post(f"{tab}/charges", content=b"<a/>", headers={"content-type": "text/xml"}), 415)


async def test_an_oversized_body_is_413_and_is_not_read_to_its_end(web):
    sent = []

    async def chunks():
        for _ in range(100):
            sent.append(1)
            yield b" " * 500

    problem(await web.post("/tabs", json={"table": "x" * 2000}), 413)
    problem(await web.post("/tabs", content=chunks()), 413)
    assert len(sent) == 5


async def test_a_failure_is_500_with_no_internals_and_commits_nothing(web, tab, db, capsys):
    path = tab.replace("tabs", "broken")
    for response in (await web.post(path), await web.post(f"{path}?encodable=false")):
        assert problem(response, 500) == "The request failed. The service's log has the cause."
    assert "the vault is at" in "".join(capsys.readouterr())
    assert await stored(db) == ["Opened"]


async def test_an_outage_is_503_and_the_key_settles_an_unknown_outcome(service, postgres_url, db):
    with TcpProxy(postgres_url) as proxy:
        made = service(MODULES, postgres={"url": proxy.url()})
        async with made.client() as bus, calling(asgi_app(bus)) as web:
            # Only the wait for an outage to end is short. With `timeout` in the file, each statement's would be too.
            config = bus._store.config
            bus._store.config = replace(config, postgres=replace(config.postgres, timeout=1))
            proxy.refuse()
            down = await web.get("/tables/t1")
            assert "127.0.0.1" not in problem(down, 503) and down.headers["retry-after"]
            proxy.restore()

            request = {"url": "/tabs", "json": {"table": "t1"}, "headers": {"idempotency-key": "k"}}
            async with db.transaction():
                await db.execute("LOCK events IN EXCLUSIVE MODE")
                posting = asyncio.create_task(web.post(**request))
                await eventually(
                    lambda: db.fetchval(
                        "SELECT count(*) FROM pg_locks WHERE relation = 'events'::regclass AND NOT granted"
                    )
                )
                proxy.refuse()
                unknown = await posting
            problem(unknown, 503)
            assert unknown.json()["outcome"] == "unknown"
            proxy.restore()
            assert (await web.post(**request)).status_code == 201
    assert await stored(db) == ["Opened"]


async def test_a_repeat_gets_the_first_answer(web, db):
    async def repeated(key, path, body):
        answers = await asyncio.gather(*(web.post(path, json=body, headers={"idempotency-key": key}) for _ in range(4)))
        answers.append(await web.post(path, json=dict(reversed(body.items())), headers={"idempotency-key": key}))
        seen = {(a.status_code, a.headers.get("location"), a.headers.get("content-type"), a.content) for a in answers}
        assert len(seen) == 1
        assert sum("idempotent-replayed" not in answer.headers for answer in answers) == 1
        return answers[-1]

    created = await repeated("a", "/tabs", {"table": "t1"})
    tab = created.headers["location"]
    assert created.status_code == 201
    assert (await repeated("b", f"{tab}/charges", {"amount": 5, "version": 1})).json()["charges"] == [5]
    problem(await repeated("c", f"{tab}/charges", {"amount": 5000}), 402)
    assert (await repeated("d", "/nothing", {})).status_code == 204
    assert await stored(db) == ["Opened", "Charged"]


async def test_a_key_is_for_one_request_only(web, tab, bus, db):
    other = (await web.post("/tabs", json={"table": "t2"})).headers["location"]
    key = {"idempotency-key": "k"}
    await web.post(f"{tab}/tip-first", json={"amount": 1}, headers=key)
    for path, amount in [(f"{tab}/tip-first", 2), (f"{other}/tip-first", 1), (f"{tab}/tip-last", 1)]:
        assert "different request" in problem(await web.post(path, json={"amount": amount}, headers=key), 422)
    for bad in ("", "k" * 201):
        assert "Idempotency-Key" in problem(await web.post("/nothing", headers={"idempotency-key": bad}), 400)
    assert (await stored(db)).count("Charged") == 1

    id = tab.removeprefix("/tabs/")
    for message_id in ("m", "http:m"):
        await bus.invoke(Charge(id, 10), message_id=message_id)
    response = await web.post(f"{tab}/charges", json={"amount": 20}, headers={"idempotency-key": "m"})
    assert response.json()["charges"] == [1, 10, 10, 20]


async def test_traceparent_is_honoured(web):
    parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
    response = await web.get("/trace", headers={"traceparent": parent, "authorization": "secret"})
    assert response.json() == {"traceparent": parent}


async def test_an_endpoint_is_still_a_handler_under_invoke_and_from_a_queue(service, db):
    async with service(MODULES).worker() as bus:
        created = await bus.invoke(OpenTab("t1"))
        assert created == CreationResponse(f"/tabs/{created.value}", created.value)
        await bus.send(OpenTab("t2"))
        await bus.send(Charge(created.value, 3))
        await eventually(lambda: db.fetchval("SELECT count(*) = 3 FROM events"))
    assert sorted(await stored(db)) == [Charged.__name__, Opened.__name__, Opened.__name__]
    assert await db.fetchval("SELECT count(*) FROM dead_letters") == 0


async def test_a_foreign_page_cannot_post_but_curl_can(web, db):
    def form(table, **headers):
        headers = {"content-type": "application/x-www-form-urlencoded"} | headers
        return web.post("/tabs", content=f'{{"table": "{table}"}}', headers=headers)

    for headers in (
        {"origin": "https://elsewhere.example"},
        {"origin": "null"},
        {"origin": "http://localhost:3000", "content-type": "text/plain; application/json"},
        {"sec-fetch-site": "cross-site", "content-type": ""},
    ):
        problem(await form("t0", **headers), 403)
    preflight = await web.options("/tabs", headers={"origin": "https://elsewhere.example"})
    assert "access-control-allow-origin" not in preflight.headers
    assert await stored(db) == []
    assert (await form("t1")).status_code == (await form("t2", origin="http://localhost")).status_code == 201


async def test_a_step_may_take_the_request_and_what_authentication_left_on_it(bus):
    def authenticate(request):
        request.state.user = request.headers["x-user"]

    async with calling(asgi_app(bus, authenticate=authenticate)) as web:
        assert (await web.post("/greet", headers={"x-user": "u-1"})).json() == "u-1"
        problem(await web.post("/greet"), 500)
    assert await bus.invoke(Greet()) == "nobody"
