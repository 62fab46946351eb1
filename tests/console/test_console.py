"""The console over HTTP, beside a worker that runs the example service and the handlers below."""

import contextlib
import html
import re
from decimal import Decimal
from types import SimpleNamespace
from typing import Annotated

import asyncpg
import httpx
import pytest
from msgspec import Struct

from bus import OutgoingMessages, WriteAggregate
from bus.console import access, dead_letters, display, documents, history, pages
from bus.console.charts import chart
from bus.console.server import serving_ops
from bus.errors import ConfigurationException
from bus.worker.worker import Worker
from handlers.accounts.account import Account, AccountOpened, Deposited
from handlers.accounts.open_account import OpenAccount
from handlers.products.product import Product
from tests.support.waiting import eventually

TOKEN = "correct-horse-battery-é"
MARKUP = "\"'><script>alert(1)</script>"
ADD_LETTER = """INSERT INTO dead_letters
    (digest, message_key, message_id, message_type, replay_to, attempts, error_type, error, envelope, body)
    VALUES (uuid_send(gen_random_uuid()), '', 'm', $1, 'q', 1, $2, $3, '{"message_id": "m", "message_type": ""}', '')"""
PAGES = [
    "/",
    "/dead-letters",
    "/dead-letters/discard",
    "/rejections",
    "/scheduled",
    "/pauses",
    "/streams",
    "/documents",
    "/documents?type=Product",
    "/messages",
    "/handlers",
]


class Refuse(Struct):
    text: str


class Count(Struct):
    tally_id: str


class Counted(Struct):
    pass


class Tally:
    def __init__(self) -> None:
        self.total = 0

    def apply(self, event: Counted) -> None:
        self.total += 1


class RefuseHandler:
    def handle(self, command: Refuse) -> None:
        raise ValueError(command.text)


class CountHandler:
    def handle(
        self, command: Count, tally: Annotated[Tally | None, WriteAggregate()]
    ) -> tuple[Counted, OutgoingMessages]:
        return Counted(), OutgoingMessages([Refuse("caused")])


@pytest.fixture
async def start(service, monkeypatch):
    monkeypatch.setattr(history, "_TIMEOUT", 30)  # Or a slow server would show as one that gives no answer.
    async with contextlib.AsyncExitStack() as exits:

        async def start(ops=(), **sections):
            made = service(["handlers", __name__], ops={"port": 0, "console": True, **dict(ops)}, **sections)
            worker = Worker(made.client())
            url = await exits.enter_async_context(serving_ops(worker))
            await exits.enter_async_context(worker)
            client = httpx.AsyncClient(base_url=url, trust_env=False, verify=False, timeout=60)
            http = await exits.enter_async_context(client)
            return SimpleNamespace(url=url, http=http, bus=worker.bus, worker=worker)

        yield start


async def letters_reach(db, count):
    async def check():
        rows = await db.fetch("SELECT id FROM dead_letters ORDER BY id")
        return len(rows) == count and [row["id"] for row in rows]

    return await eventually(check)


def text_of(response, status=200):
    assert response.status_code == status, response.text
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", response.text)).split())


def link_in(response, label):
    return html.unescape(re.search(rf'href="([^"]*)"[^>]*>{re.escape(label)}', response.text)[1])


def hidden_fields(response):
    found = re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', response.text)
    return {name: html.unescape(value) for name, value in found}


def test_a_console_off_loopback_does_not_start_without_a_token(service):
    with pytest.raises(ConfigurationException, match="Set token"):
        service(["handlers"], ops={"host": "0.0.0.0", "console": True}).client()


async def test_the_token_guards_every_page_and_reaches_no_log_or_cookie(start, db, capsys, monkeypatch):
    console = await start({"token": TOKEN})
    http = console.http
    await console.bus.send(Refuse("private"))
    [id] = await letters_reach(db, 1)
    guarded = [*PAGES, f"/dead-letters/{id}", f"/dead-letters/{id}/body"]

    for path in guarded:
        assert "private" not in text_of(await http.get(path), 401)
    assert (await http.get("/", params={"token": TOKEN})).status_code == 401
    assert (await http.get("/", headers={"Authorization": "Bearer wrong"})).status_code == 401
    assert (await http.post("/dead-letters/discard", data={"id": id})).status_code == 401
    for wrong in ("", TOKEN[:-1], TOKEN + "x"):
        assert "not the token" in text_of(await http.post("/sign-in", data={"token": wrong}), 401)
    assert (await http.post("/sign-in", data={"token": "x" * 70_000})).status_code == 413
    assert (await http.get("/readyz")).status_code == 200
    assert (await http.get("/", headers={"Authorization": f"Bearer {TOKEN}".encode()})).status_code == 200

    for target in ("//elsewhere.example", "/\\elsewhere.example", "https://elsewhere.example", "/\t/x"):
        assert (await http.post("/sign-in", data={"token": TOKEN, "next": target})).headers["location"] == "/"
    [(name, cookie)] = http.cookies.items()
    assert "horse" not in cookie
    for path in guarded:
        assert (await http.get(path)).status_code == 200

    await http.post("/sign-out")
    assert (await http.get("/")).status_code == 401
    until, signature = cookie.split(".")
    for forged in (f"{int(until) + 1}.{signature}", f"x.{signature}", until, "."):
        assert (await http.get("/", headers={"Cookie": f"{name}={forged}"})).status_code == 401
    monkeypatch.setattr(access, "SIGNED_IN_FOR", -1)
    expired = (await http.post("/sign-in", data={"token": TOKEN})).headers["set-cookie"].split(";")[0]
    assert (await http.get("/", headers={"Cookie": expired})).status_code == 401

    logged = capsys.readouterr().err
    assert "refused a wrong token" in logged
    assert "horse" not in logged
    assert await letters_reach(db, 1) == [id]


async def test_foreign_hosts_and_cross_site_forms_are_refused(start, db):
    console = await start({"allowed_hosts": ["Ops.Example"]})
    http = console.http
    await console.bus.send(Refuse("kept"))
    [id] = await letters_reach(db, 1)

    for host in ("localhost:8000", "[::1]:8000", "127.0.0.1", "ops.example", "OPS.example.:443"):
        assert (await http.get("/handlers", headers={"Host": host})).status_code == 200, host
    for host in ("other.example", "localhost.other.example", "127.0.0.1.other.example", "x.ops.example", "192.0.2.1"):
        assert (await http.get("/handlers", headers={"Host": host})).status_code == 421, host
        assert (await http.get("/readyz", headers={"Host": host})).status_code == 200
    for headers in (
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Origin": "http://["},
    ):
        assert (await http.post("/dead-letters/discard", data={"id": id}, headers=headers)).status_code == 403
    assert (await http.get("/dead-letters/discard", params={"id": id})).status_code == 200
    assert (await http.post("/dead-letters/discard")).status_code == 400
    assert await letters_reach(db, 1) == [id]

    response = await http.post("/dead-letters/discard", data={"id": id}, headers={"Origin": console.url})
    assert response.headers["location"] == "/dead-letters?discarded=1"
    for path in [*PAGES, "/missing"]:
        policy = (await http.get(path)).headers["content-security-policy"]
        assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy and "unsafe" not in policy


async def test_a_bulk_discard_takes_only_what_was_confirmed(start, db, monkeypatch):
    monkeypatch.setattr(dead_letters, "PAGE", 2)
    console = await start()
    http = console.http
    for number, text in enumerate(["100% late", "100 early", "100% late", "100% late"]):
        await console.bus.send(Refuse(text), message_id=f"m-{number}")
        await letters_reach(db, number + 1)

    first = await http.get("/dead-letters", params={"error": "100%"})
    assert re.findall(r"m-\d", text_of(first)) == ["m-3", "m-2"]
    assert re.findall(r"m-\d", text_of(await http.get(link_in(first, "Older")))) == ["m-0"]
    question = await http.get(link_in(first, "Discard these"))
    assert "Discard 3 dead letters?" in text_of(question)
    await console.bus.send(Refuse("100% late"), message_id="since")
    await letters_reach(db, 5)

    done = await http.post("/dead-letters/discard", data=hidden_fields(question), follow_redirects=True)
    assert "3 dead letters discarded" in text_of(done)
    assert {row[0] for row in await db.fetch("SELECT message_id FROM dead_letters")} == {"m-1", "since"}
    again = await http.post("/dead-letters/discard", data=hidden_fields(question), follow_redirects=True)
    assert "0 dead letters discarded" in text_of(again)


async def test_each_group_acts_on_exactly_the_letters_that_it_counts(start, db):
    http = (await start()).http
    kinds = [("Charge", "TimeoutError", "late")] * 61 + [("Charge", "ReadTimeoutError", "late")] * 5
    kinds += [("Charge", "ValueError", "late TimeoutError: quoted"), ("Charge", "TimeoutError", "other")]
    kinds += [("", "TimeoutError", "late")] * 2 + [("a\r\n\x1b b", "TimeoutError", "late")] * 3
    await db.executemany(ADD_LETTER, kinds)

    for label in ("2 × (no type)", "3 × a", "61 × Charge · TimeoutError", "5 × Charge · ReadTimeoutError"):
        count, before = int(label.split()[0]), await db.fetchval("SELECT count(*) FROM dead_letters")
        group = await http.get(link_in(await http.get("/dead-letters", params={"error": "late"}), label))
        question = await http.get(link_in(group, "Discard these"))
        assert f"Discard {count} dead letters?" in text_of(question)
        await http.post("/dead-letters/discard", data=hidden_fields(question))
        assert await db.fetchval("SELECT count(*) FROM dead_letters") == before - count
    assert {row[0] for row in await db.fetch("SELECT error FROM dead_letters")} == {"other", kinds[66][2]}


async def test_a_letter_that_commits_after_the_question_is_not_taken_with_the_rest(start, db, postgres_url, schema):
    http = (await start()).http
    slow = await asyncpg.connect(postgres_url, server_settings={"search_path": schema})
    async with slow.transaction():
        await slow.execute(ADD_LETTER, "Charge", "ValueError", "slow")
        await db.execute(ADD_LETTER, "Charge", "ValueError", "quick")
        question = await http.get("/dead-letters/discard")
    await slow.close()

    assert "Nothing was changed" in text_of(await http.post("/dead-letters/discard", data=hidden_fields(question)), 409)
    assert await db.fetchval("SELECT count(*) FROM dead_letters") == 2


async def test_no_page_shows_a_credential(start, db):
    console = await start()
    headers = {"Authorization": "Bearer s3cret-one", "X-API-KEY": "s3cret-two", "tenant": "acme"}
    await console.bus.send(Refuse("no"), message_id="m", headers=headers)
    [id] = await letters_reach(db, 1)
    await db.execute("UPDATE dead_letters SET error = 'bad s3cret-one', traceback = 'bad s3cret-two'")

    pages = [await console.http.get(path) for path in (f"/dead-letters/{id}", "/dead-letters", "/messages?id=m")]
    assert all("bad ***" in text_of(page) and "s3cret" not in page.text for page in pages)
    assert "Authorization *** X-API-KEY *** tenant acme" in text_of(pages[0])


async def test_any_payload_is_shown_as_text_and_can_be_downloaded_whole(start, db, amqp, rabbitmq_url, queue_name):
    console = await start(
        {"trace_url": "https://traces.example/{trace_id}"},
        rabbitmq={"url": rabbitmq_url},
        listen=[{"queue": queue_name()}],
    )
    shown = {
        MARKUP.encode(): MARKUP,
        b"caf\xe9 \x00\x1b[2J": r"caf\xe9 \x00\x1b[2J",
        "left\u202eright".encode(): r"left\u202eright",
        '{"a":1.10,"a":"é"}'.encode("utf-16"): '{ "a": 1.10, "a": "é" }',
        b"[" * 1900 + b"]" * 1900: "[[[[",
        b"<" * 2_000_000: "Only the start is shown",
        b"": "0 bytes",
    }
    for body in shown:
        headers = {MARKUP: MARKUP, "traceparent": f"00-{MARKUP}-1-01"}
        amqp.publish(queue_name(), MARKUP, body, content_type="text/html", correlation_id=MARKUP, headers=headers)

    for id in await letters_reach(db, len(shown)):
        download = await console.http.get(f"/dead-letters/{id}/body")
        assert download.headers["content-type"] == "application/octet-stream"
        response = await console.http.get(f"/dead-letters/{id}")
        assert shown.pop(download.content) in text_of(response)
        assert "<script" not in response.text and "alert(1)%" not in response.text
        assert len(response.content) < 400_000
    for path in ("/dead-letters", "/dead-letters/replay"):
        response = await console.http.get(path, params={"message_type": MARKUP})
        assert MARKUP in text_of(response) and "<script" not in response.text


async def test_odd_ids_lead_from_a_message_to_its_stream_and_back(start):
    console = await start()
    for id in ("a/b/../c", "..", "a?b=c&d#e+f %2F", MARKUP, "注文 1"):
        await console.bus.invoke(OpenAccount(id, MARKUP), message_id=id)
        tree = await console.http.get("/messages", params={"id": id})
        stream = await console.http.get(link_in(tree, html.escape(id).replace("&quot;", "&#34;").replace("x27", "39")))
        assert f"Account {id} version 1" in text_of(stream)
        assert "<script" not in tree.text + stream.text
        assert "What OpenAccount caused" in text_of(await console.http.get(link_in(stream, "<code>")))


async def test_bad_addresses_get_a_plain_page(start):
    http = (await start()).http
    for path, status in {
        "/streams?id=%00": 404,
        "/streams?id=%ff": 404,
        "/streams?id=a&after=-1": 400,
        "/streams?prefix=%00&after_id=%00": 200,
        "/documents?type=%00&after=%ff": 200,
        "/documents?type=Product&id=%00": 404,
        "/messages?id=%00": 404,
        "/dead-letters?error=%00&message_id=%00&handler=%ff": 200,
        "/dead-letters?before=" + "9" * 30: 400,
        "/dead-letters?replayed=%3Cb%3E": 400,
        "/dead-letters/7": 404,
        "/dead-letters/%C2%B2": 400,
        "/missing%0A": 404,
        "/sign-out": 405,
    }.items():
        assert "Overview" in text_of(await http.get(path), status), path


async def test_streams_and_documents_are_listed_page_by_page_and_shown_as_text(start, db, monkeypatch):
    monkeypatch.setattr(pages, "STREAMS_PER_PAGE", 2)
    monkeypatch.setattr(documents, "PAGE", 2)
    console, ids = await start(), [MARKUP, "a%", "a/../b", "a_1", "a😀", "b"]
    http = console.http
    assert "Product 0" in text_of(await http.get("/documents"))
    async with console.bus.session() as session:
        for id in ids:
            session.events.start_stream(Account, id, AccountOpened("o"), Deposited(1))
            session.documents.insert(Product(id, MARKUP if id != "b" else "é" * 70_000, "tea", Decimal("1.50")))
        await session.save_changes()
    await db.execute("INSERT INTO documents (type, id, body) SELECT 'Zed', n, '{}' FROM generate_series(1, 1002) n")
    types = await http.get("/documents")
    assert "Product 6" in text_of(types) and "Zed 1,000+" in text_of(types)

    async def listed(path, status=200):
        """The address of each, by its id."""
        response = await http.get(path)
        assert response.status_code == status and "<script" not in response.text
        found = {html.unescape(id): html.unescape(url) for url, id in re.findall(r'"([^"]*)"><b>(.*?)<', response.text)}
        return found | (await listed(link_in(response, "Next")) if "Next →" in response.text else {})

    for path, shown in (("/streams?", '"balance": 1'), (link_in(types, "<b>Product") + "&", '"price": "1.50"')):
        everything = await listed(path)
        assert list(everything) == ids
        assert list(await listed(f"{path}id=a", 404)) == ids[1:5]
        assert list(await listed(f"{path}prefix=a_")) == ["a_1"]
        for id in ids[:-1]:
            response = await http.get(everything[id])
            assert id in text_of(response) and shown in text_of(response) and "<script" not in response.text
    large = await http.get(everything["b"])
    assert "Only the start is shown" in text_of(large) and len(large.text) < 70_000
    assert "Account Deposited 2" in text_of(await http.get("/streams"))


async def test_a_page_that_fails_says_so_plainly_and_logs_the_reason(start, db, capsys):
    http = (await start()).http
    await db.execute("ALTER TABLE dead_letters RENAME attempts TO tries")

    text = text_of(await http.get("/dead-letters"), 500)

    assert "This page failed" in text and "attempts" not in text
    assert 'column "attempts" does not exist' in capsys.readouterr().err


async def test_a_stream_is_paged_and_its_state_is_that_of_all_its_events(start, db, monkeypatch):
    monkeypatch.setattr(pages, "EVENTS_PER_PAGE", 2)
    console = await start()
    async with console.bus.session() as session:
        session.events.start_stream(Account, "a-1", AccountOpened("o"), Deposited(11), Deposited(22))
        session.events.append("unclaimed", AccountOpened("u"), Deposited(5))
        session.events.start_stream(Account, "broken", AccountOpened("o"), Deposited(1))
        await session.save_changes()
    await db.execute("UPDATE events SET type = 'Forgotten' WHERE stream_id = 'broken' AND version = 2")
    console.worker.node.store.aggregates.cache.clear()
    await console.bus.invoke(Count("plain"), message_id="count")

    first = await console.http.get("/streams?id=a-1")
    later = await console.http.get(link_in(first, "Later"))
    assert [re.findall(r'"amount": (\d+)', text_of(each)) for each in (first, later)] == [["11"], ["22"]]
    assert all('"balance": 33' in text_of(each) for each in (first, later))
    assert '"balance": 5' in text_of(await console.http.get("/streams?id=unclaimed&after=1"))
    assert '"total": 1' in text_of(await console.http.get("/streams?id=plain"))
    broken = text_of(await console.http.get("/streams?id=broken"))
    assert "2 Forgotten" in broken and "cannot be built. UnknownEventException" in broken

    [id] = await letters_reach(db, 1)
    tree = await console.http.get("/messages?id=count")
    assert re.search("Count count handled .* Refuse .* dead-lettered .* ValueError: caused", text_of(tree))
    assert link_in(tree, "Dead letter ") == f"/dead-letters/{id}"


async def test_the_overview_says_what_is_stuck(start, db):
    console = await start()
    assert "Healthy" in text_of(await console.http.get("/"))

    await console.bus.send(Refuse("no"))
    await letters_reach(db, 1)
    await db.execute("""
        INSERT INTO queued (queue, envelope, body, created_at) VALUES ('nobody', '{}', '', now() - interval '5 min');
        INSERT INTO outbox (owner, destination, envelope, body, error)
        VALUES (gen_random_uuid(), 'queue:mail', '{}', '', 'NO_ROUTE');
        INSERT INTO checkpoints (name, error) VALUES ('projection Totals', 'KeyError: 7');
    """)

    text = text_of(await console.http.get("/"))
    assert "Healthy" not in text
    for finding in (
        "1 dead letter to replay or discard",
        "in the queue nobody for 5 min",
        "The outbox holds 1 message for queue:mail. NO_ROUTE",
        "The projection Totals is 0 events behind, and paused. KeyError: 7",
    ):
        assert finding in text


async def test_history_counts_what_was_handled_and_keeps_a_bounded_number_of_samples(start, monkeypatch):
    monkeypatch.setattr(history, "SAMPLES", 2)
    console = await start()
    kept = history.History(console.worker)
    await kept.sample()
    await console.bus.invoke(OpenAccount("early", "o"))
    await kept.sample()
    for number in range(5):
        await console.bus.invoke(OpenAccount(f"a-{number}", "o"))
    with pytest.raises(ValueError):
        await console.bus.invoke(Refuse("no"))
    await kept.sample()

    before, last = kept.samples
    seconds = last.at - before.at
    assert (last.handled * seconds, last.failed * seconds) == pytest.approx((5, 1))


def test_a_chart_is_scaled_to_its_values_and_leaves_a_gap_for_an_outage():
    drawn = chart([0, 30, 60, 90, 120], {"queued": [0, 40, None, 20, 10]})
    assert (drawn.top, drawn.seconds) == (40, 120)
    assert drawn.lines[0].path == "M0.0,100.0 75.0,0.0h0M225.0,50.0 300.0,75.0h0"
    assert chart([], {"queued": []}).lines[0].path == ""


def test_ordinary_text_of_any_script_is_left_alone():
    text = "naïve 注文 שלום 👩‍🔧\tend\n"
    assert display.visible(text) == text
