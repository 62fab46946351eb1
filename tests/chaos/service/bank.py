"""Accounts, with handlers that are pure, async, exclusive, or write SQL of their own."""

import asyncio
import uuid
from typing import Annotated

import asyncpg
from msgspec import Struct

from bus import Event, EventStream, Lifecycle, OutgoingMessages, WriteAggregate, projection, snapshot
from tests.chaos.service.receipts import Receipt


class Deposit(Struct):
    command: str
    to_id: str
    amount: int


class AsyncDeposit(Struct):
    command: str
    to_id: str
    amount: int


class JournalledDeposit(Struct):
    command: str
    to_id: str
    amount: int


class LockedDeposit(Struct):
    command: str
    to_id: str
    amount: int


class Transfer(Struct):
    """Moves the amount, or all that there is, so its effect depends on the balance that it loaded."""

    command: str
    from_id: str
    to_id: str
    amount: int


class LockedTransfer(Struct):
    """The same under locks, which commits in a transaction of its own and not in a group."""

    command: str
    from_id: str
    to_id: str
    amount: int


class CountedTransfer(Struct):
    """It takes no lock, so its inline projection runs in a group's transaction."""

    command: str
    from_id: str
    to_id: str
    amount: int


class Credited(Struct):
    command: str
    attempt: str
    amount: int
    balance: int


class Debited(Struct):
    command: str
    attempt: str
    amount: int
    balance: int


class DebitedUnderLock(Debited):
    """A type of its own for the inline projection, so that other transfers keep to the plain commit."""


@snapshot(Lifecycle.INLINE)
class Account(Struct):
    balance: int = 0
    padding: tuple[int, ...] = (0,) * 64
    """It makes the state large, so most commands apply their events in place, and some to a second copy."""

    def apply_credit(self, event: Credited) -> None:
        self.balance += event.amount

    def apply_debit(self, event: Debited | DebitedUnderLock) -> None:
        self.balance -= event.amount


Stream = EventStream[Account | None]


def handle_deposit(command: Deposit, target: Annotated[Stream, WriteAggregate("to_id")]) -> OutgoingMessages:
    return credit(command.command, uuid.uuid4().hex, target, command.amount)


async def handle_async_deposit(
    command: AsyncDeposit, target: Annotated[Stream, WriteAggregate("to_id")]
) -> OutgoingMessages:
    await asyncio.sleep(0.005)  # Time for a rival to change the account.
    return credit(command.command, uuid.uuid4().hex, target, command.amount)


async def handle_journalled_deposit(
    command: JournalledDeposit, target: Annotated[Stream, WriteAggregate("to_id")], db: asyncpg.Connection
) -> OutgoingMessages:
    attempt = uuid.uuid4().hex
    # The table has no key, so a second row for one command would stay to be found.
    await db.execute(
        "INSERT INTO journal VALUES ($1, $2, $3, $4)", command.command, attempt, command.to_id, command.amount
    )
    return credit(command.command, attempt, target, command.amount)


def handle_locked_deposit(
    command: LockedDeposit, target: Annotated[Stream, WriteAggregate("to_id", exclusive=True)]
) -> OutgoingMessages:
    return credit(command.command, uuid.uuid4().hex, target, command.amount)


def handle_transfer(
    command: Transfer,
    source: Annotated[Stream, WriteAggregate("from_id")],
    target: Annotated[Stream, WriteAggregate("to_id")],
) -> OutgoingMessages:
    return transfer(command, source, target, Debited)


def handle_locked_transfer(
    command: LockedTransfer,
    source: Annotated[Stream, WriteAggregate("from_id", exclusive=True)],
    target: Annotated[Stream, WriteAggregate("to_id", exclusive=True)],
) -> OutgoingMessages:
    return transfer(command, source, target, DebitedUnderLock)


def handle_counted_transfer(
    command: CountedTransfer,
    source: Annotated[Stream, WriteAggregate("from_id")],
    target: Annotated[Stream, WriteAggregate("to_id")],
) -> OutgoingMessages:
    return transfer(command, source, target, DebitedUnderLock)


def transfer(command, source, target, debit):
    attempt, amount = uuid.uuid4().hex, min(command.amount, _balance(source))
    source.append(debit(command.command, attempt, amount, _balance(source) - amount))
    return credit(command.command, attempt, target, amount)


def credit(command, attempt, target, amount):
    target.append(Credited(command, attempt, amount, _balance(target) + amount))
    return OutgoingMessages([Receipt(command, attempt)])


def _balance(stream):
    return stream.aggregate.balance if stream.aggregate else 0


# Both add rather than overwrite, so an event that is applied twice or never shows in the end.
@projection(Lifecycle.ASYNC)
class Balances:
    async def setup(self, db: asyncpg.Connection) -> None:
        await db.execute(
            "CREATE TABLE IF NOT EXISTS balances (id text PRIMARY KEY, total bigint, events bigint, in_order boolean)"
        )

    async def apply(self, event: Event[Credited | Debited | DebitedUnderLock], db: asyncpg.Connection) -> None:
        await db.execute(
            "INSERT INTO balances AS b VALUES ($1, $2, 1, $3::bigint = 1) ON CONFLICT (id) DO UPDATE "
            "SET total = b.total + $2, events = b.events + 1, in_order = b.in_order AND b.events + 1 = $3",
            event.stream_id,
            event.data.amount if isinstance(event.data, Credited) else -event.data.amount,
            event.version,
        )


@projection(Lifecycle.INLINE)
class LockedDebits:
    async def setup(self, db: asyncpg.Connection) -> None:
        await db.execute("CREATE TABLE IF NOT EXISTS locked_debits (id text PRIMARY KEY, total bigint, events bigint)")

    async def apply(self, event: Event[DebitedUnderLock], db: asyncpg.Connection) -> None:
        await db.execute(
            "INSERT INTO locked_debits AS d VALUES ($1, $2, 1) ON CONFLICT (id) DO UPDATE "
            "SET total = d.total + $2, events = d.events + 1",
            event.stream_id,
            -event.data.amount,
        )
