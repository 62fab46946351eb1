"""The job, with a handler that returns one upsert as an `Execute`."""

from typing import Annotated

from benchmarks.services import bank
from benchmarks.services.bank import Account, Deposit
from benchmarks.services.shapes.tally import ADD
from bus import Events, Execute, OutgoingMessages, WriteAggregate


def handle(
    command: Deposit, account: Annotated[Account | None, WriteAggregate()]
) -> tuple[Events, OutgoingMessages, Execute]:
    return *bank.handle_deposit(command, account), Execute(ADD, command.account_id, command.amount)
