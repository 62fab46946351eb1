"""A saga that uses the other features: a broadcast, a forwarded event, a document, a locked stream and its own SQL."""

from datetime import timedelta
from typing import Annotated, Self

from msgspec import Struct

from bus import (
    Completed,
    Entity,
    Event,
    Execute,
    Options,
    Save,
    Timeout,
    WriteAggregate,
    broadcast,
    document,
    saga,
)

table = "reminders"
broken = set()
"""The loans whose timeout fails."""


@broadcast
class LoanAgreed(Struct):
    loan_id: str
    lender_id: str


class Repay(Struct):
    loan_id: str


class Repaid(Struct): ...


class Reminded(Struct): ...


class Due(Struct):
    loan_id: str


class Loan(Struct):
    def apply(self, event: Repaid | Reminded) -> None: ...


@document
class Lender(Struct):
    id: str
    loans: int = 0


@saga(by="case_id")
class Collection(Struct):
    case_id: str
    reminders: int = 0

    @classmethod
    def start(cls, message: LoanAgreed, lender: Annotated[Lender, Entity()]) -> tuple[Self, Save, Timeout]:
        lender.loans += 1
        return cls(message.loan_id), Save(lender), Timeout(Due(message.loan_id), delay=timedelta(0))

    def handle_due(
        self, message: Due, loan: Annotated[Loan | None, WriteAggregate(exclusive=True)]
    ) -> tuple[Reminded, Execute]:
        self.reminders += 1
        return Reminded(), Execute(f"INSERT INTO {table} VALUES ($1)", None if self.case_id in broken else self.case_id)

    def handle_repaid(self, message: Event[Repaid]) -> Completed:
        return Completed()


def handle_repay(command: Repay, loan: Annotated[Loan | None, WriteAggregate()]) -> Repaid:
    return Repaid()


def configure(options: Options) -> None:
    options.forward_events(Repaid)
