"""An Idempotency-Key belongs to a caller: nobody else gets its answer, and a retry never runs twice."""

import asyncio
import json
from uuid import uuid4

import pytest
from msgspec import Struct
from starlette.requests import Request
from starlette.responses import Response

from bus import Envelope, ProblemDetails, Reply, StartStream
from bus.http import asgi_app, post
from bus.postgres.tables.trace import trace
from tests.support.fixtures import calling

TOKENS = {"Bearer first-of-ada": "ada", "Bearer second-of-ada": "ada", "Bearer first-of-bob": "bob"}
ADA, RENEWED, BOB = ({"authorization": token} for token in TOKENS)


class Paid(Struct):
    amount: int


class Payment(Struct):
    def apply(self, event: Paid) -> None:
        pass


class Pay(Struct):
    amount: int


def pay(command):
    id = str(uuid4())
    return Reply(id), StartStream(Payment, id, Paid(command.amount))


@post("/open")
def unchecked(command: Pay) -> tuple[Reply, StartStream]:
    return pay(command)


@post("/id")
def own_id(command: Pay, envelope: Envelope) -> str:
    return envelope.message_id


@post("/tenant")
def for_tenant(command: Pay, request: Request) -> str:
    return f"secret of {request.url.hostname}"


class Checked:
    def before(self, request: Request) -> ProblemDetails | None:
        where = request.query_params.get("in", "authorization")
        given = request.cookies.get("who") if where == "cookie" else request.headers.get(where)
        if given not in TOKENS:
            return ProblemDetails(status=int(request.headers.get("x-retry-status", 401)))
        return None

    @post("/checked")
    def create(self, command: Pay) -> tuple[Reply, StartStream]:
        return pay(command)


@pytest.fixture
def send():
    async def send(app, path, headers, amount=1):
        async with calling(app) as web:
            return await web.post(path, json={"amount": amount}, headers={"idempotency-key": "k", **headers})

    return send


async def paid(db):
    return [json.loads(data)["amount"] for (data,) in await db.fetch("SELECT data FROM events ORDER BY number")]


def is_replay(repeat, first):
    return (repeat.status_code, repeat.text, repeat.headers.get("idempotent-replayed")) == (200, first.text, "true")


def is_withheld(repeat, first):
    return repeat.status_code == 422 and first.json() not in repeat.text


def known_user(request):
    return {"sub": TOKENS[request.headers["authorization"]]}


@pytest.mark.parametrize("where", ["authorization", "x-badge", "cookie", "user-agent"])
async def test_only_the_same_credentials_get_the_answer_of_a_step_that_checks_them(bus, db, send, where):
    app, path = asgi_app(bus), f"/checked?in={where}"
    ada, renewed, bob = ({where: f'who="{token}"' if where == "cookie" else token} for token in TOKENS)
    first = await send(app, path, ada)
    for other in ({}, bob, renewed):
        repeat = await send(app, path, other)
        assert is_withheld(repeat, first) and where in repeat.json()["detail"]
    noise = {"x-request-id": "2", "x-forwarded-for": "192.0.2.1", "x-retry-count": "1", "host": "another-worker"}
    assert is_replay(await send(app, path, ada | noise), first)
    assert await paid(db) == [1]
    assert "of-ada" not in await db.fetchval("SELECT string_agg(record || encode(response, 'escape'), '') FROM inbox")


async def test_a_check_in_the_hosts_middleware_counts_whatever_header_it_reads(bus, db, send):
    inner = asgi_app(bus)

    async def host(scope, receive, send):
        is_let_in = Request(scope).headers.get("x-badge", "guest") in ("guest", "1", "2")
        await (inner if is_let_in else Response(status_code=401))(scope, receive, send)

    first = await send(host, "/open", {"x-badge": "1"})
    for path, headers in [("/open", {}), ("/open", {"x-badge": "2"}), ("/open?pass=2", {"x-badge": "1"})]:
        assert is_withheld(await send(host, path, headers), first)
    assert is_replay(await send(host, "/open", {"x-badge": "1"}), first)
    assert await paid(db) == [1]


@pytest.mark.parametrize(
    ("path", "hook"),
    [
        ("/tenant", None),
        ("/open", lambda r: bool(r.headers["host"])),
        ("/open", lambda r: {"id": 1, "site": r.base_url.hostname}),
    ],
)
async def test_the_host_counts_once_a_step_or_the_hook_has_read_it(bus, send, path, hook):
    app = asgi_app(bus, authenticate=hook)
    first = await send(app, path, {"host": "acme.example"})
    assert is_withheld(await send(app, path, {"host": "globex.example"}), first)
    assert is_replay(await send(app, path, {"host": "acme.example"}), first)


async def test_one_user_id_in_two_tenants_does_not_share_an_answer(bus, send):
    app = asgi_app(bus, authenticate=lambda request: {"id": 1, "tenant": known_user(request)["sub"]})
    first = await send(app, "/open", ADA)
    assert is_withheld(await send(app, "/open", BOB), first)
    assert is_replay(await send(app, "/open", RENEWED), first)


async def test_what_tools_and_proxies_change_with_each_attempt_does_not_count(bus, db, send):
    def attempt(number, session="1"):
        names = ("postman-token", "x-vercel-id", "x-arr-log-id", "x-varnish", "x-timer", "x-client-port")
        return dict.fromkeys(names, number) | {"cookie": f"_ga={number}; session={session}; _ga_X1={number}"}

    app = asgi_app(bus)
    first = await send(app, "/open", attempt("1"))
    assert is_replay(await send(app, "/open", attempt("2")), first)
    assert is_withheld(await send(app, "/open", attempt("1", session="2")), first)
    assert await paid(db) == [1]


async def test_known_users_each_have_their_own_keys_and_may_renew_a_token(bus, db, send):
    app = asgi_app(bus, authenticate=known_user)
    answers = await asyncio.gather(*(send(app, "/open", who) for who in (ADA, BOB, RENEWED, BOB) * 2))
    assert {each.status_code for each in answers} == {200}
    of_ada, of_bob = ({each.text for each in answers[start::2]} for start in (0, 1))
    assert len(of_ada) == len(of_bob) == 1 and of_ada != of_bob
    for who in (RENEWED, BOB):
        assert "different request" in (await send(app, "/open", who, amount=2)).json()["detail"]
    assert await paid(db) == [1, 1]


@pytest.mark.parametrize(
    "hook", [lambda r: "ok", lambda r: r.headers["authorization"], lambda r: {"id": r.headers["authorization"][7:]}]
)
async def test_a_token_or_a_word_from_the_hook_is_not_taken_for_a_user(bus, db, send, hook):
    app = asgi_app(bus, authenticate=hook)
    first = await send(app, "/open", ADA)
    assert is_withheld(await send(app, "/open", RENEWED), first)
    assert await paid(db) == [1]


async def test_one_id_from_the_hook_does_not_hide_what_a_step_checks(bus, send):
    app = asgi_app(bus, authenticate=lambda request: {"id": "the whole company"})
    first = await send(app, "/checked", ADA)
    assert is_withheld(await send(app, "/checked", BOB), first)


async def test_anothers_request_does_not_block_a_key(bus, db, send):
    app = asgi_app(bus)
    await send(app, "/checked", BOB, amount=7)
    await db.execute("UPDATE inbox SET expires_at = now() + interval '1 hour'")
    first = await send(app, "/checked", ADA)
    assert is_replay(await send(app, "/checked", ADA), first)
    assert is_withheld(await send(app, "/checked", RENEWED), first)
    assert await paid(db) == [7, 1]
    # If Bob's entry expired first, Ada's retry would take its place and run again.
    shared, second = await db.fetch("SELECT expires_at FROM inbox ORDER BY handled_at")
    assert shared[0] > second[0]


async def test_an_entry_that_is_kept_past_its_window_answers_nobody(bus, db, send):
    app = asgi_app(bus)
    await send(app, "/open", ADA)
    await rewrite_answer(db, lambda answer: answer | {"until": 1})
    second = await send(app, "/open", ADA)
    assert is_replay(await send(app, "/open", ADA), second)
    assert await paid(db) == [1, 1]


async def test_two_callers_with_one_key_have_two_message_ids_and_both_are_traced(bus, send):
    app = asgi_app(bus, authenticate=known_user)
    first, second = [(await send(app, "/id", who)).json() for who in (ADA, BOB)]
    assert first == "http:k" != second
    for id in (first, second):
        assert [fate.outcome for fate in (await trace(bus._node.database, id)).fates] == ["handled", "handled"]


@pytest.mark.parametrize("status", [401, 403, 404])
async def test_a_refusal_is_not_replayed_after_signing_in(bus, db, send, status):
    app = asgi_app(bus)
    assert (await send(app, "/checked", {"x-retry-status": str(status)})).status_code == status
    first = await send(app, "/checked", ADA)
    assert is_replay(await send(app, "/checked", ADA), first)
    assert await paid(db) == [1]


@pytest.mark.parametrize("status", [401, 403])
async def test_401_and_403_are_never_stored(bus, db, send, status):
    assert (await send(asgi_app(bus), "/checked", {"x-retry-status": str(status)})).status_code == status
    # Any commit may leave a row with a random key and nothing else, by which a lost answer is traced.
    assert await db.fetch("SELECT FROM inbox WHERE subscriber <> '' OR coalesce(record::bytea, response) NOTNULL") == []


async def rewrite_answer(db, change):
    stored = json.loads(await db.fetchval("SELECT response FROM inbox"))
    await db.execute("UPDATE inbox SET response = $1", json.dumps(stored | {"body": change(stored["body"])}).encode())


def as_released(answer):
    return {name: answer[name] for name in ("status", "body", "location", "request")}


async def test_an_older_workers_answer_is_neither_leaked_nor_run_again(bus, db, send):
    app = asgi_app(bus)
    first = await send(app, "/checked", ADA)
    await rewrite_answer(db, as_released)
    for who in ({}, ADA, BOB):
        assert is_withheld(await send(app, "/checked", who), first)
    assert await paid(db) == [1]


async def test_an_older_workers_answer_is_replayed_where_nothing_checks_callers(bus, db, send):
    first = await send(asgi_app(bus), "/open", {})
    await rewrite_answer(db, as_released)
    assert (await send(asgi_app(bus), "/open", {})).json() == first.json()
    assert is_withheld(await send(asgi_app(bus), "/open", BOB), first)
    assert is_withheld(await send(asgi_app(bus, authenticate=lambda request: True), "/open", {}), first)
    assert await paid(db) == [1]


async def test_an_older_workers_401_does_not_block_the_key(bus, db, send):
    app = asgi_app(bus)
    await send(app, "/checked", {"x-retry-status": "400"})
    await rewrite_answer(db, lambda answer: as_released(answer) | {"status": 401})
    first = await send(app, "/checked", ADA)
    assert is_replay(await send(app, "/checked", ADA), first)
    assert is_withheld(await send(app, "/checked", RENEWED), first)
    assert await paid(db) == [1]
