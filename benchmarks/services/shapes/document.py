"""The job, with the balance in a document and no events."""

from typing import Annotated

from msgspec import Struct

from benchmarks.services.bank import Deposit, Receipt
from bus import Entity, OutgoingMessages, Save, document


@document
class Account(Struct):
    id: str
    balance: int = 0


def handle(command: Deposit, account: Annotated[Account | None, Entity()]) -> tuple[Save, OutgoingMessages]:
    account = account or Account(command.account_id)
    account.balance += command.amount
    return Save(account), OutgoingMessages([Receipt(command.account_id, command.amount)])
