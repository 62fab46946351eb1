from typing import Annotated

from msgspec import Struct

from bus import Events, OutgoingMessages, ProblemDetails, WriteAggregate
from handlers.accounts.account import Account, Cents, Withdrawn


class Withdraw(Struct):
    account_id: str
    amount: Cents
    version: int | None = None


class SendReceipt(Struct):
    account_id: str
    amount: int


class WithdrawHandler:
    def validate(self, command: Withdraw, account: Account) -> ProblemDetails | None:
        if account.balance < command.amount:
            return ProblemDetails(detail="Not enough funds", status=400)
        return None

    def handle(
        self, command: Withdraw, account: Annotated[Account, WriteAggregate()]
    ) -> tuple[Events, OutgoingMessages]:
        return Events([Withdrawn(command.amount)]), OutgoingMessages([SendReceipt(account.id, command.amount)])
