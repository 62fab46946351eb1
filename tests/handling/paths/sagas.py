"""The saga that every path runs. Its methods cannot be endpoints, so an endpoint invokes each message."""

from datetime import timedelta
from typing import Self

from msgspec import Struct

from bus import Bus, Completed, ProblemDetails, Reply, Timeout, saga
from bus.http import post
from tests.handling.paths.domain import Notice


class Embark(Struct):
    id: str


class Travel(Struct):
    id: str
    miles: int


class Disembark(Struct):
    id: str


class Lapsed(Struct):
    about: str


@saga(by="id")
class Voyage(Struct):
    id: str
    miles: int = 0

    @classmethod
    def start(cls, message: Embark) -> tuple[Self, Notice, Timeout]:
        return cls(message.id), Notice(message.id, "begun"), Timeout(Lapsed(message.id), delay=timedelta(hours=2))

    def validate(self, message: Travel) -> ProblemDetails | None:
        return None if message.miles else ProblemDetails(detail=f"Still at {self.miles}", status=422)

    def handle_travel(self, message: Travel) -> tuple[Reply, Notice]:
        self.miles += message.miles
        if message.miles < 0:
            raise LookupError
        return Reply(self.miles), Notice(self.id, self.miles)

    def handle_end(self, message: Disembark | Lapsed) -> Completed:
        return Completed()

    def late_travel(self, message: Travel) -> Notice:
        return Notice(self.id, f"late at {self.miles}")


@post("/Embark")
async def embark(message: Embark, bus: Bus):
    await bus.invoke(message)


@post("/Travel")
async def travel(message: Travel, bus: Bus):
    return await bus.invoke(message)


@post("/Disembark")
async def disembark(message: Disembark, bus: Bus):
    await bus.invoke(message)
