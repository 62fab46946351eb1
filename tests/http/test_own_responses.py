"""PATCH, CreationResponse[T], and a Starlette Response as the response."""

from dataclasses import dataclass
from typing import Annotated
from uuid import UUID, uuid4

import pydantic
import pytest
from msgspec import UNSET, Struct, UnsetType
from starlette.background import BackgroundTask
from starlette.responses import FileResponse, HTMLResponse, RedirectResponse, Response, StreamingResponse
from structlog.testing import capture_logs

from bus import BusException, ConfigurationException, Reply, StartStream, WriteAggregate
from bus.http import CreationResponse, get, patch, post
from bus.http.endpoints import plan_endpoints
from handlers.accounts.account import Account, AccountOpened, Deposited

calls = []
KEY = {"idempotency-key": "k"}


class Edit(Struct):
    id: int
    note: str | UnsetType | None = UNSET
    name: str | UnsetType = UNSET


@dataclass
class PlainEdit:
    id: int
    note: str | UnsetType | None = UNSET
    name: str | UnsetType = UNSET


class ModelEdit(pydantic.BaseModel):
    id: int
    note: str | None = None
    name: str = ""


class EditHandler:
    @patch("/struct/{id}")
    def handle(self, edit: Edit) -> Reply:
        return Reply({name: value for name in ("note", "name") if (value := getattr(edit, name)) is not UNSET})


@patch("/dataclass/{id}")
def edit_plain(edit: PlainEdit) -> Reply:
    return EditHandler().handle(edit)


@patch("/model/{id}")
def edit_model(edit: ModelEdit) -> Reply:
    return Reply(edit.model_dump(exclude_unset=True, exclude={"id"}))


class Open(Struct):
    account_id: UUID


class OpenHandler:
    @post("/accounts")
    def handle(self, command: Open) -> tuple[CreationResponse[UUID], StartStream]:
        id = command.account_id
        return CreationResponse(f"/accounts/{id}", id), StartStream(Account, id, AccountOpened("Ada"))


def fail():
    raise LookupError("out of paper")


def chunks(breaks):
    yield b"one,"
    yield fail() if breaks else b"two"


def with_cookie():
    response = Response(b"\xff\x00", 202, {"x-run": str(len(calls)), "x-token": "t0ps3cret"}, "image/png")
    response.set_cookie("session", "s3ss10n")
    response.background = BackgroundTask(calls.append, "background")
    return response


MADE = {
    "cookie": with_cookie,
    "redirect": lambda: RedirectResponse("/next", 303),
    "refusal": lambda: HTMLResponse("<p>No</p>", 429, {"retry-after": "5"}),
    "wrapped": lambda: Reply(Response(status_code=404)),
    "stranger": lambda: Response(status_code=401),
    "stream": lambda: StreamingResponse(chunks(False)),
    "broken stream": lambda: StreamingResponse(chunks(True)),
    "lost file": lambda: FileResponse("no such file"),
    "bad task": lambda: Response("fine", background=BackgroundTask(fail)),
    "bad header": lambda: Response(headers={"x-name": "a\r\nset-cookie: b"}),
    "bad status": lambda: Response(status_code=99),
}


@post("/accounts/{account_id}/{kind}")
def deposit(kind: str, account: Annotated[Account, WriteAggregate()]) -> tuple[Deposited, Response]:
    calls.append("ran")
    return Deposited(1), MADE[kind]()


@get("/page")
def page(plain: bool = False) -> HTMLResponse | int:
    return 1 if plain else HTMLResponse("<p>Hi</p>")


@get("/unannotated")
def unannotated():
    return Response("gone", 410)


@pytest.fixture
async def account(web):
    return (await web.post("/accounts", json={"account_id": str(uuid4())})).headers["location"]


async def deposits(db):
    return await db.fetchval("SELECT count(*) FROM events WHERE type = 'Deposited'")


async def test_a_patch_tells_absent_from_null(web, bus):
    for kind in ("struct", "dataclass", "model"):
        for body in ({}, {"note": None}, {"note": "a", "name": "b"}):
            headers = {"content-type": "application/merge-patch+json"}
            assert (await web.patch(f"/{kind}/1", json=body, headers=headers)).json() == body
        assert (await web.patch(f"/{kind}/1", json={"name": None})).json()["errors"][0]["field"] == "name"
    assert (await web.patch("/struct/1", json={}, headers=KEY)).status_code == 200
    assert (await web.patch("/struct/1", json={"note": None}, headers=KEY)).status_code == 422
    assert [await bus.invoke(each) for each in (Edit(1), Edit(1, None))] == [{}, {"note": None}]
    assert bus._application.warnings == []


async def test_a_typed_creation_response_is_rebuilt_for_a_repeat(bus):
    command = Open(uuid4())
    answers = [await bus.invoke(command, CreationResponse[UUID], message_id="m") for _ in range(2)]
    assert answers == [CreationResponse(f"/accounts/{command.account_id}", command.account_id)] * 2


async def test_a_repeat_gets_the_response_but_no_cookie_and_no_task(web, account, db):
    first, repeat = [await web.post(f"{account}/cookie", headers=KEY | {"cookie": "a=b"}) for _ in range(2)]
    for each in (first, repeat):
        assert (each.status_code, each.content, each.headers["x-run"]) == (202, b"\xff\x00", "1")
        assert (each.headers["content-type"], each.headers["x-content-type-options"]) == ("image/png", "nosniff")
    assert "s3ss10n" in first.headers["set-cookie"] and "set-cookie" not in repeat.headers
    assert repeat.headers["idempotent-replayed"] == "true"
    assert (calls, await deposits(db)) == (["ran", "background"], 1)
    kept = await db.fetchval("SELECT string_agg(encode(response, 'escape'), '') FROM inbox")
    assert "x-run" in kept and "s3ss10n" not in kept and "t0ps3cret" not in kept


async def test_only_a_status_below_400_commits(web, account, db):
    for kind, status in [("wrapped", 404), ("bad header", 500), ("bad status", 500)]:
        assert (await web.post(f"{account}/{kind}")).status_code == status
    calls.clear()
    for _ in range(2):
        refused = await web.post(f"{account}/refusal", headers=KEY)
        assert (refused.status_code, refused.text, refused.headers["retry-after"]) == (429, "<p>No</p>", "5")
        assert (await web.post(f"{account}/stranger", headers={"idempotency-key": "2"})).status_code == 401
    assert (len(calls), await deposits(db)) == (3, 0)
    assert ((await web.post(f"{account}/redirect")).headers["location"], await deposits(db)) == ("/next", 1)
    answers = [await web.get(path) for path in ("/page", "/page?plain=1", "/unannotated")]
    assert [(each.status_code, each.text) for each in answers] == [(200, "<p>Hi</p>"), (200, "1"), (410, "gone")]


async def test_a_stream_is_sent_once_and_its_repeat_is_told_so(web, account, db):
    first, repeat = [await web.post(f"{account}/stream", headers=KEY) for _ in range(2)]
    assert (first.text, repeat.status_code, repeat.json()["outcome"], await deposits(db)) == ("one,two", 409, "done", 1)


async def test_a_failure_after_the_commit_is_logged_and_never_passes_for_a_whole_answer(web, account, db):
    with capture_logs() as logs:
        lost = await web.post(f"{account}/lost file")
        assert (await web.post(f"{account}/bad task")).text == "fine"
        with pytest.raises(BusException, match="broke off"):
            await web.post(f"{account}/broken stream")
    assert (lost.status_code, lost.json()["outcome"], await deposits(db)) == (500, "done", 3)
    sending, task = "Sending a response failed", "A background task failed"
    assert [each["event"] for each in logs if each["log_level"] == "error"] == [sending, task, sending]


async def test_the_document_shows_them(web):
    document = (await web.get("/openapi.json")).json()
    paths, schemas = document["paths"], document["components"]["schemas"]
    edit = paths["/struct/{id}"]["patch"]["requestBody"]["content"]["application/json"]["schema"]
    assert edit["required"] == [] and edit["properties"]["name"] == {"type": "string"}
    assert {"type": "null"} in edit["properties"]["note"]["anyOf"]
    created = paths["/accounts"]["post"]["responses"]["201"]["content"]["application/json"]["schema"]["$ref"]
    assert schemas[created.rpartition("/")[2]]["properties"]["value"]["format"] == "uuid"
    assert paths["/page"]["get"]["responses"]["200"]["content"].keys() == {"text/html", "application/json"}
    assert "*/*" in paths["/accounts/{account_id}/{kind}"]["post"]["responses"]["2XX"]["content"]


PRELUDE = """
from typing import Annotated
from msgspec import UNSET, Struct, UnsetType
from pydantic import BaseModel
from starlette.responses import Response
from bus import WriteAggregate
from bus.http import patch
from handlers.accounts.account import Account
class Blurred(Struct):
    note: str | None = None
class Versioned(Struct):
    id: str
    version: int | UnsetType = UNSET
class Model(BaseModel): ...
@patch("/a")
"""


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("def a(body: Blurred) -> None: ...", "whether `note` was left out"),
        ("def handle(body: Model) -> None: ...", "written with all its fields"),
        (
            "def a(body: Versioned, account: Annotated[Account, WriteAggregate()]) -> None: ...",
            "Error: .*never checked",
        ),
        ("def handle(body: Versioned) -> Response: ...", "Error: .*also handles messages"),
    ],
)
def test_what_would_go_wrong_in_silence_is_said_at_the_start(service, source, expected):
    application = service(source=PRELUDE + source).client()._application
    if expected.startswith("Error: "):
        with pytest.raises(ConfigurationException, match=expected.removeprefix("Error: ")):
            plan_endpoints(application)
    else:
        plan_endpoints(application)
        assert expected in "".join(application.warnings)
