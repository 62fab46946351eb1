"""`bus scheduled`, the console's page and the gauges, beside a worker. This module is the service."""

import html
import re
from datetime import UTC, datetime, timedelta

import httpx
import pytest
from msgspec import Struct

from bus import on_error, recurring
from bus.console import scheduled as console_page
from bus.console.server import serving_ops
from bus.postgres.tables import scheduled_list
from bus.worker.gauges import Gauges
from bus.worker.worker import Worker
from tests.cli.conftest import cli  # noqa: F401
from tests.support.waiting import eventually

HOUR = timedelta(hours=1)
ODD = "\"'><script>\x1b[31m\0"
calls = []


@recurring("0 0 29 2 *", zone="Europe/Berlin")
class Leap(Struct):
    due_at: datetime


class Remind(Struct):
    n: int


class Flaky(Struct):
    pass


class Out(Struct):
    pass


@on_error(ConnectionError, schedule=[3600])
def handle(message: Leap | Remind | Flaky) -> None:
    calls.append(message)
    if calls.count(Flaky()) == 1 and message == Flaky():
        raise ConnectionError


@pytest.fixture
async def running(service, db):
    routes = [{"message": "Out", "queue": queue} for queue in ("a", "b")]
    made = service(ops={"port": 0, "console": True}, route=routes)
    worker = Worker(made.client())
    async with serving_ops(worker) as url, worker, httpx.AsyncClient(base_url=url, trust_env=False, timeout=60) as http:
        await worker.bus.send(Flaky())
        await eventually(
            lambda: db.fetchval("SELECT EXISTS (SELECT FROM scheduled) AND EXISTS (SELECT FROM recurring)")
        )
        await worker.bus.schedule(Remind(1), delay=3 * HOUR, message_id=ODD)
        await worker.bus.schedule(Out(), delay=2 * HOUR)
        calls.clear()
        calls.append(Flaky())
        yield made, worker, http


async def test_the_command_lists_cancels_and_runs(running, service, cli, db, monkeypatch):  # noqa: F811
    made, worker, _ = running
    monkeypatch.setattr(scheduled_list, "_BATCH", 1)
    monkeypatch.setattr("bus.cli.scheduled._PAGE", 3)
    async with service(service={"name": "other"}).worker() as other:
        await eventually(lambda: db.fetchval("SELECT count(*) = 2 FROM recurring"))
        await other.schedule(Remind(9), delay=HOUR)

    def command(*arguments, **options):
        return cli(made, "scheduled", *arguments, **options)

    listed = command("list", "--json").json
    [leap], (retry, out, _, remind) = listed["recurring"], listed["messages"]
    assert (leap["name"], leap["zone"], leap["last_outcome"]) == ("Leap", "Europe/Berlin", None)
    assert (retry["handler"], retry["attempts"], remind["message_id"]) == ("test_operating.handle", 1, ODD)
    assert [len(each) for each in command("list", "--json", "--all-services").json.values()] == [2, 5]
    assert command("list", "--json", "--type", "None").json == {"recurring": [], "messages": []}
    text = command("list").out
    assert "0 0 29 2 *" in text and "for attempt 2" in text and "\x1b" not in text
    assert "3 more" in command("list", "--limit", 1).err

    for arguments in [(), ("Leap", "--retries"), ("--all-services",)]:
        command("cancel", *arguments, code=2)
    assert "Did you mean 'Leap'" in command("cancel", out["id"], "Leep", code=1).err
    assert "Nothing was changed" in command("cancel", "Leap", out["id"], 999, code=1).err
    assert "recurs in other and test" in command("run", "Leap", "--all-services", code=1).err
    assert "Would cancel 2" in command("cancel", "Leap", out["id"], "--dry-run").out
    assert command("list", "--json").json == listed

    assert command("cancel", "Leap", out["id"], "--json").json["count"] == 2
    assert "1 scheduled message" in command("run", "--retries").out
    assert "1 scheduled message" in command("run", "--type", "Remind").out
    command("run", "Leap")
    await eventually(lambda: len(calls) == 4)
    [extra] = [each for each in calls if isinstance(each, Leap)]
    assert Remind(1) in calls and calls.count(Flaky()) == 2 and abs(extra.due_at - datetime.now(UTC)) < HOUR
    await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM queued"))
    after = command("list", "--json").json
    assert (after["messages"], after["recurring"][0]["last_outcome"]) == ([], "handled")
    assert int(after["recurring"][0]["next_due"][:4]) == int(leap["next_due"][:4]) + 4

    await worker.bus.schedule(Remind(2), delay=HOUR, message_id="m")
    assert "Cancelled 1" in command("cancel", "--message-id", "m").out


async def test_the_console_asks_first_and_acts_once(running, db, monkeypatch):
    _, _, http = running

    async def form(path, **query):
        page = await http.get(path, params=query)
        assert page.status_code == 200 and "<script>" not in page.text
        return {name: html.unescape(value) for name, value in re.findall(r'name="(\w+)" value="(.*?)"', page.text)}

    async def post(path, data, **headers):
        return (await http.post(path, data=data, headers=headers)).status_code

    page = (await http.get("/scheduled")).text
    assert all(text in page for text in ("0 0 29 2 *", "none yet", "attempt 2", "&lt;script&gt;"))
    assert "Remind" not in (await http.get("/scheduled?retries=1")).text
    monkeypatch.setattr(console_page, "PAGE", 3)
    [later] = re.findall(r'href="([^"]+)">Later', (await http.get("/scheduled")).text)
    page = (await http.get(html.unescape(later))).text
    assert "Remind" in page and "Flaky" not in page

    retry, remind, *_ = [id for (id,) in await db.fetch("SELECT id FROM scheduled ORDER BY id")]
    due = await db.fetchval("SELECT next_due FROM recurring")
    for action, query in [("cancel", {"id": retry}), ("cancel", {"name": "Leap"}), ("run", {"name": "Leap"})]:
        data = await form(f"/scheduled/{action}", **query)
        assert await post(f"/scheduled/{action}", data, Origin="http://elsewhere.test") == 403
        assert [await post(f"/scheduled/{action}", data) for _ in range(2)] == [303, 409]
    assert await post("/scheduled/run", await form("/scheduled/run", id=remind)) == 303
    await eventually(lambda: len(calls) == 3 and db.fetchval("SELECT count(*) = 0 FROM queued"))
    assert Remind(1) in calls and await db.fetchval("SELECT count(*) FROM scheduled") == 2
    assert (await db.fetchval("SELECT next_due FROM recurring")).year == due.year + 4
    assert ">handled<" in (await http.get("/scheduled?done=run")).text

    for data, status in [({}, 400), ({"id": "x"}, 400), ({"name": "Leap"}, 400), ({"name": ODD}, 404)]:
        assert await post("/scheduled/cancel", data) == status
    for path, status in [("?after=1&due=x", 400), ("/run?id=999", 404), ("?message_type=%00&message_id=%00", 200)]:
        assert (await http.get("/scheduled" + path)).status_code == status


async def test_the_gauges_show_what_is_overdue_and_what_has_failed(service, db):
    made = service()
    async with made.worker():
        await eventually(lambda: db.fetchval("SELECT count(*) FROM recurring"))
    await db.execute("UPDATE recurring SET next_due = now() - interval '1 h', last_outcome = 'dead-lettered'")
    async with made.client() as bus:
        await bus.schedule(Remind(1), delay=-2 * HOUR)
        gauges = Gauges(bus._node, lambda: True)
        await gauges._ask_postgres()
    readings, leap = gauges._readings(), {"bus.recurring": "Leap"}
    assert [(round(late / 3600), labels) for late, labels in readings["bus.scheduled.overdue"]] == [(2, {}), (1, leap)]
    assert readings["bus.recurring.failed"] == [(1, leap)]
