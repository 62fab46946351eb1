"""The part of that service which came with storage format 18. Its names and stored shapes must not change either."""

from datetime import datetime, timedelta
from decimal import Decimal
from typing import Annotated, Self

from msgspec import Struct

from bus import Completed, Indexed, Insert, Timeout, document, on_error, recurring, saga, throttle

mended = False
"""While it is False, a letter cannot be posted."""
done = []


@document
class Member(Struct):
    id: str
    town: Annotated[str, Indexed()]
    fine: Decimal
    revision: int = 0


class Enrol(Struct):
    member_id: str
    town: str


def handle_enrol(command: Enrol) -> Insert:
    return Insert(Member(command.member_id, command.town, Decimal("1.50")))


class Reserve(Struct):
    reservation_id: str
    reader: str


class Lapse(Struct):
    pass


@saga(by="reservation_id")
class Reservation(Struct):
    reservation_id: str
    reader: str

    @classmethod
    def start(cls, message: Reserve) -> tuple[Self, Timeout]:
        return cls(message.reservation_id, message.reader), Timeout(Lapse(), delay=timedelta(days=36500))

    def handle(self, message: Lapse) -> Completed:
        done.append(f"lapsed for {self.reader}")
        return Completed()


@recurring("0 0 29 2 *", missed="latest")
class TakeStock(Struct):
    due_at: datetime


def handle_take_stock(tick: TakeStock):
    done.append("stock taken")


class PostLetter(Struct):
    to: str


@on_error(ConnectionError, then="pause")
@throttle(concurrency=1)
def handle_post_letter(command: PostLetter):
    if not mended:
        raise ConnectionError
    done.append(f"posted to {command.to}")
