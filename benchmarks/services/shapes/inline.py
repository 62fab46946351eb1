"""The job, with an inline projection that makes one upsert for each event."""

from typing import Annotated

import asyncpg

from benchmarks.services import bank
from benchmarks.services.bank import Account, Deposit, Deposited
from benchmarks.services.shapes.tally import ADD
from bus import Event, Events, Lifecycle, OutgoingMessages, WriteAggregate, projection


@projection(Lifecycle.INLINE)
class Tallies:
    async def apply(self, event: Event[Deposited], db: asyncpg.Connection) -> None:
        await db.execute(ADD, event.stream_id, event.data.amount)


def handle(command: Deposit, account: Annotated[Account | None, WriteAggregate()]) -> tuple[Events, OutgoingMessages]:
    return bank.handle_deposit(command, account)
