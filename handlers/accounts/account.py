from typing import Annotated, Self

from msgspec import Meta, Struct

Cents = Annotated[int, Meta(gt=0)]


class AccountOpened(Struct, frozen=True):
    owner: str


class Deposited(Struct, frozen=True):
    amount: int


class Withdrawn(Struct, frozen=True):
    amount: int


class Account(Struct):
    owner: str
    balance: int = 0
    id: str = ""
    version: int = 0

    @classmethod
    def create(cls, event: AccountOpened) -> Self:
        return cls(event.owner)

    def apply_deposit(self, event: Deposited) -> None:
        self.balance += event.amount

    def apply_withdrawal(self, event: Withdrawn) -> None:
        self.balance -= event.amount
