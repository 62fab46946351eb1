"""The job, with a handler that takes the connection and makes one upsert on it."""

from typing import Annotated

import asyncpg

from benchmarks.services import bank
from benchmarks.services.bank import Account, Deposit
from benchmarks.services.shapes.tally import ADD
from bus import Events, OutgoingMessages, WriteAggregate


async def handle(
    command: Deposit, db: asyncpg.Connection, account: Annotated[Account | None, WriteAggregate()]
) -> tuple[Events, OutgoingMessages]:
    await db.execute(ADD, command.account_id, command.amount)
    return bank.handle_deposit(command, account)
