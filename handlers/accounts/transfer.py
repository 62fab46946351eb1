from typing import Annotated

from msgspec import Struct

from bus import EventStream, ProblemDetails, WriteAggregate
from handlers.accounts.account import Account, Cents, Deposited, Withdrawn


class Transfer(Struct):
    from_id: str
    to_id: str
    amount: Cents


class TransferHandler:
    def validate(self, command: Transfer, source: Account) -> ProblemDetails | None:
        if source.balance < command.amount:
            return ProblemDetails(detail="Not enough funds", status=400)
        return None

    def handle(
        self,
        command: Transfer,
        source: Annotated[EventStream[Account], WriteAggregate("from_id")],
        target: Annotated[EventStream[Account], WriteAggregate("to_id")],
    ) -> None:
        source.append(Withdrawn(command.amount))
        target.append(Deposited(command.amount))
