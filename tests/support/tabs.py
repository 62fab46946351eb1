"""A small service with one endpoint of each kind."""

from dataclasses import dataclass
from typing import Annotated, NewType
from uuid import UUID, uuid4

from msgspec import Meta, Struct

from bus import (
    Archived,
    Envelope,
    Events,
    EventStream,
    HandlerContinuation,
    NaturalKey,
    OnMissing,
    ProblemDetails,
    ReadAggregate,
    Reply,
    StartStream,
    UpdatedAggregate,
    WriteAggregate,
    aggregate_handler,
)
from bus.http import CreationResponse, delete, empty_response, get, post, put

Table = NewType("Table", str)


class Opened(Struct):
    table: Table


class Charged(Struct):
    amount: int


class Noted(Struct):
    """Nothing applies it."""

    text: str


class Tab(Struct):
    table: Annotated[Table, NaturalKey()]
    charges: list[int]
    id: UUID | None = None
    version: int = 0

    @classmethod
    def create(cls, event: Opened):
        return cls(event.table, [])

    def apply(self, event: Charged):
        self.charges.append(event.amount)


class OpenTab(Struct):
    table: Table


class OpenTabHandler:
    @post("/tabs")
    def handle(self, command: OpenTab) -> tuple[StartStream, CreationResponse]:
        id = uuid4()
        return StartStream(Tab, id, Opened(command.table)), CreationResponse(f"/tabs/{id}", id)


class Charge(Struct):
    tab_id: UUID
    amount: Annotated[int, Meta(gt=0)]
    version: int | None = None


class ChargeHandler:
    def validate(self, command: Charge) -> ProblemDetails | None:
        if command.amount > 1000:
            return ProblemDetails(detail="Too dear", status=402, type="urn:too-dear", extensions={"limit": 1000})
        return None

    @post("/tabs/{tab_id}/charges")
    @put("/v2/tabs/{id}/charge")
    def handle(self, command: Charge, tab: Annotated[Tab, WriteAggregate()]) -> tuple[Events, UpdatedAggregate]:
        return Events([Charged(command.amount)]), UpdatedAggregate()


@dataclass
class Tip:
    amount: int


@dataclass
class Receipt:
    total: int


class Endpoints:
    @get("/tabs/{tabId}")
    def read(self, tab: Annotated[Tab, ReadAggregate()]) -> Tab:
        """The tab as it stands."""
        return tab

    @get("/tabs/menu")
    def menu(self) -> dict[str, int]:
        return {"tea": 3}

    @get("/tables/{table}")
    def by_table(
        self, tab: Annotated[Tab, ReadAggregate(on_missing=OnMissing.PROBLEM_400, missing_message="No tab at {id}")]
    ) -> Receipt:
        return Receipt(sum(tab.charges))

    @get("/charges")
    async def charges(self, tab_id: UUID, tab: Annotated[Tab, ReadAggregate()], above: int = 0) -> list[Charged]:
        return [Charged(amount) for amount in tab.charges if amount > above]

    @get("/largest/{tab_id}")
    def largest(self, tab: Annotated[Tab, ReadAggregate()]) -> int | None:
        return max(tab.charges, default=None)

    @get("/trace")
    def trace(self, envelope: Envelope) -> Reply:
        return Reply(envelope.headers)

    @post("/tabs/{id}/tip-first")
    def tip_first(self, tip: Tip, tab: Annotated[Tab, WriteAggregate()]) -> tuple[Receipt, Charged]:
        return Receipt(sum(tab.charges) + tip.amount), Charged(tip.amount)

    @post("/tabs/{id}/tip-last")
    @aggregate_handler
    async def tip_last(self, id: UUID, tip: Tip, tab: Tab) -> tuple[Charged, Receipt]:
        return Charged(tip.amount), Receipt(sum(tab.charges) + tip.amount)

    @put("/tabs/{tab_id}/notes/{at}")
    @empty_response
    def note(self, text: str, tab: Annotated[Tab, WriteAggregate(version_source="at")]) -> Noted:
        return Noted(text)

    @delete("/tabs/{tab_id}")
    def close(self, tab: Annotated[EventStream[Tab], WriteAggregate()], version: int | None = None) -> None:
        tab.append(Archived("paid"))

    @post("/nothing")
    def nothing(self) -> HandlerContinuation:
        return HandlerContinuation.STOP
