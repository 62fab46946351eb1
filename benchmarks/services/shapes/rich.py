"""The job on an aggregate of 200 dataclass lines, which gains one with each command, and in three steps."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated
from uuid import UUID, uuid4

from bus import Events, OutgoingMessages, ProblemDetails, WriteAggregate

OPENING_ENTRIES = 200


@dataclass
class Deposit:
    account_id: str
    amount: int


@dataclass
class Receipt:
    account_id: str
    amount: int


@dataclass
class Entry:
    reference: UUID
    fee: Decimal
    booked_at: datetime


@dataclass
class Booked:
    amount: int
    balance: int
    entries: list[Entry]
    entries_before: int
    """Stored so that the check can tell that the handler was given the whole ledger."""


@dataclass
class Ledger:
    balance: int = 0
    entries: list[Entry] = field(default_factory=list)

    def apply(self, event: Booked) -> None:
        self.entries.extend(event.entries)
        self.balance += event.amount


class BookingHandler:
    async def load(self, command: Deposit) -> datetime:
        return datetime.now(UTC)

    def validate(self, command: Deposit) -> ProblemDetails | None:
        if command.amount <= 0:
            return ProblemDetails(detail="A deposit must be above zero")
        return None

    def handle(
        self, command: Deposit, booked_at: datetime, ledger: Annotated[Ledger | None, WriteAggregate("account_id")]
    ) -> tuple[Events, OutgoingMessages]:
        ledger = ledger or Ledger()
        wanted = 1 if ledger.entries else OPENING_ENTRIES
        entries = [Entry(uuid4(), Decimal("0.25"), booked_at) for _ in range(wanted)]
        booked = Booked(command.amount, ledger.balance + command.amount, entries, len(ledger.entries))
        return Events([booked]), OutgoingMessages([Receipt(command.account_id, command.amount)])
