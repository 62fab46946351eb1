"""A refused queued message is stored, and shows in the commands, the console and the metrics."""

import contextlib
import json
from datetime import UTC, datetime, timedelta
from http import HTTPStatus
from typing import Annotated, Any

import httpx
import pytest
from asyncpg import Connection
from msgspec import Struct

from bus import HandlerContinuation, ProblemDetails, ProblemException, WriteAggregate
from bus.cli import rejections as command
from bus.console.server import serving_ops
from bus.features.rejections import queries
from bus.handling.rejection import BODY_BYTES
from bus.worker import gauges
from bus.worker.worker import Worker
from tests.support.waiting import eventually

ODD = "\x1b[2J[bold]<script>alert(1)</script>\0\u202e"
SEED = """INSERT INTO rejections (service, rejected_at, expires_at, message_id, message_type, handler, status, answered)
    SELECT $1, now() - make_interval(hours => $5), now() + make_interval(hours => 24 - $5), 'm' || n, 'T', $2, $3, false
    FROM generate_series(1, $4) n"""


class Shipped(Struct):
    pass


class Parcel:
    def apply(self, event: Shipped) -> None:
        pass


class Ship(Struct):
    parcel_id: str


class Refuse(Struct):
    text: str = "No"
    status: Any = 409
    padding: str = ""


class Book(Struct):
    pass


class Skip(Struct):
    pass


class Announce(Struct):
    pass


class ShipHandler:
    def handle(self, command: Ship, parcel: Annotated[Parcel, WriteAggregate()]) -> Shipped:
        return Shipped()


class RefuseHandler:
    def handle(self, command: Refuse) -> ProblemDetails:
        return ProblemDetails(detail=command.text, status=command.status)


class BookHandler:
    async def handle(self, command: Book, connection: Connection) -> ProblemDetails:
        await connection.execute("SELECT 1")
        return ProblemDetails(title="Full", status=HTTPStatus.CONFLICT)


class SkipHandler:
    def handle(self, command: Skip) -> HandlerContinuation:
        return HandlerContinuation.STOP


class FirstHandler:
    def handle(self, command: Announce) -> ProblemDetails:
        return ProblemDetails(detail="First")


class SecondHandler:
    def handle(self, command: Announce) -> ProblemDetails:
        return ProblemDetails(detail="Second")


async def marks_reach(db, count):
    await eventually(lambda: db.fetchval("SELECT count(*) = $1 FROM inbox WHERE record IS NOT NULL", count))


async def work_off(shop, db, *messages):
    async with shop.worker() as bus:
        for n, message in enumerate(messages):
            await bus.send(message, message_id=f"m{n}")
            await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM queued"))


async def test_each_refusal_is_listed_once_for_each_handler_and_a_stop_or_an_invoke_is_not(cli, service, db):
    shop = service()
    for _ in range(2):
        await work_off(shop, db, Ship("p-1"), Book(), Skip(), Announce())
    async with shop.client() as bus:
        with pytest.raises(ProblemException):
            await bus.invoke(Refuse(), message_id="invoked")

    *announced, booked, shipped = cli(shop, "rejections", "--json").json

    assert sorted(each["detail"] for each in announced) == ["First", "Second"]
    assert (booked["status"], booked["detail"], booked["stream_id"]) == (409, "Full", None)
    assert abs(datetime.fromisoformat(shipped.pop("rejected_at")) - datetime.now(UTC)) < timedelta(minutes=5)
    assert shipped == {
        "id": 1,
        "message_id": "m0",
        "message_type": "Ship",
        "handler": "ShipHandler",
        "queue": "test (local)",
        "stream_id": "p-1",
        "status": 404,
        "detail": "Parcel p-1 was not found",
        "answered": False,
        "has_body": True,
    }
    assert json.loads(cli(shop, "rejections", "--body", 1).bytes) == {"parcel_id": "p-1"}
    ran = cli(shop, "rejections", "--stream", "p-1")
    assert ran.out.endswith("404  Parcel p-1 was not found\n") and "bus trace" in ran.err
    found = cli(shop, "status", "--json").json["rejections"]
    assert (found["count"], found["unseen"], found["capped"], len(found["kinds"])) == (4, 4, False, 4)
    assert "4 unanswered in the last hour; see `bus rejections`" in cli(shop, "status").out


async def test_an_odd_problem_or_a_large_body_is_still_a_rejection(cli, service, db):
    statuses = {"404": 404, None: 0, 10**12: 0, "teapot": 0, -1: 0}
    odd = [Refuse(ODD + " postgresql://me:hunter2@db/x"), Refuse("long" * 9000, padding="x" * BODY_BYTES)]
    await work_off(shop := service(), db, *odd, *(Refuse(status=status) for status in statuses))

    hostile, large, *others = reversed(cli(shop, "rejections", "--json").json)

    assert [each["status"] for each in others] == list(statuses.values())
    assert (hostile["has_body"], large["has_body"], len(large["detail"])) == (True, False, 1000)
    assert "was not kept" in cli(shop, "rejections", "--body", large["id"], code=1).err
    text = cli(shop, "rejections").out
    assert r"\x1b[2J[bold]<script>" in text and "hunter2" not in text and text.replace("\n", "").isprintable()


async def test_only_a_sender_that_still_waits_counts_as_answered(cli, service, db, rabbitmq_url, amqp, queue_name):
    queue, replies, broker = queue_name("in"), queue_name("replies"), {"url": rabbitmq_url}
    shop = service(rabbitmq=broker, listen=[{"queue": queue}])
    caller = service(["tests.support.bank"], rabbitmq=broker, route=[{"message": "Refuse", "queue": queue}])
    amqp.declare(replies)
    soon = (datetime.now(UTC) + timedelta(hours=1)).isoformat()
    async with caller.client() as client:
        async with shop.worker():
            with pytest.raises(ProblemException):
                await client.invoke(Refuse(), message_id="invoke")
        with pytest.raises(TimeoutError):  # It is connected by now, so the request leaves at once.
            await client.invoke(Refuse(), message_id="gave up", timeout=0.5)
        amqp.publish(queue, "Refuse", {}, message_id="plain")
        amqp.publish(queue, "Refuse", {}, message_id="habit", reply_to=replies, correlation_id="c")
        amqp.publish(queue, "Refuse", {}, message_id="older", reply_to="bus.reply.of-an-older-release")
        for id, time in {"waits": soon, "no offset": soon[:-6], "no time": "soon"}.items():
            amqp.publish(queue, "Refuse", {}, message_id=id, reply_to=replies, headers={"reply-by": time})
        amqp.publish(queue, "Announce", {}, message_id="two", reply_to=replies, headers={"reply-by": soon})
        async with shop.worker():
            await marks_reach(db, 10)

    found = cli(shop, "rejections", "--queue", queue, "--json").json
    answered = {each["message_id"] for each in found if each["answered"]}
    assert (len(found), answered) == (
        10,
        {"invoke", "older", "waits"},
    )
    assert len(cli(shop, "rejections", "--unanswered", "--json").json) == 7
    assert cli(shop, "status", "--json").json["rejections"]["unseen"] == 7


async def test_the_list_is_this_services_and_is_filtered_and_paged(cli, service, db, monkeypatch):
    cli(shop := service(), "migrate")
    assert (cli(shop, "rejections").out, cli(shop, "rejections", "--json").json) == ("No rejections\n", [])
    for row in (("test", "A", 404, 5, 3), ("other", "A", 404, 2, 0), ("test", "B", 409, 4, 0)):
        await db.execute(SEED, *row)
    await db.execute("UPDATE rejections SET body = 'x'")
    monkeypatch.setattr(command, "_PAGE", 3)

    def ids(*arguments):
        return [each["id"] for each in cli(shop, "rejections", "--json", *arguments).json]

    old, new = [5, 4, 3, 2, 1], [11, 10, 9, 8]
    assert ids() == ids("--type", "T") == ids("--before", 10**30) == new + old
    assert ids("--handler", "A") == ids("--status", 404) == ids("--until", "2h") == ids("--before", 8) == old
    assert ids("--since", "2h") == ids("--limit", 4) == new
    assert (ids("--message-id", "m1"), ids("--type", ODD), ids("--handler", "")) == ([8, 1], [], [])
    assert "--before 8" in cli(shop, "rejections", "--limit", 4).err
    assert "--before" not in cli(shop, "rejections", "--limit", 9).err
    cli(shop, "rejections", "--body", 6, code=1)
    found = cli(shop, "status", "--json").json["rejections"]
    assert (found["count"], found["unseen"]) == (9, 4)


async def test_a_flood_costs_a_summary_little_and_hides_no_other_kind(cli, service, db, schema, monkeypatch):
    cli(shop := service(), "migrate")
    await db.execute(SEED, "test", "Rare", 404, 1, 0)
    await db.execute(SEED, "test", "Flood", 400, 30_000, 0)
    await db.execute("ANALYZE rejections")
    monkeypatch.setattr(queries, "COUNTED", 400)

    kinds = cli(shop, "status", "--json").json["rejections"]["kinds"]
    explain = "EXPLAIN (ANALYZE, FORMAT JSON) " + queries.SUMMARY.format(schema=schema)
    [explained] = json.loads(await db.fetchval(explain, "test", 400, 3600))

    def rows_read(plan):
        own = (plan["Actual Rows"] + plan.get("Rows Removed by Filter", 0)) * plan["Actual Loops"]
        return own * ("Relation Name" in plan) + sum(map(rows_read, plan.get("Plans", ())))

    assert [(k["handler"], k["count"], k["capped"]) for k in kinds] == [("Flood", 200, True), ("Rare", 1, False)]
    assert 200 < rows_read(explained["Plan"]) < 400
    assert "200+" in cli(shop, "status").out


async def test_a_worker_deletes_the_expired_and_keeps_a_new_one_for_the_window(service, db):
    await work_off(service(service={"deduplication_window": "1s"}), db, Refuse())
    await work_off(shop := service(service={"name": "other"}), db, Refuse())
    await db.execute(SEED, "retired", "A", 404, 2500, 25)
    async with shop.worker():
        await eventually(lambda: db.fetchval("SELECT count(*) = 2 FROM rejections"))
    hours = "SELECT round(extract(epoch FROM expires_at - now()) / 3600) FROM rejections ORDER BY id"
    assert [kept for (kept,) in await db.fetch(hours)] == [1, 7 * 24]


async def test_the_console_and_the_gauge_show_them(service, db, monkeypatch):
    monkeypatch.setattr(gauges, "_INTERVAL", 0.05)
    monkeypatch.setattr("bus.console.history._TIMEOUT", 30)
    worker = Worker(service(ops={"port": 0, "console": True}).client())
    async with contextlib.AsyncExitStack() as exits:
        url = await exits.enter_async_context(serving_ops(worker))
        await exits.enter_async_context(worker)
        http = await exits.enter_async_context(httpx.AsyncClient(base_url=url, trust_env=False, timeout=60))

        async def text(path):
            return (await http.get(path)).raise_for_status().text

        async def gauge_is(*wanted):
            lines = (await text("/metrics")).splitlines()
            found = sorted(line for line in lines if line.startswith("bus_rejections"))
            return [(line.partition("bus_status=")[2][1:4], float(line.split()[-1])) for line in found] == list(wanted)

        await db.execute(SEED, "other", "Theirs", 400, 3, 0)
        await eventually(lambda: gauge_is(("", 0)))
        await db.execute(SEED, "test", "Old", 404, 60, 2)
        assert "<h1>Healthy</h1>" in await text("/")

        await worker.bus.send(Refuse(ODD), message_id="<i>&")
        await eventually(lambda: gauge_is(("404", 0), ("409", 1)))

        assert "1 queued message rejected in the last hour" in await text("/")
        page = await text("/rejections")
        assert "&lt;script&gt;" in page and "/messages?id=%3Ci%3E%26" in page and "/rejections?before=15" in page
        assert not any(raw in page for raw in ("<script>", "<i>", "\x1b", "\u202e", "Theirs"))
        assert (await text("/rejections?before=15")).count("<b>T</b>") == 11
        assert "<b>T</b>" not in await text("/rejections?status=409&unanswered=1")
        assert json.loads(await text("/rejections/64/body"))["text"] == ODD
        assert [(await http.get(p)).status_code for p in ("/rejections?status=x", "/rejections/9/body")] == [400, 404]

        await db.execute("UPDATE rejections SET answered = true WHERE status = 409")
        await eventually(lambda: gauge_is(("404", 0)))
        assert "<h1>Healthy</h1>" in await text("/")
