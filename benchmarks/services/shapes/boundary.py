"""The job, with the balance read from tagged events in place of a stream."""

from typing import Annotated

from msgspec import Struct

from benchmarks.services.bank import Deposit, Receipt
from bus import BoundaryModel, Events, EventTagQuery, OutgoingMessages, Tag


class PaidIn(Struct):
    account_id: Annotated[str, Tag("holder")]
    amount: int
    balance: int


class Funds(Struct):
    balance: int = 0

    def apply(self, event: PaidIn) -> None:
        self.balance += event.amount


class PayInHandler:
    def load(self, command: Deposit) -> EventTagQuery:
        return EventTagQuery.for_tag("holder", command.account_id).of_types(PaidIn)

    def handle(
        self, command: Deposit, funds: Annotated[Funds | None, BoundaryModel()]
    ) -> tuple[Events, OutgoingMessages]:
        paid_in = PaidIn(command.account_id, command.amount, (funds or Funds()).balance + command.amount)
        return Events([paid_in]), OutgoingMessages([Receipt(command.account_id, command.amount)])
