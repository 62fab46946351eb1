"""The part of the bank that uses `Execute` and documents. It is apart from `service/`, which older releases run too."""

import uuid
from typing import Annotated

from msgspec import Struct

from bus import Event, Execute, Lifecycle, OutgoingMessages, WriteAggregate, document, projection
from tests.chaos.service.bank import Credited, Debited, Stream, credit, transfer


class NotedDeposit(Struct):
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
