"""One decision, reached three ways: by stream id, by natural key and through a boundary."""

from typing import Annotated, NewType, Self

from msgspec import Struct

from bus import BoundaryModel, EventTagQuery, NaturalKey, Tag, WriteAggregate

CardId = Annotated[str, Tag("card", aggregate="Card")]
CardNumber = NewType("CardNumber", str)


class CardIssued(Struct):
    card_id: CardId
    number: CardNumber


class Charged(Struct):
    card_id: CardId
    amount: int
    balance: int


class Card(Struct):
    card_id: str
    number: Annotated[CardNumber, NaturalKey()]
    balance: int = 0

    @classmethod
    def create(cls, event: CardIssued) -> Self:
        return cls(event.card_id, event.number)

    def apply(self, event: Charged) -> None:
        self.balance += event.amount


class Spending(Struct):
    balance: int = 0

    def apply(self, event: Charged) -> None:
        self.balance += event.amount


class ChargeById(Struct):
    card_id: str


class ChargeByNumber(Struct):
    number: CardNumber


class ChargeByTag(Struct):
    card_id: str


def handle_by_id(command: ChargeById, card: Annotated[Card, WriteAggregate()]) -> Charged:
    return Charged(card.card_id, 1, card.balance + 1)


def handle_by_number(command: ChargeByNumber, card: Annotated[Card, WriteAggregate()]) -> Charged:
    return Charged(card.card_id, 1, card.balance + 1)


class ChargeByTagHandler:
    def load(self, command: ChargeByTag) -> EventTagQuery:
        return EventTagQuery.for_tag("card", command.card_id).of_types(Charged)

    def handle(self, command: ChargeByTag, spending: Annotated[Spending, BoundaryModel()]) -> Charged:
        return Charged(command.card_id, 1, spending.balance + 1)
