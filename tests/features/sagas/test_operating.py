"""`bus sagas`, the console's pages, the metrics, and `bus describe`."""

import asyncio
import html
import re

import httpx
import pytest

from bus import ProblemException
from bus.console.server import serving_ops
from bus.worker.gauges import Gauges
from bus.worker.worker import Worker
from tests.console.test_console import MARKUP, text_of
from tests.features.sagas.looking import state
from tests.features.sagas.shop import Ask, Close, Deal, Note, Open, calls, gates
from tests.support.waiting import eventually

AGE = "UPDATE sagas SET waits_until = waits_until - interval '2 h', started_at = started_at - interval '2 h'"


async def test_running_sagas_are_listed_oldest_first_and_shown_with_their_history(deals, cli, db):
    service = deals()
    async with service.client() as bus:
        for message in (Open("z", overdue_in=86400), Open("done"), Open("a\x1b[2J"), Close("done"), Ask("z")):
            await bus.invoke(message)
        await bus.invoke(Open("z"))
        with pytest.raises(ProblemException):
            await bus.invoke(Note("z", 13))
    await db.execute(AGE)

    def ids(*options, of=service):
        return [each["id"] for each in cli(of, "sagas", "--json", *options).json]

    assert (ids(), ids("--completed"), ids("--stalled")) == (["z", "a\x1b[2J"], ["done"], ["a\x1b[2J"])
    assert ids("--saga", "Part") == ids(of=deals(service={"name": "other"})) == []
    first = cli(service, "sagas", "list", "--limit", 1)
    rest = cli(service, "sagas", "--after", first.err.split()[-1]).out
    assert re.search(r"Deal +z +running .* Note +20", first.out) and r"a\x1b[2J  stalled" in rest

    whole = cli(service, "sagas", "show", "Deal", "z", "--json").json
    assert whole["state"] == {"deal_id": "z", "notes": [0]}
    assert [each["message_type"] for each in whole["timeouts"]] == ["Overdue"]
    assert [(s["message_type"], s["method"], s["outcome"], s["detail"], s["sent"]) for s in whole["history"]] == [
        ("Open", "start", "started", None, ["Overdue"]),
        ("Ask", "handle_ask", "handled", None, ["Question"]),
        ("Open", None, "ignored", "the saga has started already", []),
        ("Note", "handle_note", "rejected", "Unlucky", []),
    ]
    assert "handled by handle_ask" in cli(service, "sagas", "show", "Deal", "z").out
    assert "There is no saga 'Deal' with the id 'y'" in cli(service, "sagas", "show", "Deal", "y", code=1).err


async def test_ending_one_removes_its_timeouts_and_makes_a_step_under_way_late(deals, cli, db):
    service = deals(postgres={"lock_timeout": "50ms"})
    async with service.client() as bus:
        await bus.invoke(Open("d", overdue_in=3600))
        async with db.transaction():
            await db.execute("SELECT take_locks('{document:Deal:d}', 1000)")
            assert "An open transaction holds" in cli(service, "sagas", "end", "Deal", "d", code=1).err
        gates[1] = asyncio.Event()
        deciding = asyncio.create_task(bus.invoke(Note("d", 1)))
        await eventually(lambda: calls)

        assert cli(service, "sagas", "end", "Deal", "d").out == "Ended Deal d, and removed 1 timeout\n"
        gates[1].set()
        await deciding
        assert await state(bus, "d") == Deal("d", [0, "late 1"])
    assert await db.fetchval("SELECT count(*) FROM scheduled") == 0
    assert await db.fetchval("SELECT expires_at > now() + interval '6 d' FROM documents")
    assert "has completed already" in cli(service, "sagas", "end", "Deal", "d", code=1).err


async def test_running_or_cancelling_the_retries_leaves_the_timeouts_alone(deals, cli, db):
    service = deals()
    async with service.client() as bus:
        await bus.invoke(Open("d", overdue_in=3600))

    for verb in ("run", "cancel"):
        assert cli(service, "scheduled", verb, "--retries", "--json").json["count"] == 0
    assert re.search(r"Overdue .* Deal$", cli(service, "scheduled", "list").out, re.M)
    assert await db.fetchval("SELECT due_at > now() FROM scheduled")


async def test_a_long_history_keeps_its_first_step_and_its_latest_thousand(deals, db):
    async with deals().client() as bus:
        await bus.invoke(Open("d"))
        step = 'json_populate_record(NULL::unit_saga_step, (to_jsonb(s) || \'{"outcome": "handled"}\')::json)'
        await db.execute(f"SELECT add_saga_step({step}) FROM sagas s, generate_series(1, 1005)")
    assert await db.fetchval("SELECT array_agg(step ORDER BY step) FROM saga_steps") == [1, *range(7, 1007)]


async def test_the_console_lists_shows_and_ends_one_and_the_metrics_count_it(deals, db):
    worker, id = Worker(deals(ops={"port": 0, "console": True}).client()), f"{MARKUP}\n../x"
    async with serving_ops(worker) as url, worker, httpx.AsyncClient(base_url=url, trust_env=False, timeout=60) as http:
        for message in (Open(id, overdue_in=1800), Open("second", overdue_in=86400)):
            await worker.bus.invoke(message)
        await db.execute(AGE)
        await (gauges := Gauges(worker.node, lambda: True))._ask_postgres()
        running, stalled, age = (
            {labels["bus.saga"]: value for value, labels in gauges._readings()[f"bus.sagas.{name}"]}
            for name in ("running", "stalled", "age")
        )
        assert (running["Deal"], stalled["Deal"], running["Part"]) == (2, 1, 0) and age["Deal"] > 7200

        async def showing(path, wanted):
            text = (await http.get(path)).text
            return wanted in text and text

        metrics = await eventually(lambda: showing("/metrics", "bus_sagas_stalled{"))
        assert re.search(r'bus_saga_steps_total\{.*bus_outcome="started".*bus_saga="Deal"', metrics)
        await eventually(lambda: showing("/", "Deal has 1 instance with no message for an hour"))

        async def follow(page, path):
            assert "<script>" not in page.text
            return await http.get(html.unescape(re.search(rf'href="({path}\?[^"]*)"', page.text)[1]))

        listing = await http.get("/sagas")
        assert re.search(r"\.\./x stalled Deal Open .* second Deal", text_of(listing))
        shown = await follow(listing, "/sagas/instance")
        assert re.search(r'1 Open .* started start Sent Overdue .* "notes": .* Timeout Due Overdue', text_of(shown))
        question = await follow(shown, "/sagas/end")
        form = {"named": html.unescape(re.search(r'name="named" value="([^"]*)"', question.text)[1])}

        assert (await http.post("/sagas/end", data=form, headers={"Origin": "http://other.example"})).status_code == 403
        assert (await http.post("/sagas/end", data={"named": form["named"] + "0"})).status_code == 409
        assert "ended from the console" in text_of(await http.post("/sagas/end", data=form, follow_redirects=True))
        assert (await http.post("/sagas/end", data=form)).status_code == 409
        assert await db.fetchval("SELECT count(*) FROM scheduled") == 1
        assert "../x" not in text_of(await http.get("/sagas"))
        assert (await http.get("/sagas/instance?saga=Deal&id=%00")).status_code == 404


def test_describe_shows_each_method_and_draws_the_saga_as_one_node(service, cli):
    shop = service(["handlers.checkout"])
    described = cli(shop, "describe", "--json").json
    assert described["warnings"] == []
    assert described["sagas"] == [
        {
            "name": "Checkout",
            "by": "order_id",
            "started_by": ["BeginCheckout"],
            "handles": ["StockHeld", "PaymentTaken", "OutOfStock", "PaymentOverdue"],
            "late": ["StockHeld", "PaymentTaken"],
        }
    ]
    text = cli(shop, "describe").out
    assert all(each in text for each in ("Checkout by order_id (saga)", "Checkout.late_paid", "Started by"))
    chart = cli(shop, "describe", "--mermaid").out
    [node] = re.findall(r'(n\d+)\["Checkout"\]', chart)
    for edge in (f'{node} -->|"ReserveStock"|', f'|"StockHeld"| {node}', f'{node} -->|"PaymentOverdue"| {node}'):
        assert edge in chart
    assert "BeginCheckout" in cli(shop, "describe", "--asyncapi").out
