from typing import Any

from bus.testing import Harness
from handlers.orders.mark_item_ready import MarkItemReady
from handlers.orders.place_order import PlaceOrder
from handlers.staff import Staff


async def test_staff_filter_and_page_the_orders(bus_harness: Harness) -> None:
    odd_name = "\0" + "\N{TEACUP WITHOUT HANDLE}" * 300
    for number, customer in enumerate(["Ada", odd_name, "Ada", "Ada"], 1):
        await bus_harness.send(PlaceOrder(f"o-{number}", customer, ["tea"]))
    await bus_harness.send(MarkItemReady("o-3", "tea"))
    staff = bus_harness.http(Staff("bo"))

    async def listed(**query: Any) -> tuple[list[str], str | None]:
        page = (await staff.get("/orders", params=query)).json()
        return [order["id"] for order in page["items"]], page["next"]

    assert await listed() == (["o-4", "o-3", "o-2", "o-1"], None)
    assert await listed(status="shipped") == (["o-3"], None)
    assert await listed(customer="Ada", status="placed") == (["o-4", "o-1"], None)
    assert await listed(customer=odd_name) == (["o-2"], None)
    first, after = await listed(customer="Ada", limit=2)
    assert (first, await listed(customer="Ada", limit=2, after=after)) == (["o-4", "o-3"], (["o-1"], None))

    assert (await bus_harness.http().get("/orders")).status_code == 401
    refused = await staff.get("/orders?status=lost&limit=0")
    assert [error["field"] for error in refused.json()["errors"]] == ["status", "limit"]
    assert (await staff.get("/orders?after=junk")).status_code == 400
