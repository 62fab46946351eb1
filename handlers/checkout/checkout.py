from datetime import timedelta
from typing import Annotated, Self

from msgspec import Meta, Struct

from bus import Completed, OutgoingMessages, Timeout, saga
from handlers.checkout.bill import CloseBill, Ending, PaymentTaken, RefundPayment
from handlers.checkout.stock import OutOfStock, ReleaseStock, ReserveStock, StockHeld


class BeginCheckout(Struct):
    order_id: str
    sku: str
    price: Annotated[int, Meta(gt=0)]
    pay_within: timedelta = timedelta(minutes=15)


class PaymentOverdue(Struct):
    pass


@saga(by="order_id")
class Checkout(Struct):
    """An item is sold once it is both held and paid for. Otherwise the item and the money go back."""

    order_id: str
    sku: str
    price: int
    held: bool = False
    paid: bool = False

    @classmethod
    def start(cls, message: BeginCheckout) -> tuple[Self, ReserveStock, Timeout]:
        checkout = cls(message.order_id, message.sku, message.price)
        return checkout, ReserveStock(message.sku), Timeout(PaymentOverdue(), delay=message.pay_within)

    def handle_held(self, message: StockHeld) -> tuple[CloseBill, Completed] | None:
        self.held = True
        return self._sell_if_ready()

    def handle_paid(self, message: PaymentTaken) -> tuple[CloseBill, Completed] | RefundPayment | None:
        if self.paid or message.amount != self.price:
            return RefundPayment(self.order_id, message.amount)
        self.paid = True
        return self._sell_if_ready()

    def handle_failure(self, message: OutOfStock | PaymentOverdue) -> tuple[OutgoingMessages, Completed]:
        ending: Ending = "out of stock" if isinstance(message, OutOfStock) else "overdue"
        messages = OutgoingMessages([CloseBill(self.order_id, ending)])
        if self.held:
            messages.append(ReleaseStock(self.sku))
        if self.paid:
            messages.append(RefundPayment(self.order_id, self.price))
        return messages, Completed()

    def late_paid(self, message: PaymentTaken) -> RefundPayment:
        return RefundPayment(self.order_id, message.amount)

    def late_held(self, message: StockHeld) -> ReleaseStock:
        return ReleaseStock(self.sku)

    def _sell_if_ready(self) -> tuple[CloseBill, Completed] | None:
        return (CloseBill(self.order_id, "sold"), Completed()) if self.held and self.paid else None
