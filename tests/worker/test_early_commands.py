"""OnMissing.WAIT: a queued command that comes before its stream."""

from datetime import timedelta
from typing import Annotated

import pytest
from msgspec import Struct

from bus import NaturalKey, OnMissing, ProblemException, ReadAggregate, StartStream, WriteAggregate, on_error
from tests.support.waiting import eventually

calls = []


class Opened(Struct):
    code: str


class Noted(Struct):
    n: int


class Case(Struct):
    code: Annotated[str, NaturalKey()] = ""

    def apply(self, event: Opened | Noted) -> None:
        self.code = getattr(event, "code", self.code)


class Open(Struct):
    case_id: str


class Note(Struct):
    case_id: str
    n: int
    padding: str = ""


class NoteNow(Note): ...


class Look(Note): ...


class NoteByCode(Struct):
    code: str
    n: int


class Cite(Struct):
    case_id: str
    cited: str
    n: int


def handle_cite(
    command: Cite,
    case: Annotated[Case, WriteAggregate()],
    cited: Annotated[Case, ReadAggregate("cited", on_missing=OnMissing.WAIT)],
) -> Noted:
    return Noted(command.n)


def handle_open(command: Open) -> StartStream:
    return StartStream(Case, command.case_id, Opened(f"code {command.case_id}"))


@on_error(Exception, then="discard")
def handle_note(command: Note, case: Annotated[Case, WriteAggregate(on_missing=OnMissing.WAIT)]) -> Noted:
    return Noted(command.n)


def handle_now(command: NoteNow, case: Annotated[Case, WriteAggregate()]) -> Noted:
    return Noted(command.n)


def handle_look(command: Look, case: Annotated[Case, ReadAggregate(on_missing=OnMissing.WAIT)]) -> None:
    calls.append(command.n)


def handle_by_code(command: NoteByCode, case: Annotated[Case, WriteAggregate(on_missing=OnMissing.WAIT)]) -> Noted:
    return Noted(command.n)


@pytest.fixture
def made(service, broker, queue_name):
    def make(**keys):
        routes = [
            {"message": cls.__name__, "queue": queue_name()} for cls in (Open, Note, NoteNow, Look, NoteByCode, Cite)
        ]
        rabbitmq = {"rabbitmq": {"url": broker}} if broker else {}
        return service(listen=[{"queue": queue_name(), "prefetch": 8}], route=routes, service=keys, **rabbitmq)

    return make


async def send(bus, *commands, **options):
    async with bus.session() as session:
        for command in commands:
            session.send(command, **options)
        await session.save_changes()


async def becomes(db, stream, expected):
    async def stored():
        rows = await db.fetch("SELECT (data->>'n')::int FROM events WHERE stream_id = $1 ORDER BY version", stream)
        assert [row[0] for row in rows] == [None, *expected]
        return True

    await eventually(stored)


@pytest.mark.parametrize("workers", [1, 2])
async def test_its_starter_passes_it_and_the_other_commands_keep_their_order(made, db, workers):
    service = made()
    async with service.worker() as bus, service.worker() if workers == 2 else service.client():
        early = [Note("a", 0), NoteNow("a", 1), Look("a", 99), *(Note("a", n) for n in range(2, 30))]
        await send(bus, *early, Open("b"), Note("b", 7))
        await becomes(db, "b", [7])  # More wait than the window holds, and they hold up no other stream.
        await send(bus, Open("a"), NoteNow("a", 30))
        await becomes(db, "a", range(31))
    assert calls == [99]
    assert await db.fetchval("SELECT (SELECT count(*) FROM dead_letters) + (SELECT count(*) FROM rejections)") == 0


@pytest.mark.parametrize("starter", ["another process", "this worker"])
async def test_it_goes_on_when_the_stream_is_started_by_invoke(made, db, starter):
    service = made()
    async with service.worker() as bus, service.client() as other:
        await send(bus, Note("a", 0), Note("a", 1), NoteByCode("code b", 2), Open("c"))
        await becomes(db, "c", [])
        for stream in "ab":
            await (bus if starter == "this worker" else other).invoke(Open(stream))
        await becomes(db, "a", [0, 1])
        await becomes(db, "b", [2])


async def test_commands_that_write_one_stream_wait_in_order_for_another_that_they_read(made, db):
    async with made().worker() as bus:
        await send(bus, Open("a"), *(Cite("a", "b", n) for n in range(3)), Open("c"))
        await becomes(db, "c", [])
        await send(bus, Open("b"))
        await becomes(db, "a", range(3))


async def test_it_outlasts_a_restart(made, db):
    service = made()
    async with service.worker() as bus:
        await send(bus, Note("a", 0), Note("a", 1), Open("c"))
        await becomes(db, "c", [])
    async with service.worker() as bus:
        await send(bus, Open("a"))
        await becomes(db, "a", [0, 1])


async def test_it_is_a_dead_letter_after_wait_for_start_whatever_its_policy_says(made, db):
    async with made(wait_for_start=1).worker() as bus:
        await send(bus, Note("a", 0), Note("a", 1))
        await eventually(lambda: db.fetchval("SELECT count(*) = 2 FROM dead_letters"))
    for error, attempts in await db.fetch("SELECT error, attempts FROM dead_letters"):
        assert "Case a was not found" in error and "service.wait_for_start" in error and attempts <= 1


@pytest.mark.parametrize("size", [0, 200_000])
async def test_one_that_expires_while_it_waits_is_dropped(made, db, size):
    async with made().worker() as bus:
        await send(bus, Note("a", 0, "x" * size), expires_in=timedelta(seconds=1))
        await send(bus, NoteNow("a", 1))
        await eventually(lambda: db.fetchval("SELECT count(*) FROM rejections"))
    assert await db.fetchval("SELECT count(*) FROM dead_letters") == 0


async def test_a_caller_who_waits_gets_a_404(made, service, broker, queue_name):
    caller = made()
    if broker:
        route = [{"message": "Note", "queue": queue_name()}]
        caller = service(["handlers.orders"], service={"name": "caller"}, rabbitmq={"url": broker}, route=route)
    async with made().worker() as bus, caller.client() as other:
        await send(bus, Note("a", 0))
        for each in (bus, other):
            with pytest.raises(ProblemException) as refused:
                await each.invoke(Note("a", 1))
            assert refused.value.problem.status == 404
