"""The job, with a handler that computes for 2 ms."""

from time import thread_time
from typing import Annotated

from benchmarks.services import bank
from benchmarks.services.bank import Account, Deposit
from bus import Events, OutgoingMessages, WriteAggregate


def handle(command: Deposit, account: Annotated[Account | None, WriteAggregate()]) -> tuple[Events, OutgoingMessages]:
    until = thread_time() + 0.002
    while thread_time() < until:
        sum(range(1000))
    return bank.handle_deposit(command, account)
