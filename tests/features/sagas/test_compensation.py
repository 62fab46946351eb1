"""A compensation for a saga's method is a step of that saga."""

from datetime import timedelta
from types import SimpleNamespace
from typing import Self

from msgspec import Struct

from bus import Completed, Envelope, Timeout, on_error, saga
from bus.worker import settle
from tests.features.sagas.looking import dead_letters, drained, state
from tests.support.waiting import eventually

world = SimpleNamespace()


class Plan(Struct):
    trip_id: str
    fails: bool = False


class Reserve(Struct):
    trip_id: str
    gives_up: bool = True


class Cancel(Struct):
    trip_id: str


class Refused(Struct):
    pass


class Again(Struct):
    pass


class Tell(Struct):
    text: str


class AskGuide(Struct):
    trip_id: str


class FindGuide(Struct):
    pass


def start_anyway(message: Plan, error: LookupError) -> "Trip":
    return Trip(message.trip_id, ["started anyway"])


def refuse(message: FindGuide, error: LookupError) -> Refused:
    return Refused()


@saga(by="trip_id")
class Trip(Struct):
    trip_id: str
    notes: list[str] = []

    @classmethod
    @on_error(LookupError, then=start_anyway)
    def start(cls, message: Plan) -> Self:
        if message.fails:
            raise LookupError
        return cls(message.trip_id, ["started"])

    def give_up(self, message: Reserve, error: LookupError) -> tuple[Tell, Completed | Timeout]:
        self.notes.append(f"no {error}")
        return Tell(self.notes[0]), Completed() if message.gives_up else Timeout(Again(), delay=timedelta(0))

    @on_error(LookupError, then=give_up)
    def handle_reserve(self, message: Reserve) -> None:
        self.notes.append("never stored")
        raise LookupError("room")

    def late_reserve(self, message: Reserve) -> None:
        self.notes.append("late")

    def handle_cancel(self, message: Cancel) -> Completed:
        return Completed()

    def handle_guide(self, message: AskGuide) -> FindGuide:
        return FindGuide()

    def handle_answer(self, message: Again | Refused) -> None:
        self.notes.append(type(message).__name__)


@saga(by="guide_id")
class Guide(Struct):
    guide_id: str

    @classmethod
    @on_error(LookupError, then=refuse)
    def start(cls, message: FindGuide) -> Self:
        raise LookupError


def handle_tell(message: Tell, envelope: Envelope) -> None:
    world.told.append((message.text, envelope.headers.get("saga-id")))


async def test_a_compensation_has_the_instance_and_may_do_what_its_methods_may(service, db, cli, monkeypatch):
    world.told, compensate, travel = [], settle.compensate, service()

    async def after_a_rival(pipeline, failed, plan, error):
        if getattr(failed.message, "trip_id", "") == "raced":
            await db.execute("UPDATE documents SET completed_at = now() WHERE id = 'raced'")
        await compensate(pipeline, failed, plan, error)

    monkeypatch.setattr(settle, "compensate", after_a_rival)
    expected = {
        "ended": ["started", "no room"],
        "waits": ["started", "no room", "Again"],
        "raced": ["started", "late"],
        "parent": ["started", "Refused"],
        "unplanned": ["started anyway"],
    }
    async with travel.worker() as bus:
        for id in expected:
            await bus.send(Plan(id, fails=id == "unplanned"))
        for message in (Reserve("ended"), Reserve("waits", gives_up=False), Reserve("raced"), AskGuide("parent")):
            await bus.send(message)

        async def check():
            assert await dead_letters(db) == []
            assert {id: (trip := await state(bus, id, Trip)) and trip.notes for id in expected} == expected
            return True

        await eventually(check)
        await drained(db)

    assert sorted(world.told) == [("started", "ended"), ("started", "waits")]
    last = cli(travel, "sagas", "show", "Trip", "ended").out.splitlines()[-1]
    assert "completed by give_up: handle_reserve failed with LookupError" in last
