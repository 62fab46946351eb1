from msgspec import Struct

from bus import UpdatedAggregate, aggregate_handler
from handlers.accounts.account import Account, Cents, Deposited


class Deposit(Struct):
    account_id: str
    amount: Cents


@aggregate_handler
def handle(command: Deposit, account: Account) -> tuple[Deposited, UpdatedAggregate]:
    return Deposited(command.amount), UpdatedAggregate()
