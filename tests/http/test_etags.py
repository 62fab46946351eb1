"""ETags, and the preconditions that name them."""

import asyncio
from typing import Annotated

import pytest
from msgspec import Struct
from starlette.requests import Request

from bus import (
    Bus,
    ConcurrencyException,
    Delete,
    Entity,
    Events,
    Insert,
    ProblemDetails,
    ReadAggregate,
    Reply,
    Save,
    Session,
    StartStream,
    UpdatedAggregate,
    WriteAggregate,
    document,
    on_error,
)
from bus.http import CreationResponse, asgi_app, delete, get, patch, post, put
from tests.support.fixtures import calling

calls = []
meanwhile = []
"""What another writer does while a step runs, once."""


class Added(Struct):
    amount: int


class Tally(Struct):
    total: int = 0

    def apply(self, event: Added) -> None:
        self.total += event.amount


class Bump(Struct):
    id: str


Writing = Annotated[Tally, WriteAggregate()]


async def interrupted():
    calls.append("ran")
    while meanwhile:
        await meanwhile.pop()()


def handle(command: Bump, tally: Writing) -> Added:
    return Added(1)


@put("/tallies/{id}")
def start(id: str) -> StartStream:
    return StartStream(Tally, id, Added(0))


@get("/tallies/{id}")
def read(tally: Annotated[Tally, ReadAggregate()], hidden: bool = False) -> Tally:
    tally.total *= not hidden
    return tally


@get("/latest/{id}")
async def latest(id: str, session: Session) -> Tally | None:
    return await session.events.fetch_latest(Tally, id)


@get("/made-up/{id}")
def made_up(tally: Annotated[Tally, ReadAggregate()]) -> Tally:
    return Tally(tally.total + 1)


class Adding:
    def validate(self, tally: Tally, status: int) -> ProblemDetails | None:
        return ProblemDetails(status=status) if status else None

    @post("/pure/{id}")
    def add(self, tally: Writing, status: int = 0) -> tuple[Events, UpdatedAggregate]:
        return Events([Added(1)]), UpdatedAggregate()


@post("/declared/{id}")
async def declared(tally: Writing) -> Added:
    await interrupted()
    return Added(1)


@post("/unretried/{id}")
@on_error(ConcurrencyException)
async def unretried(tally: Writing) -> Added:
    await interrupted()
    return Added(1)


@post("/read-only/{id}")
async def read_only(tally: Annotated[Tally, ReadAggregate()]) -> StartStream:
    await interrupted()
    return StartStream(Tally, "other", Added(1))


@post("/fetched/{id}")
async def fetched(id: str, session: Session) -> None:
    stream = await session.events.fetch_for_writing(Tally, id)
    await interrupted()
    stream.append(Added(1))


@post("/blind/{id}")
async def blind(id: str, session: Session) -> None:
    await interrupted()
    session.events.append(id, Added(1))


@post("/invoking/{id}")
async def invoking(id: str, bus: Bus) -> None:
    await bus.invoke(Bump(id))


@post("/before/{id}")
def state_before(tally: Writing) -> tuple[Events, CreationResponse[Tally]]:
    return Events([Added(1)]), CreationResponse("/elsewhere", tally)


@post("/own/{id}")
def own(request: Request, tally: Writing) -> Reply:
    return Reply(request.headers["if-match"])


@document
class Sign(Struct):
    id: str
    text: str = ""


Loaded = Annotated[Sign, Entity()]


@put("/signs/{id}")
async def put_sign(id: str, text: str) -> tuple[Save, Sign]:
    await interrupted()
    return Save(sign := Sign(id, text)), sign


@post("/signs")
def new_sign(id: str) -> tuple[Insert, CreationResponse[Sign]]:
    return Insert(sign := Sign(id)), CreationResponse(f"/signs/{id}", sign)


@get("/signs/{id}")
def get_sign(sign: Loaded) -> Sign:
    return sign


@patch("/signs/{id}")
async def edit_sign(sign: Loaded, text: str) -> tuple[Save, Sign]:
    await interrupted()
    sign.text = text
    return Save(sign), sign


@delete("/signs/{id}")
async def delete_sign(sign: Loaded) -> tuple[Delete, Sign]:
    await interrupted()
    return Delete(sign), sign


@post("/signs/{id}")
async def count_sign(sign: Loaded) -> StartStream:
    await interrupted()
    return StartStream(Tally, "signs", Added(1))


@pytest.fixture
async def tag(web):
    meanwhile.clear()
    await web.put("/tallies/a")
    return (await web.get("/tallies/a")).headers["etag"]


async def total(web):
    return (await web.get("/tallies/a")).json()["total"]


async def test_each_way_to_a_state_gives_its_tag_and_nothing_else_gets_one(web, tag, service):
    assert (await web.get("/latest/a")).headers["etag"] == tag
    assert "etag" not in (await web.get("/made-up/a")).headers
    changed = await web.post("/pure/a", headers={"if-match": tag})
    async with service().client() as other, calling(asgi_app(other)) as elsewhere:  # With nothing cached.
        assert tag != changed.headers["etag"] == (await elsewhere.get("/tallies/a")).headers["etag"]
    older = (await web.post("/before/a")).headers["etag"]
    assert (await web.post("/pure/a", headers={"if-match": older})).status_code == 412


async def test_the_forms_of_if_match(web, tag):
    await web.put("/tallies/b")
    of_b = (await web.get("/tallies/b")).headers["etag"]

    async def status(header, path="/declared/a"):
        return (await web.post(path, headers={"if-match": header})).status_code

    assert [await status(each) for each in (f"W/{tag}", of_b, '"1"', '""')] == [412] * 4
    assert [await status(each) for each in (tag.strip('"'), "", f"*, {tag}", f"{tag} {tag}")] == [400] * 4
    assert [await status(each, "/invoking/a") for each in (tag, "*")] == [412, 412]
    assert (calls, await total(web)) == ([], 0)
    assert [await status(each) for each in (f'"a,b", W/"c",, {of_b}, {tag}', tag, "*")] == [204, 412, 204]
    assert [await status("*", path) for path in ("/declared/none", "/blind/none", "/blind/a")] == [404, 412, 204]
    assert [await status(tag, f"/pure/a?status={each}") for each in (403, 404, 409)] == [403, 404, 412]
    assert [await status(each, "/own/a") for each in ("3", '"3"', tag)] == [200, 200, 412]
    assert (await web.get("/tallies/a", headers={"if-match": tag})).status_code == 412


@pytest.mark.parametrize("way", ["declared", "unretried", "read-only", "fetched", "blind"])
async def test_a_change_while_the_steps_run_is_a_412(web, tag, service, db, way):
    async with service().client() as rival:
        meanwhile.append(lambda: rival.invoke(Bump("a")))
        assert (await web.post(f"/{way}/a", headers={"if-match": tag})).status_code == 412
    assert await db.fetchval("SELECT count(*) FROM events") == 2
    fresh = (await web.get("/tallies/a")).headers["etag"]
    assert (await web.post(f"/{way}/a", headers={"if-match": fresh})).status_code == 204


async def test_of_many_with_one_tag_one_wins_whatever_is_cached(web, tag, service):
    async with service().client() as other, calling(asgi_app(other)) as elsewhere:
        await elsewhere.get("/tallies/a")
        answers = await asyncio.gather(*(w.post("/pure/a", headers={"if-match": tag}) for w in [web, elsewhere] * 4))
        assert sorted(each.status_code for each in answers) == [200] + [412] * 7
        newest = (await web.post("/pure/a")).headers["etag"]
        assert (await elsewhere.post("/pure/a", headers={"if-match": newest})).json() == {"total": 3}


async def test_requests_that_commit_together_each_get_the_tag_of_their_own_state(web, tag, service):
    async with service().client() as other, calling(asgi_app(other)) as elsewhere:
        await elsewhere.get("/tallies/a")  # What it caches now is about to be outdated.
        answers = await asyncio.gather(*(web.post("/pure/a") for _ in range(8)))
        tags = {each.json()["total"]: each.headers["etag"] for each in answers}
        found = await elsewhere.get("/tallies/a", headers={"if-none-match": tag})
        assert (found.status_code, found.headers["etag"], len({*tags.values()})) == (200, tags[8], 8)
    assert [(await web.post("/pure/a", headers={"if-match": tags[n]})).status_code for n in (7, 8)] == [412, 200]


async def test_a_repeat_gets_the_first_answer_and_a_412_does_not_use_up_the_key(web, tag):
    key = {"idempotency-key": "k"}
    assert (await web.post("/pure/a", headers=key | {"if-match": '"old"'})).status_code == 412
    first, repeat = [await web.post("/pure/a", headers=key | {"if-match": tag}) for _ in range(2)]
    assert (repeat.status_code, repeat.headers["etag"], await total(web)) == (200, first.headers["etag"], 1)


async def test_a_repeat_that_another_worker_overtakes_gets_that_answer(web, tag, service):
    headers = {"idempotency-key": "k", "if-match": tag}
    async with service().client() as other, calling(asgi_app(other)) as elsewhere:
        meanwhile.append(lambda: elsewhere.post("/blind/a", headers=headers))
        repeat = await web.post("/blind/a", headers=headers)
    assert (repeat.status_code, repeat.headers["idempotent-replayed"], await total(web)) == (204, "true", 1)


async def test_if_none_match(web, tag):
    async def status(header, path="/tallies/a"):
        return (await web.get(path, headers={"if-none-match": header})).status_code

    assert [await status(each) for each in (tag, f'"x", W/{tag}', "*", '"x"', "junk")] == [304, 304, 304, 200, 200]
    newer = (await web.post("/pure/a")).headers["etag"]
    assert [await status(tag), await status(newer), await status(newer, "/tallies/a?hidden=1")] == [200, 304, 200]
    made = [await web.put(f"/tallies/{id}", headers={"if-none-match": "*"}) for id in "ab"]
    assert [each.status_code for each in made] == [412, 204]


@pytest.mark.parametrize("method", ["PUT", "PATCH", "DELETE", "POST"])
async def test_a_document_that_changes_while_the_steps_run_is_a_412(web, service, db, method):
    tag = (await web.post("/signs?id=s")).headers["etag"]
    assert (await web.get("/signs/s", headers={"if-none-match": tag})).status_code == 304
    async with service().client() as other, calling(asgi_app(other)) as elsewhere:
        meanwhile.append(lambda: elsewhere.patch("/signs/s?text=theirs"))
        assert (await web.request(method, "/signs/s?text=ours", headers={"if-match": tag})).status_code == 412
    found = await web.get("/signs/s")
    assert (found.json()["text"], await db.fetchval("SELECT count(*) FROM events")) == ("theirs", 0)
    done = await web.request(method, "/signs/s?text=ours", headers={"if-match": found.headers["etag"]})
    assert done.is_success
    if method != "POST":
        assert done.headers.get("etag") == (await web.get("/signs/s")).headers.get("etag") != found.headers["etag"]


async def test_a_document_that_is_made_again_has_another_tag(web):
    first = await web.put("/signs/s?text=a", headers={"if-none-match": "*"})
    assert (await web.put("/signs/s?text=b", headers={"if-none-match": "*"})).status_code == 412
    assert (await web.post("/signs?id=s", headers={"if-none-match": "*"})).status_code == 412
    await web.delete("/signs/s")
    assert (await web.put("/signs/s?text=a", headers={"if-match": "*"})).status_code == 412
    assert (await web.put("/signs/s?text=a")).content == first.content
    assert (await web.patch("/signs/s?text=b", headers={"if-match": first.headers["etag"]})).status_code == 412


async def test_the_document_shows_them(web):
    paths = (await web.get("/openapi.json")).json()["paths"]
    reading, writing = paths["/tallies/{id}"]["get"], paths["/pure/{id}"]["post"]
    assert (reading["parameters"][-1]["name"], writing["parameters"][-1]["name"]) == ("If-None-Match", "If-Match")
    assert "304" in reading["responses"] and "412" in writing["responses"]
    assert "ETag" in writing["responses"]["200"]["headers"]
    assert paths["/before/{id}"]["post"]["responses"]["201"]["headers"].keys() == {"ETag", "Location"}
