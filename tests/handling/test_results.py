"""Every form that a handler may return."""

from datetime import timedelta
from typing import Annotated, Any, Generic, TypeVar

import asyncpg
import pytest
from msgspec import Struct

from bus import (
    BusException,
    Events,
    EventStream,
    InvalidMessageException,
    Outgoing,
    OutgoingMessages,
    Reply,
    SideEffect,
    StartStream,
    UpdatedAggregate,
    WriteAggregate,
)
from tests.support.bank import ROUTE, Account, Credited, Notice, Opened, count, history, notices, open_account

calls = []
ONE, TWO, NOTICE = Credited(1), Credited(2), Notice("n")


class Bare(Struct):
    account_id: str = "a"


class Streamed(Struct):
    account_id: str = "a"


class Free(Struct):
    pass


class Total(Struct):
    amount: int


def handle_bare(command: Bare, account: Annotated[Account, WriteAggregate()]):
    return calls[0](account)


def handle_streamed(command: Streamed, stream: Annotated[EventStream[Account], WriteAggregate()]):
    return calls[0](stream)


async def handle_free(command: Free):
    return calls[0](None)


@pytest.fixture
async def run(service):
    async with service(route=ROUTE).client() as bus:
        await open_account(bus)

        async def run(command, handle, *response_type, **options):
            calls[:] = [handle]
            return await bus.invoke(command, *response_type, **options)

        run.bus = bus
        yield run


def generated(_):
    yield ONE
    yield OutgoingMessages([NOTICE])
    yield TWO


async def generated_async(_):
    yield ONE
    yield TWO


@pytest.mark.parametrize(
    ("command", "handle", "events", "sent"),
    [
        (Bare(), lambda _: None, [], []),
        (Bare(), lambda _: ONE, [ONE], []),
        (Bare(), lambda _: (ONE, None, TWO), [ONE, TWO], []),
        (Bare(), lambda _: [ONE, ONE], [ONE, ONE], []),
        (Bare(), generated, [ONE, TWO], ["n"]),
        (Bare(), generated_async, [ONE, TWO], []),
        (Bare(), lambda _: (OutgoingMessages([NOTICE]), Events([ONE])), [ONE], ["n"]),
        (Bare(), lambda _: (Events([ONE]), NOTICE), [ONE], ["n"]),
        (Bare(), lambda _: (Events(), NOTICE), [], ["n"]),
        (Bare(), lambda _: (ONE, Outgoing(NOTICE)), [ONE], ["n"]),
        (Streamed(), lambda stream: (stream.append(ONE, TWO), NOTICE), [ONE, TWO], ["n"]),
        (Streamed(), lambda stream: (stream.append(ONE), Events([TWO])), [ONE, TWO], []),
        (Free(), lambda _: [NOTICE, Notice("m")], [], ["n", "m"]),
    ],
)
async def test_values_become_events_or_messages(run, db, command, handle, events, sent):
    assert await run(command, handle) is None
    assert ((await history(run.bus))[1:], await notices(db)) == (events, sent)


async def test_an_event_both_appended_and_returned_is_an_error(run):
    for returned in (ONE, Events([ONE])):
        with pytest.raises(BusException, match="both appended and returned the same Credited"):
            await run(Streamed(), lambda stream, returned=returned: (stream.append(ONE), returned))
    assert len(await history(run.bus)) == 1


async def test_events_with_no_aggregate_are_an_error(run):
    with pytest.raises(BusException, match="no one write aggregate"):
        await run(Free(), lambda _: Events([ONE]))


async def test_start_stream_with_the_new_state_as_response(run):
    response = await run(Free(), lambda _: (UpdatedAggregate(), StartStream(Account, "b", Opened(3), ONE)))
    assert response == Account(4, "b", 2)


async def test_the_response_is_picked_and_not_also_sent(run, db):
    assert await run(Bare(), lambda _: (ONE, UpdatedAggregate())) == Account(1, "a", 2)
    assert await run(Bare(), lambda _: UpdatedAggregate()) == Account(1, "a", 2)
    assert await run(Bare(), lambda _: ONE, Account) == Account(2, "a", 3)
    assert await run(Bare(), lambda _: (ONE, Total(9)), Total) == Total(9)
    assert await run(Bare(), lambda _: (Reply([1, 2]), ONE)) == [1, 2]
    assert await run(Free(), lambda _: (Notice("asked for"), Outgoing(NOTICE)), Notice) == Notice("asked for")
    assert await run(Free(), lambda _: (NOTICE, Total(1))) == Total(1)
    assert await run(Free(), lambda _: 42) == 42
    assert (await history(run.bus))[1:] == [ONE] * 4
    assert (await notices(db), await count(db, "dead_letters")) == (["n", "n"], 0)


async def test_a_repeated_id_gets_the_first_response_and_changes_nothing(run):
    for _ in range(2):
        assert await run(Bare(), lambda _: (ONE, UpdatedAggregate()), message_id="m") == Account(1, "a", 2)
    assert len(await history(run.bus)) == 2


class Cents(Struct):
    amount: int

    def __post_init__(self):
        self.amount *= 100


class Taxed(Total):
    tax: int


T = TypeVar("T")


class Page(Struct, Generic[T]):
    items: list[T]


@pytest.mark.parametrize(
    ("response", "asked", "plain"),
    [
        (Cents(5), Cents, {"amount": 500}),
        (Cents(5), None, {"amount": 500}),
        ([Cents(5)], list[Cents], [{"amount": 500}]),
        (Taxed(1, 2), Total, {"amount": 1, "tax": 2}),
        (Page([Taxed(1, 2)]), Page[Total], {"items": [{"amount": 1, "tax": 2}]}),
    ],
)
async def test_a_repeat_never_gets_another_value(run, response, asked, plain):
    assert await run(Bare(), lambda _: (ONE, Reply(response)), asked, message_id="m") is response
    with pytest.raises(BusException, match="was handled, but its response cannot be rebuilt"):
        await run(Bare(), None, asked, message_id="m")
    assert await run(Bare(), None, Any, message_id="m") == plain
    assert len(await history(run.bus)) == 2


async def test_a_repeat_gets_what_json_can_hold_and_is_told_of_what_it_cannot(run):
    page, anything = Page([Total(1)]), object()
    assert await run(Free(), lambda _: Reply(page), message_id="page") is page
    assert await run(Free(), None, Page[Total], message_id="page") == page
    assert await run(Free(), lambda _: Reply(anything), message_id="m") is anything
    with pytest.raises(BusException, match="was handled, but its response was not kept"):
        await run(Free(), None, message_id="m")


async def test_a_returned_message_with_nowhere_to_go_is_a_dead_letter(run, db):
    await run(Bare(), lambda _: (ONE, OutgoingMessages([Total(1)])))
    [letter] = await db.fetch("SELECT * FROM dead_letters")
    assert (letter["message_type"], letter["error_type"], letter["body"]) == (
        "Total",
        "NoRouteException",
        b'{"amount":1}',
    )


async def test_a_value_that_is_no_event_names_the_fix(run):
    with pytest.raises(InvalidMessageException, match=r"A str cannot be an event.*Reply"):
        await run(Bare(), lambda _: "done")


class Insert(Struct, SideEffect):
    table: str
    value: int

    async def execute(self, connection: asyncpg.Connection):
        await connection.execute(f"INSERT INTO {self.table} VALUES ($1)", self.value)
        return OutgoingMessages([NOTICE])


async def test_a_side_effect_is_injected_and_runs_inside_the_commit(run, db, schema):
    await db.execute("CREATE TABLE own (n int CHECK (n > 0))")
    await run(Bare(), lambda _: (ONE, Insert(f"{schema}.own", 1)))
    with pytest.raises(asyncpg.CheckViolationError):
        await run(Bare(), lambda _: (TWO, Insert(f"{schema}.own", 2), Insert(f"{schema}.own", 0)))
    assert (await count(db, "own"), (await history(run.bus))[1:], await notices(db)) == (1, [ONE], ["n"])


async def test_an_outgoing_message_carries_a_delay_an_expiry_and_headers(run, db):
    later = Outgoing(NOTICE, delay=timedelta(hours=1), expires_in=timedelta(minutes=5), headers={"tenant": "t"})
    await run(Free(), lambda _: later)
    [(wait, lifetime, tenant)] = await db.fetch(
        "SELECT due_at - now(), (envelope::json->>'expires_at')::timestamptz - due_at,"
        " envelope::json->'headers'->>'tenant' FROM scheduled"
    )
    assert (round(wait / timedelta(minutes=5)), round(lifetime / timedelta(minutes=5)), tenant) == (12, 1, "t")
