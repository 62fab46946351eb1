"""The job: load an account, append an event, and send a receipt."""

from typing import Annotated

from msgspec import Struct

from bus import Events, Lifecycle, OutgoingMessages, WriteAggregate, snapshot


class Deposit(Struct):
    account_id: str
    amount: int


class Credit(Struct):
    """Load and save only, as the `eventsourcing` peer does."""

    account_id: str
    amount: int


class CreditSavings(Struct):
    savings_id: str
    amount: int


class Deposited(Struct):
    amount: int
    balance: int
    """Stored so that the check can tell that the account was really loaded."""


class Receipt(Struct):
    account_id: str
    amount: int


class Account(Struct):
    balance: int = 0

    def apply(self, event: Deposited) -> None:
        self.balance += event.amount


@snapshot(Lifecycle.INLINE)
class Savings(Struct):
    balance: int = 0

    def apply(self, event: Deposited) -> None:
        self.balance += event.amount


def handle_deposit(
    command: Deposit, account: Annotated[Account | None, WriteAggregate()]
) -> tuple[Events, OutgoingMessages]:
    deposited = Deposited(command.amount, (account.balance if account else 0) + command.amount)
    return Events([deposited]), OutgoingMessages([Receipt(command.account_id, command.amount)])


def handle_credit(command: Credit, account: Annotated[Account | None, WriteAggregate()]) -> Deposited:
    return Deposited(command.amount, (account.balance if account else 0) + command.amount)


def handle_savings(command: CreditSavings, savings: Annotated[Savings, WriteAggregate()]) -> Deposited:
    return Deposited(command.amount, savings.balance + command.amount)
