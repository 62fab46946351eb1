"""The job, with an inline projection that keeps a document for each account."""

from typing import Annotated

from msgspec import Struct

from benchmarks.services import bank
from benchmarks.services.bank import Account, Deposit, Deposited
from bus import Events, Lifecycle, OutgoingMessages, WriteAggregate, document, projection


@document
@projection(Lifecycle.INLINE)
class Statement(Struct):
    id: str = ""
    balance: int = 0

    def apply(self, event: Deposited) -> None:
        self.balance += event.amount


def handle(command: Deposit, account: Annotated[Account | None, WriteAggregate()]) -> tuple[Events, OutgoingMessages]:
    return bank.handle_deposit(command, account)
