"""`options.authenticate`: who is let in, what steps get, and the mistakes that stop the service from starting."""

import asyncio
import base64
import textwrap
from dataclasses import dataclass
from typing import Annotated, Protocol

import httpx
import pytest
from msgspec import Struct
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse
from structlog.testing import capture_logs

from bus import (
    Bus,
    ConfigurationException,
    Envelope,
    Options,
    ProblemDetails,
    Reply,
    SideEffect,
    WriteAggregate,
    aggregate_handler,
)
from bus.http import asgi_app, get, post
from bus.http.endpoints import plan_endpoints
from bus.http.server import serving_endpoints
from bus.testing import Harness, Scenario
from handlers.accounts.account import Account, AccountOpened, Deposited
from tests.support.fixtures import calling

calls = []
ADA, RENEWED, BOB = ({"authorization": f"Bearer {token}"} for token in ("first-of-ada", "second-of-ada", "of-bob-1"))


@dataclass(frozen=True)
class User:
    id: object
    role: str = "clerk"
    is_authenticated: bool = True


class Directory:
    users = {"first-of-ada": User("ada", "admin"), "second-of-ada": User("ada", "admin"), "of-bob-1": User("bob")}


ODD = {
    "false": (False, 401),
    "anonymous": (User("guest", is_authenticated=False), 401),
    "true": (True, 500),
    "dict": ({"id": "ada"}, 500),
    "text": ("ada", 500),
    "class": (User, 500),
    "pair": ((User("ada"), None), 500),
    "no-id": (User(None), 500),
    "blank-id": (User(" "), 500),
    "bool-id": (User(True), 500),
    "object-id": (User(object()), 500),
    "ok": (JSONResponse({}), 500),
    "exception": (ValueError(), 500),
    "problem": (ProblemDetails(status=200), 400),
    "banned": (HTTPException(403), 403),
    "redirect": (RedirectResponse("/login"), 307),
}


async def authenticate(request: Request, directory: Directory, bus: Bus) -> User | None:
    calls.append("asked")
    if odd := request.query_params.get("odd"):
        return ODD[odd][0]
    if "x-signed" in request.headers:
        await request.body()
    token = request.headers.get("x-badge") or request.headers.get("authorization", "")
    if token.startswith("Basic "):
        raise LookupError(base64.b64decode(token[6:]))
    return directory.users.get(token.removeprefix("Bearer "))


def configure(options: Options) -> None:
    options.provide(Directory)
    options.authenticate(authenticate)


class Note(Struct):
    text: str = ""


class Sign(Struct):
    account_id: str


class HasRole(Protocol):
    role: str


class Audit(SideEffect):
    def execute(self, caller: User | None) -> None:
        calls.append(caller)


@post("/notes")
def add_note(caller: User, note: Note, envelope: Envelope) -> list[str]:
    calls.append("ran")
    return [caller.id, note.text, envelope.message_id]


@get("/secret")
def secret() -> str:
    calls.append("ran")
    return "the secret"


@get("/open", public=True)
def open_to_all() -> str:
    return "hello"


@get("/greeting", public=True)
def greeting(caller: User | None) -> str:
    return caller.id if caller else "stranger"


@post("/audited", public=True)
def audited() -> Audit:
    return Audit()


@post("/accounts/{account_id}/tip")
@aggregate_handler
def tip(caller: User, account: Account) -> Deposited:
    return Deposited(len(caller.id))


@post("/echo")
def echo(request: Request, fail: bool) -> ProblemDetails:
    if fail:
        raise ValueError(f"odd badge {request.headers['x-badge']}")
    return ProblemDetails(detail="refused")


class Admin:
    def before(self, who: HasRole) -> ProblemDetails | None:
        return None if who.role == "admin" else ProblemDetails(status=403)

    @get("/admin")
    def read(self) -> str:
        return "for admins"


class SignHandler:
    @post("/sign")
    def handle(self, command: Sign, account: Annotated[Account, WriteAggregate()], caller: User | None) -> Reply:
        return Reply(caller and caller.id)


async def test_only_a_caller_gets_past_a_route_that_is_not_public(web):
    for method, path in [("GET", "/secret"), ("HEAD", "/secret"), ("POST", "/notes"), ("PUT", "/secret")]:
        for headers in ({}, {"authorization": "Bearer wrong"}):
            refused = await web.request(method, path, headers=headers, content=b"not JSON")
            assert (refused.status_code, refused.headers["www-authenticate"]) == (401, "Bearer")
    assert [(await web.get(path)).status_code for path in ("/openapi.json", "/nowhere")] == [401, 401]
    assert "ran" not in calls
    assert (await web.get("/secret", headers=ADA)).json() == "the secret"
    assert (await web.get("/nowhere", headers=ADA)).status_code == 404
    assert [(await web.get("/admin", headers=each)).status_code for each in (ADA, BOB)] == [200, 403]


async def test_whatever_is_not_plainly_a_caller_is_refused(web):
    statuses = {name: (await web.get("/secret", params={"odd": name})).status_code for name in ODD}
    assert statuses == {name: status for name, (_, status) in ODD.items()}
    assert "ran" not in calls


async def test_a_public_route_asks_only_if_it_takes_the_caller(web):
    assert (await web.get("/open", headers=ADA)).json() == "hello"
    assert calls == []
    assert [(await web.get("/greeting", headers=each)).json() for each in ({}, BOB)] == ["stranger", "bob"]
    await web.post("/audited", headers=BOB)
    assert calls[-1] == User("bob")


async def test_the_request_cannot_say_who_the_caller_is(web, bus):
    forged = {"id": "ada", "caller": {"id": "ada"}, "text": "hi"}
    assert (await web.post("/notes?caller=ada&id=ada", json=forged, headers=BOB)).json()[:2] == ["bob", "hi"]

    async with bus.session() as session:
        session.events.start_stream(Account, "a", AccountOpened("Ada"))
        await session.save_changes()
    assert (await web.post("/accounts/a/tip", headers=BOB)).status_code == 204
    assert (await web.post("/sign", json={"account_id": "a"}, headers=BOB)).json() == "bob"
    assert await bus.invoke(Sign("a"), headers={"caller": "ada"}) is None


async def test_a_key_is_the_callers_own(web):
    async def send(headers, text="same"):
        return await web.post("/notes", json={"text": text}, headers=headers | {"idempotency-key": "k"})

    answers = await asyncio.gather(*(send(each) for each in (ADA, BOB, RENEWED, BOB)))
    ada, bob, renewed, bob_again = (each.json() for each in answers)
    assert (ada[0], bob[0], renewed, bob_again) == ("ada", "bob", ada, bob)
    assert ada[2] != bob[2] and calls.count("ran") == 2
    assert [(await send(*each)).status_code for each in [(ADA, "other"), (BOB, "other"), ({},)]] == [422, 422, 401]


async def test_a_mounts_hook_guards_public_routes_too(bus):
    async with calling(asgi_app(bus, authenticate=lambda request: "x-inside" in request.headers)) as web:
        inside = {"x-inside": "1"}
        tried = [("/open", {}), ("/secret", ADA), ("/secret", inside), ("/open", inside), ("/secret", ADA | inside)]
        assert [(await web.get(path, headers=each)).status_code for path, each in tried] == [403, 403, 401, 200, 200]


async def test_credentials_reach_no_log_and_no_row(web, db):
    basic = "Basic " + base64.b64encode(b"ada:hunter2").decode()
    badge = {"x-badge": "first-of-ada", "idempotency-key": "k"}
    with capture_logs() as logs:
        answers = [await web.get("/secret", headers={"authorization": basic})]
        answers += [await web.post("/echo", params={"fail": fail}, headers=badge) for fail in (True, False)]
    assert [each.status_code for each in answers] == [500, 500, 400]
    rows = await db.fetchval("SELECT string_agg(record || encode(response, 'escape'), '') FROM inbox")
    seen = f"{logs} {rows} {[each.text for each in answers]}"
    assert "LookupError" in seen and "odd badge ***" in seen and "refused" in rows
    assert [text for text in ("hunter2", basic[6:], "of-ada") if text in seen] == []


async def test_a_function_that_reads_the_body_is_held_to_the_limit(service):
    async def chunks():
        for _ in range(5):
            yield b" " * 500

    async with service(limits={"body_size": 2000}).client() as bus, calling(asgi_app(bus)) as web:
        assert (await web.post("/notes", content=chunks(), headers={"x-signed": "1"})).status_code == 413
        assert (await web.post("/notes", json={"text": "hi"}, headers=ADA | {"x-signed": "1"})).json()[1] == "hi"


async def test_bus_run_authenticates_and_the_document_says_so(service):
    async with (
        service(http={"port": 0}).client() as bus,
        serving_endpoints(bus) as port,
        httpx.AsyncClient(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as web,
    ):
        assert (await web.get("/secret")).status_code == 401
        document = (await web.get("/openapi.json", headers=ADA)).json()
    operations = [document["paths"][path]["get"] for path in ("/secret", "/open", "/greeting")]
    assert [each["security"] for each in operations] == [[{"caller": []}], [], [{}, {"caller": []}]]
    assert ["401" in each["responses"] for each in operations] == [True, False, False]
    assert document["components"]["securitySchemes"] == {"caller": {"type": "http", "scheme": "bearer"}}
    assert "User" not in document["components"]["schemas"]


async def test_the_test_kit_acts_as_a_caller(service, postgres_url):
    config = service().config
    async with Harness(config, postgres_url=postgres_url) as harness:
        assert (await harness.http().get("/secret")).status_code == 401
        assert (await harness.http().get("/greeting", headers=BOB)).json() == "bob"
        assert (await harness.http(User("cy")).get("/greeting")).json() == "cy"
        with pytest.raises(KeyError, match="x-badge"):
            await harness.http(User("cy")).post("/echo?fail=true")
        with pytest.raises(ConfigurationException, match="Give it User"):
            harness.http({"id": "cy"})
    assert Scenario(config).given("a", AccountOpened("Ada")).when(Sign("a"), caller=User("cy")).response == "cy"


PRELUDE = """
from typing import Annotated, Any
from msgspec import Struct
from starlette.requests import Request
from bus import Options, ReadAggregate, Session
from bus.http import get, post

class Person(Struct):
    name: str = ""
class User(Person):
    id: str = ""
class Admin(User): ...
class Do(Struct): ...
class Mailer: ...

def who(request: Request) -> User | None: ...
def more(options): ...
def configure(options: Options):
    options.authenticate(who)
    more(options)
"""
MISTAKES = {
    "route is public": "@get('/a', public=True)\ndef a(caller: User) -> int: ...",
    "from a queue or `invoke`": "@post('/a')\ndef handle(command: Do, caller: User) -> None: ...",
    "takes `user`, the caller": """
        class Guard:
            def before(self, user: User = User()) -> None: ...
        def more(options): options.middleware(Guard)
        def handle(command: Do) -> None: ...
    """,
    "of type Admin, which is akin": "@post('/a')\ndef a(admin: Admin) -> int: ...",
    "of type Person, which is akin": "@post('/a')\ndef a(person: Person) -> int: ...",
    "could be the caller": "def load() -> User: ...\n@get('/a')\ndef a(user: User) -> int: ...",
    "a service or a handler's message": "def handle(caller: User, command: Do) -> None: ...",
    "only steps can": """
        def mailer(user: User | None = None) -> Mailer: ...
        def more(options): options.provide(Mailer, mailer, per_message=True)
    """,
    "nothing reads it": "@get('/a/{caller}')\ndef a(caller: User) -> int: ...",
    "must be annotated": "def who(request): ...",
    "class of your own": "def who(request: Request) -> dict[str, Any] | None: ...",
    "declares no `id`": "def who(request: Request) -> Person | None: ...",
    "Request first": "def who(token: str) -> User | None: ...",
    "before a request is admitted": "def who(request: Request, session: Session) -> User | None: ...",
    "called twice": "def more(options): options.authenticate(who)",
    "True or False": "@get('/a', public='no')\ndef a() -> int: ...",
    "nothing protects it": """
        del configure
        @get('/a', public=True)
        def a() -> int: ...
        @get('/b')
        def b() -> int: ...
    """,
}


@pytest.mark.parametrize("expected", MISTAKES)
def test_a_mistake_stops_the_start(service, expected):
    with pytest.raises(ConfigurationException) as raised:
        plan_endpoints(service(source=PRELUDE + textwrap.dedent(MISTAKES[expected])).client()._application)
    assert expected in str(raised.value)
