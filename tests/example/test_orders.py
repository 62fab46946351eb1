from bus.testing import Harness, Scenario
from handlers.orders.mark_item_ready import MarkItemReady
from handlers.orders.order import ItemReady, OrderPlaced, OrderReady, OrderShipped
from handlers.orders.place_order import PlaceOrder
from handlers.orders.ship_order import NotifyCustomer, ShipOrder

PLACED = OrderPlaced("Ada", ["tea", "cup"])


def test_an_order_is_placed_once_and_needs_items(bus_scenario: Scenario) -> None:
    bus_scenario.when(PlaceOrder("o-1", "Ada", [])).then_rejected(400)
    bus_scenario.when(PlaceOrder("o-1", "Ada", ["tea", "cup"])).then(PLACED)
    bus_scenario.given("o-1", PLACED).when(PlaceOrder("o-1", "Ada", ["tea"])).then_rejected(409)


def test_an_order_waits_for_its_other_items(bus_scenario: Scenario) -> None:
    bus_scenario.given("o-1", PLACED)

    bus_scenario.when(MarkItemReady("o-1", "tea")).then(ItemReady("tea")).then_sent()
    bus_scenario.when(ShipOrder("o-1")).then_rejected(409, "still lacks tea, cup")


def test_the_last_item_makes_an_order_ready_to_ship(bus_scenario: Scenario) -> None:
    bus_scenario.given("o-1", PLACED, ItemReady("tea"))

    bus_scenario.when(MarkItemReady("o-1", "cup")).then(ItemReady("cup"), OrderReady()).then_sent(ShipOrder("o-1"))


async def test_a_ready_order_ships_once_and_its_customer_hears(bus_harness: Harness) -> None:
    await bus_harness.send(PlaceOrder("o-1", "Ada", ["tea"]))
    await bus_harness.send(MarkItemReady("o-1", "tea"))
    await bus_harness.send(ShipOrder("o-1"))

    assert (await bus_harness.events("o-1"))[1:] == [ItemReady("tea"), OrderReady(), OrderShipped()]
    assert bus_harness.sent == [ShipOrder("o-1"), NotifyCustomer("Ada", "Order o-1 is on its way")]
    assert bus_harness.rejections == ["Order o-1 has already shipped"]
