"""A rule that spans streams, which only a boundary upholds: no seat of a show is given twice."""

import uuid
from typing import Annotated

from msgspec import Struct

from bus import BoundaryModel, EventBoundary, EventTagQuery, OutgoingMessages, Tag
from tests.chaos.service.receipts import Receipt


class Book(Struct):
    command: str
    show: str
    seats: int


class Booked(Struct):
    command: str
    attempt: str
    show: Annotated[str, Tag("show")]
    seat: int
    """Counted from 1. It is 0 if the show was sold out."""


class Show(Struct):
    sold: int = 0

    def apply(self, event: Booked) -> None:
        self.sold += event.seat > 0


class BookHandler:
    def load(self, command: Book) -> EventTagQuery:
        return EventTagQuery.for_tag("show", command.show)

    def handle(self, command: Book, show: Annotated[EventBoundary[Show], BoundaryModel()]) -> OutgoingMessages:
        attempt, sold = uuid.uuid4().hex, show.aggregate.sold
        show.append(Booked(command.command, attempt, command.show, sold + 1 if sold < command.seats else 0))
        return OutgoingMessages([Receipt(command.command, attempt)])
