from datetime import timedelta

from bus.testing import Harness, Scenario
from handlers.checkout.bill import BillClosed, BillPaid, BillRefunded, CloseBill, PayBill, PaymentTaken, RefundPayment
from handlers.checkout.checkout import BeginCheckout, Checkout, PaymentOverdue
from handlers.checkout.stock import AddStock, OutOfStock, ReleaseStock, ReserveStock, StockChanged, StockHeld

BEGIN = BeginCheckout("o-1", "tea", 30)


def test_a_checkout_asks_for_its_item_and_sets_a_deadline(bus_scenario: Scenario) -> None:
    outcome = bus_scenario.when(BEGIN)

    outcome.then_saga(Checkout("o-1", "tea", 30)).then_sent(ReserveStock("tea")).then_scheduled(PaymentOverdue())


def test_a_held_item_is_sold_for_the_right_amount_and_released_if_that_is_overdue(bus_scenario: Scenario) -> None:
    bus_scenario.given_saga(held := Checkout("o-1", "tea", 30, held=True))

    bus_scenario.when(PaymentTaken("o-1", 30)).then_completed().then_sent(CloseBill("o-1", "sold"))
    bus_scenario.when(PaymentTaken("o-1", 29)).then_saga(held).then_sent(RefundPayment("o-1", 29))
    bus_scenario.when(PaymentOverdue()).then_completed().then_sent(CloseBill("o-1", "overdue"), ReleaseStock("tea"))


def test_a_payment_is_refunded_if_it_is_the_second_or_there_is_no_stock(bus_scenario: Scenario) -> None:
    bus_scenario.given_saga(Checkout("o-1", "tea", 30, paid=True))

    bus_scenario.when(PaymentTaken("o-1", 30)).then_sent(RefundPayment("o-1", 30))
    bus_scenario.when(OutOfStock()).then_sent(CloseBill("o-1", "out of stock"), RefundPayment("o-1", 30))


def test_what_comes_after_the_end_goes_back(bus_scenario: Scenario) -> None:
    bus_scenario.given_saga(Checkout("o-1", "tea", 30), completed=True)

    bus_scenario.when(PaymentTaken("o-1", 30)).then_sent(RefundPayment("o-1", 30))
    bus_scenario.when(StockHeld()).then_sent(ReleaseStock("tea"))


async def test_one_customer_pays_in_time_and_another_too_late(bus_harness: Harness) -> None:
    await bus_harness.send(AddStock("tea", 2))
    await bus_harness.send(BEGIN)
    await bus_harness.send(BeginCheckout("o-2", "tea", 30))
    await bus_harness.advance(timedelta(minutes=14))
    await bus_harness.send(PayBill("o-1", 30))
    assert await bus_harness.scheduled() == [PaymentOverdue()]

    await bus_harness.advance(timedelta(minutes=1))
    await bus_harness.send(PayBill("o-2", 30))

    assert await bus_harness.events("bill-o-1") == [BillPaid(30), BillClosed("sold")]
    assert await bus_harness.events("bill-o-2") == [BillClosed("overdue"), BillPaid(30), BillRefunded(30)]
    assert await bus_harness.events("stock-tea") == [StockChanged(by) for by in (2, -1, -1, 1)]
