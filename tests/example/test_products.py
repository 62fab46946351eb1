from decimal import Decimal

from bus.testing import Harness, Scenario
from handlers.products.add_product import AddProduct
from handlers.products.product import Product
from handlers.products.reprice import Reprice
from handlers.staff import Staff

SENCHA = Product("p-1", "Sencha", "tea", Decimal("4.50"))


def test_a_product_is_added_once(bus_scenario: Scenario) -> None:
    add = AddProduct("p-1", "Sencha", "tea", Decimal("4.50"))

    bus_scenario.when(add).then_saved(SENCHA)
    bus_scenario.given_documents(SENCHA).when(add).then_rejected(409)


def test_a_price_is_in_whole_cents(bus_scenario: Scenario) -> None:
    bus_scenario.when(Reprice("p-1", Decimal(5))).then_rejected(404)
    bus_scenario.given_documents(SENCHA)

    bus_scenario.when(Reprice("p-1", Decimal(5))).then_saved(Product("p-1", "Sencha", "tea", Decimal(5), revision=2))
    for price in ("0", "-1", "0.001", "1e30"):
        bus_scenario.when(Reprice("p-1", Decimal(price))).then_rejected(400)


async def test_staff_change_the_catalogue_and_anybody_browses_it(bus_harness: Harness) -> None:
    staff, anybody = bus_harness.http(Staff("ada")), bus_harness.http()
    for n in range(1, 26):
        body = {"product_id": f"p-{n}", "name": "Sencha", "category": "tea" if n > 2 else "cups", "price": str(n)}
        assert (await staff.post("/products", json=body)).json()["revision"] == 1
    for client, statuses in ((anybody, [401, 401, 401]), (staff, [409, 200, 204])):
        answers = [
            await client.post("/products", json=body),
            await client.put("/products/p-3/price", json={"price": "24.50"}),
            await client.delete("/products/p-4"),
        ]
        assert [answer.status_code for answer in answers] == statuses

    query = {"category": "tea", "max_price": "24.50", "order": "-price"}
    first = (await anybody.get("/products", params=query)).json()
    last = (await anybody.get("/products", params=query | {"after": first["next"]})).json()
    assert [each["id"] for each in first["items"] + last["items"]] == [f"p-{n}" for n in (3, *range(24, 4, -1))]
    assert last["next"] is None
    assert (await anybody.get("/products/p-3")).json()["price"] == "24.50"
    assert (await anybody.get("/products/p-4")).status_code == 404
