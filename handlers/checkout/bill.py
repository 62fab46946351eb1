from typing import Annotated, Literal

from msgspec import Meta, Struct

from bus import Events, OutgoingMessages, ProblemDetails, WriteAggregate

Ending = Literal["sold", "out of stock", "overdue"]


class BillPaid(Struct, frozen=True):
    amount: int


class BillRefunded(Struct, frozen=True):
    amount: int


class BillClosed(Struct, frozen=True):
    ending: Ending


class Bill(Struct):
    balance: int = 0
    ending: Ending | None = None

    def apply_paid(self, event: BillPaid) -> None:
        self.balance += event.amount

    def apply_refunded(self, event: BillRefunded) -> None:
        self.balance -= event.amount

    def apply_closed(self, event: BillClosed) -> None:
        self.ending = event.ending


class _ForBill(Struct):
    order_id: str

    @property
    def bill_id(self) -> str:
        return f"bill-{self.order_id}"


class PayBill(_ForBill):
    """The payment provider's word that money has come in. It may come at any time, so it is never refused."""

    amount: Annotated[int, Meta(gt=0)]


class RefundPayment(_ForBill):
    amount: int


class CloseBill(_ForBill):
    ending: Ending


class PaymentTaken(Struct):
    order_id: str
    amount: int


def handle_pay(command: PayBill, bill: Annotated[Bill | None, WriteAggregate()]) -> tuple[Events, OutgoingMessages]:
    return Events([BillPaid(command.amount)]), OutgoingMessages([PaymentTaken(command.order_id, command.amount)])


def handle_refund(command: RefundPayment, bill: Annotated[Bill, WriteAggregate()]) -> BillRefunded | ProblemDetails:
    if command.amount > bill.balance:
        return ProblemDetails(detail=f"Only {bill.balance} has been paid for order {command.order_id}", status=409)
    return BillRefunded(command.amount)


def handle_close(command: CloseBill, bill: Annotated[Bill | None, WriteAggregate()]) -> BillClosed:
    return BillClosed(command.ending)
