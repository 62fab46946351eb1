"""A large message is decoded, checked and stored off the event loop, and keeps its place in its queue."""

import asyncio
import gc
import json
import threading
from collections import deque
from dataclasses import dataclass
from typing import Annotated

import pydantic
import pytest
from msgspec import Struct

from bus import InvalidMessageException, OutgoingMessages, Reply, WriteAggregate, on_error
from bus.codec.outline import outline
from bus.codec.size import LARGE, rough_size
from bus.http import asgi_app, post
from tests.support.fixtures import calling
from tests.support.waiting import eventually

PADDING = "x" * LARGE
read_on = []
may_read = threading.Event()
failures = []


class Cargo(Struct):
    """Notes each thread that builds it, and holds a worker thread for as long as the test wants."""

    text: str

    def __post_init__(self):
        if len(self.text) >= LARGE:
            read_on.append(threading.current_thread())
            assert threading.current_thread() is threading.main_thread() or may_read.wait(30)


class Loaded(Struct):
    n: int
    cargo: Cargo


class Ship(Struct):
    def apply(self, event: Loaded) -> None: ...


class Load(Struct):
    ship_id: str
    n: int
    cargo: Cargo


class LoadByAlias(Load):
    def __post_init__(self):
        self.ship_id = self.ship_id.lower()


class Echo(Struct):
    cargo: Cargo


class Fill(Struct):
    ship_id: str
    cargo: Cargo


Writing = Annotated[Ship | None, WriteAggregate()]


def handle_load(command: Load, ship: Writing) -> Loaded:
    return Loaded(command.n, command.cargo)


def handle_alias(command: LoadByAlias, ship: Writing) -> Loaded:
    return Loaded(command.n, command.cargo)


class FillHandler:
    @post("/ships/{ship_id}")
    def handle(self, command: Fill, ship: Writing) -> tuple[Loaded, OutgoingMessages]:
        return Loaded(0, command.cargo), OutgoingMessages([Echo(command.cargo)])


@on_error(LookupError, retry=[0])
def handle_echo(command: Echo) -> Reply:
    if failures:
        command.cargo.text = "spoilt"
        raise failures.pop()
    return Reply(command.cargo)


@pytest.fixture(autouse=True)
def _fresh():
    read_on.clear()
    failures.clear()
    may_read.set()
    yield
    may_read.set()


@pytest.fixture
def port(service, rabbitmq_url, queue_name):
    listen = [{"queue": queue_name("one")}, {"queue": queue_name("other")}]
    return service([__name__], rabbitmq={"url": rabbitmq_url}, listen=listen), *(each["queue"] for each in listen)


def body_of(ship, n, text=""):
    return {"ShipId": ship, "n": n, "cargo": {"text": text}}


async def stored(db, ship):
    rows = await db.fetch("SELECT data FROM events WHERE stream_id = $1 ORDER BY version", ship)
    return [json.loads(data)["n"] for (data,) in rows]


async def holds(db, ship, numbers):
    async def check():
        return await stored(db, ship) == numbers

    await eventually(check)


@pytest.mark.parametrize(("kind", "spelling"), [("Load", "a"), ("LoadByAlias", "A")])
async def test_it_keeps_its_place_and_holds_up_only_what_may_depend_on_it(port, amqp, db, kind, spelling):
    service, queue, other = port
    may_read.clear()
    async with service.worker():
        amqp.publish(queue, kind, body_of(spelling, 1, PADDING))
        amqp.publish(queue, "Load", body_of("a", 2))
        amqp.publish(queue, "Load", body_of("b", 3))
        await eventually(lambda: read_on)
        amqp.publish(other, "Load", body_of("c", 4))
        await holds(db, "c", [4])
        if kind == "Load":  # Its stream is known without decoding it.
            await holds(db, "b", [3])
        assert await stored(db, "a") == []
        may_read.set()
        await holds(db, "a", [1, 2])
        await holds(db, "b", [3])
    assert threading.main_thread() not in read_on


@pytest.mark.parametrize("kind", ["Load", "LoadByAlias"])
async def test_one_with_an_error_at_its_end_is_a_dead_letter_and_its_lane_goes_on(port, amqp, db, kind):
    service, queue, _ = port
    async with service.worker():
        amqp.publish(queue, kind, {"ship_id": "a", "cargo": {"text": PADDING}, "n": "one"})
        amqp.publish(queue, "Load", body_of("a", 2))
        await holds(db, "a", [2])
        error = await eventually(lambda: db.fetchval("SELECT error FROM dead_letters"))
    assert "`$.n` must be a whole number" in error


async def test_no_way_in_or_out_reads_it_on_the_loop(service, db):
    cargo, thresholds = Cargo(PADDING), gc.get_threshold()
    read_on.clear()
    async with service([__name__]).worker() as bus, calling(asgi_app(bus)) as web:
        failures.append(LookupError())
        assert await bus.invoke(Echo(cargo), Cargo, message_id="once") == cargo
        assert await bus.invoke(Echo(cargo), Cargo, message_id="once") == cargo
        await bus.invoke(Fill("a", cargo))
        await bus.send(Fill("b", cargo))
        assert (await web.post("/ships/c", json={"cargo": {"text": PADDING}})).status_code == 204
        await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM queued"))
    assert await db.fetchval("SELECT count(*) FROM events") == 3
    assert read_on and threading.main_thread() not in read_on
    assert gc.get_threshold() == thresholds


async def test_a_remote_reply_is_read_off_the_loop(port, service, rabbitmq_url):
    worker, queue, _ = port
    caller = service(source="", rabbitmq={"url": rabbitmq_url}, route=[{"message": "Echo", "queue": queue}])
    cargo = Cargo(PADDING)
    read_on.clear()
    async with worker.worker(), caller.client() as bus:
        assert await bus.invoke(Echo(cargo), Cargo) == cargo
    assert read_on and threading.main_thread() not in read_on


async def test_it_is_checked_as_strictly_as_a_small_one(service):
    async with service([__name__]).client() as bus:
        with pytest.raises(InvalidMessageException, match="could not be read back"):
            await bus.send(Load("a", "one", Cargo(PADDING)))


async def test_a_cancelled_caller_stores_nothing(service, db):
    message = Load("a", 1, Cargo(PADDING))
    read_on.clear()
    may_read.clear()
    async with service([__name__]).client() as bus:
        calling_it = asyncio.create_task(bus.invoke(message))
        await eventually(lambda: read_on)
        calling_it.cancel()
        with pytest.raises(asyncio.CancelledError):
            await calling_it
        may_read.set()
        await bus.invoke(Load("a", 2, message.cargo))
    assert await stored(db, "a") == [2]


@dataclass
class Row:
    row_id: int
    note: str = ""


def test_an_outline_has_only_what_is_certain():
    body = b'{"RowId": "007", "note": "%b"}' % PADDING.encode()
    known = outline(Row, body, None, None)
    assert known.row_id == 7 and not hasattr(known, "note")
    assert not hasattr(outline(Row, body, "application/json; charset=latin-1", None), "row_id")
    assert not hasattr(outline(Row, body[:-1], None, None), "row_id")


class Hold(pydantic.BaseModel, extra="allow"):
    line: deque[str] = deque()
    by_flag: dict[bool, str] = {}


@pytest.mark.parametrize(
    "fields", [{"line": [PADDING]}, {"by_flag": {True: PADDING}}, {"undeclared": PADDING}], ids=min
)
def test_it_is_seen_to_be_large_wherever_a_model_keeps_its_bulk(fields):
    assert rough_size(Hold(by_flag={True: ""})) < LARGE < rough_size([Hold(**fields)])
