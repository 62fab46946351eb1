"""The job, with the account locked while its handler runs."""

from typing import Annotated

from benchmarks.services import bank
from benchmarks.services.bank import Account, Deposit
from bus import Events, OutgoingMessages, WriteAggregate


def handle(
    command: Deposit, account: Annotated[Account | None, WriteAggregate(exclusive=True)]
) -> tuple[Events, OutgoingMessages]:
    return bank.handle_deposit(command, account)
