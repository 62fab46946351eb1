"""The job, with each account a saga and each deposit a step of it."""

from typing import Self

from msgspec import Struct

from benchmarks.services.bank import Deposit, Receipt
from bus import saga


@saga(by="account_id")
class SavingsPlan(Struct):
    account_id: str
    balance: int

    @classmethod
    def start(cls, command: Deposit) -> tuple[Self, Receipt]:
        return cls(command.account_id, command.amount), Receipt(command.account_id, command.amount)

    def handle(self, command: Deposit) -> Receipt:
        self.balance += command.amount
        return Receipt(command.account_id, command.amount)
