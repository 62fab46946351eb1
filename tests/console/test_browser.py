"""The console in Chromium, used as somebody on call would use it."""

from datetime import timedelta
from decimal import Decimal

import pytest
from playwright.async_api import async_playwright, expect
from starlette.responses import HTMLResponse

from bus.console.server import serving_ops
from bus.http.server import serving
from bus.worker.worker import Worker
from handlers.accounts.open_account import OpenAccount
from handlers.products.add_product import AddProduct
from tests.support.packages import apt_install
from tests.support.service import write_module
from tests.support.waiting import eventually

pytestmark = pytest.mark.xdist_group("browser")  # So that the module's fixture is made once.

TOKEN = "a-long-random-token"
TRACE_ID = "4bf92f3577b34da6a3ce929d0e0e4736"
MARKUP = "<img src=x onerror=\"document.title='ran'\">"
LONG = "W" * 150
WITH_TABLES = ["", "dead-letters", "rejections", "scheduled", "streams", f"streams?id={LONG}"]
WITH_TABLES += ["documents", "documents?type=Product"]
TOO_WIDE = """document.querySelector('td') ? [...document.querySelectorAll('html, nav, .card')]
    .filter(box => box.scrollWidth > box.clientWidth).map(box => box.tagName) : 'no table'"""
SOURCE = """
from msgspec import Struct
from bus import OutgoingMessages
from handlers.accounts.open_account import OpenAccount

class Enrol(Struct):
    account_id: str
    owner: str

attempts = []

def handle(command: Enrol) -> OutgoingMessages:
    attempts.append(command)
    if len(attempts) == 1:
        raise TimeoutError("The registry did not answer")
    return OutgoingMessages([OpenAccount(command.account_id, command.owner)])
"""


@pytest.fixture(scope="module")
def chromium():
    return apt_install("chromium")


@pytest.fixture
async def page(chromium):
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu", "--disable-quic"])
        expect.set_options(timeout=30_000)
        yield await browser.new_page()
        await browser.close()


# Installing Chromium is not the test's time.
@pytest.mark.timeout(300, func_only=True)
async def test_signing_in_finding_a_failure_replaying_it_and_following_what_it_caused(
    page, service, amqp, rabbitmq_url, queue_name, db, tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("bus.console.history._TIMEOUT", 30)  # Or a slow server would show as one that gives no answer.
    made = service(
        ["handlers", write_module(tmp_path, SOURCE)],
        rabbitmq={"url": rabbitmq_url},
        listen=[{"queue": queue_name()}],
        ops={"port": 0, "console": True, "token": TOKEN, "trace_url": "https://traces.example/t/{trace_id}"},
    )
    requested, complaints = [], []
    page.on("request", lambda request: requested.append(request.url))
    page.on("console", lambda message: "status of 401" in message.text or complaints.append(message.text))
    heading = page.get_by_role("heading", level=1)

    async def dead_letters_number(count):
        return await db.fetchval("SELECT count(*) = $1 FROM dead_letters", count)

    worker = Worker(made.client())
    async with serving_ops(worker) as url, worker:
        body, headers = (
            {"account_id": "eu/../1", "owner": MARKUP},
            {"traceparent": f"00-{TRACE_ID}-00f067aa0ba902b7-01"},
        )
        amqp.publish(queue_name(), "Enrol", body, message_id="enrol/1", headers=headers)
        amqp.publish(queue_name(), "Junk", MARKUP.encode())
        await eventually(lambda: dead_letters_number(2))

        await page.goto(f"{url}/dead-letters?error=registry")
        for token in ("wrong", TOKEN):
            await page.get_by_label("Token").fill(token)
            await page.get_by_role("button", name="Sign in").click()
        await expect(heading).to_have_text("Dead letters 1")
        assert await page.evaluate("document.cookie") == ""
        await expect(page.locator("main")).to_have_css("display", "grid")

        await page.get_by_role("link", name="Enrol").click()
        await expect(page.locator("#payload")).to_contain_text("<img src=x onerror=")
        await expect(page.get_by_text("raise TimeoutError")).to_be_visible()
        viewer = page.get_by_role("link", name="Open trace")
        await expect(viewer).to_have_attribute("href", f"https://traces.example/t/{TRACE_ID}")
        await page.get_by_role("button", name="Replay").click()
        await expect(page.get_by_role("status")).to_have_text("1 dead letter replayed.")
        await eventually(lambda: db.fetchval("SELECT count(*) FROM events"))

        await page.get_by_role("link", name="Messages").click()
        await page.get_by_label("Message id").fill("enrol/1")
        await page.keyboard.press("Enter")
        await expect(page.locator(".tree .tree")).to_contain_text("OpenAccount")
        await page.get_by_role("link", name="eu/../1").click()
        await expect(page.locator("#state")).to_contain_text('"balance": 0')
        await expect(page.locator("main img")).to_have_count(0)

        await page.get_by_role("link", name="Handlers").click()
        steps = page.get_by_role("region", name="MarkItemReady", exact=True).get_by_role("listitem")
        await expect(steps).to_have_text(["validate", "handle", "commit"])

        await page.get_by_role("link", name="Overview").click()
        await expect(page.locator("figure svg")).to_have_count(3)
        await page.get_by_role("link", name="1 dead letter to replay").click()
        assert complaints == []
        assert [each for each in requested if not each.startswith(url) or TOKEN in each] == []

        await page.set_viewport_size({"width": 360, "height": 740})
        await worker.bus.invoke(AddProduct(LONG, LONG, "tea", Decimal(1)))
        await worker.bus.invoke(OpenAccount(LONG, LONG), message_id=LONG)
        await worker.bus.schedule(OpenAccount(LONG, LONG), delay=timedelta(days=1))
        await worker.bus.send(AddProduct(LONG, LONG, "tea", Decimal(1)))
        await eventually(lambda: db.fetchval("SELECT count(*) FROM rejections"))
        for path in WITH_TABLES:
            await page.goto(f"{url}/{path}")
            assert await page.evaluate(TOO_WIDE) == [], path
        await page.get_by_role("link", name=LONG[:40]).click()
        await expect(page.locator("#state")).to_contain_text('"category": "tea"')

        # Another port of the same host is the same "site", so the browser does send it the cookie.
        form = f'<form method="post" action="{url}/dead-letters/discard"><button name="up_to" value="99">Go</button>'
        async with serving(HTMLResponse(form), "127.0.0.1", 0) as port:
            await page.goto(f"http://127.0.0.1:{port}")
            await page.get_by_role("button").click()
            await expect(page.locator("body")).to_contain_text("only from its own pages")
        assert await dead_letters_number(1)

        await page.goto(f"{url}/dead-letters")
        await page.get_by_role("link", name="Discard all").click()
        await expect(heading).to_have_text("Discard 1 dead letter?")
        await page.get_by_role("button", name="Discard").click()
        await expect(page.get_by_text("There are no dead letters")).to_be_visible()
        assert await dead_letters_number(0)

        await page.get_by_role("button", name="Sign out").click()
        await expect(heading).to_have_text("Sign in")
