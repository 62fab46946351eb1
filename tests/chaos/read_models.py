"""The part of the bank that needs a recent release. It is apart from `service/`, which older releases run too."""

import asyncio
import uuid
from typing import Annotated

from msgspec import Struct
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from bus import Entity, Event, Execute, Lifecycle, OutgoingMessages, Save, WriteAggregate, document, projection
from tests.chaos.service.bank import Credited, Debited, Stream, credit, transfer


class NotedDeposit(Struct):
    command: str
    to_id: str
    amount: int


class TillDeposit(Struct):
    command: str
    to_id: str
    amount: int
    till_id: str


class OrmDeposit(Struct):
    command: str
    to_id: str
    amount: int


class BranchTransfer(Struct):
    command: str
    from_id: str
    to_id: str
    amount: int


class DebitedAtBranch(Debited):
    """A type of its own for Branch, so that other transfers keep to the plain commit."""


def handle_noted_deposit(
    command: NotedDeposit, target: Annotated[Stream, WriteAggregate("to_id")]
) -> tuple[OutgoingMessages, Execute]:
    attempt = uuid.uuid4().hex
    row = Execute(
        "INSERT INTO journal VALUES ($1, $2, $3, $4)", command.command, attempt, command.to_id, command.amount
    )
    return credit(command.command, attempt, target, command.amount), row


@document
class Till(Struct):
    """Deposits to different accounts share one, so no stream's version keeps them from undoing each other."""

    id: str
    takings: list[tuple[str, str]] = []


async def handle_till_deposit(
    command: TillDeposit, target: Annotated[Stream, WriteAggregate("to_id")], till: Annotated[Till | None, Entity()]
) -> tuple[OutgoingMessages, Save]:
    await asyncio.sleep(0.005)  # Time for a rival to change the account or the till.
    attempt, till = uuid.uuid4().hex, till or Till(command.till_id)
    till.takings.append((command.command, attempt))
    return credit(command.command, attempt, target, command.amount), Save(till)


class Row(DeclarativeBase):
    pass


class JournalRow(Row):
    __tablename__ = "journal"
    command: Mapped[str]
    attempt: Mapped[str] = mapped_column(primary_key=True)
    account: Mapped[str]
    amount: Mapped[int]


async def handle_orm_deposit(
    command: OrmDeposit, target: Annotated[Stream, WriteAggregate("to_id")], orm: AsyncSession
) -> OutgoingMessages:
    attempt = uuid.uuid4().hex
    orm.add(JournalRow(command=command.command, attempt=attempt, account=command.to_id, amount=command.amount))
    return credit(command.command, attempt, target, command.amount)


def handle_branch_transfer(
    command: BranchTransfer,
    source: Annotated[Stream, WriteAggregate("from_id")],
    target: Annotated[Stream, WriteAggregate("to_id")],
) -> OutgoingMessages:
    return transfer(command, source, target, DebitedAtBranch)


@document
@projection(Lifecycle.INLINE)
class Branch(Struct):
    """The branch debits of all accounts whose ids end alike, so that every worker wants the same few documents."""

    id: str
    total: int = 0
    events: int = 0

    @staticmethod
    def identity(event: Event[DebitedAtBranch]) -> str:
        return event.stream_id[-1]

    def apply(self, event: DebitedAtBranch) -> None:
        self.total -= event.amount
        self.events += 1


@document
@projection(Lifecycle.ASYNC)
class Statement(Struct):
    id: str
    total: int = 0
    events: int = 0

    def apply(self, event: Credited | Debited) -> None:
        self.total += event.amount if isinstance(event, Credited) else -event.amount
        self.events += 1
