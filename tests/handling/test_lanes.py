"""One stream's commands take effect in arrival order, and a busy stream's share their commits."""

import asyncio
from typing import Annotated

from msgspec import Struct

from bus import (
    Archived,
    ConsistentAggregate,
    Envelope,
    Events,
    NaturalKey,
    ProblemDetails,
    ReadAggregate,
    SideEffect,
    StartStream,
    WriteAggregate,
    on_error,
)
from tests.support.bank import (
    ROUTE,
    Account,
    Credited,
    Notice,
    Opened,
    append,
    count,
    history,
    notices,
    open_account,
    start,
)
from tests.support.waiting import eventually

calls = []


class Open(Struct):
    account_id: str


class Credit(Struct):
    account_id: str
    amount: int
    quirk: str = ""


class Look(Struct):
    account_id: str


class Effect(SideEffect):
    def execute(self):
        calls.append("effect")


async def handle_open(command: Open) -> StartStream:
    for _ in range(20):
        await asyncio.sleep(0)
    return StartStream(Account, command.account_id, Opened())


@on_error(TimeoutError, retry=[0.02])
def handle(command: Credit, account: Annotated[Account, WriteAggregate()], envelope: Envelope):
    if account.balance + command.amount < 0:
        return ProblemDetails(detail="Overdrawn")
    if command.quirk == "fail" or (command.quirk == "flaky" and envelope.attempts == 1):
        raise ValueError if command.quirk == "fail" else TimeoutError
    effect = Effect() if command.quirk == "effect" else None
    return Events([Credited(command.amount)]), Notice(str(account.balance + command.amount)), effect


def handle_look(command: Look, account: Annotated[Account, ReadAggregate()]):
    calls.append(account.balance)


async def queue_up(service, commands):
    """Store them all first, so that the worker finds them waiting together. A pair gives a message id."""
    async with service.client() as client, client.session() as session:
        for command in commands:
            message, message_id = command if isinstance(command, tuple) else (command, None)
            session.send(message, message_id=message_id)
        await session.save_changes()


async def drained(db):
    await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM queued WHERE queue <> 'out'"))


async def test_a_busy_stream_keeps_its_order_through_every_kind_of_outcome(service, db):
    quirks = {20: "fail", 40: "flaky", 190: "effect"}
    credits = [(Credit("a", n, quirks.get(n, "")), f"m-{n}") for n in range(1, 201)]
    commands = [Open("a"), *credits[:100], credits[99], credits[3], Credit("a", -(10**6)), Look("a"), *credits[100:]]
    made = service(route=ROUTE)
    await queue_up(made, commands)
    async with made.worker() as bus:
        await drained(db)
        amounts = [n for n in range(1, 201) if n != 20]
        assert await history(bus) == [Opened(), *map(Credited, amounts)]
    assert await notices(db) == [str(sum(amounts[: n + 1])) for n in range(len(amounts))]
    assert calls[0] >= sum(amounts[:99]) and calls[1:] == ["effect"]
    assert [tuple(r) for r in await db.fetch("SELECT message_id, attempts FROM dead_letters")] == [("m-20", 1)]
    assert await db.fetchval("SELECT count(DISTINCT xmin::text) FROM events") < 30


async def test_a_chain_that_loses_a_race_leaves_no_trace(service, db):
    made = service(route=ROUTE)
    async with made.client() as rival:
        await open_account(rival)
        await queue_up(made, [Credit("a", 1)] * 10)
        async with rival.session() as session:
            stream = await session.events.fetch_for_exclusive_writing(Account, "a")
            async with made.worker() as bus:
                # A later load has been answered, so the chain's has too, and its commit is waiting.
                await bus.invoke(Open("b"))
                stream.append(Credited(100))
                await session.save_changes()
                await drained(db)
    assert await notices(db) == [str(100 + n) for n in range(1, 11)]


class Close(Struct):
    account_id: str
    really: bool


def handle_close(command: Close, account: Annotated[Account, ConsistentAggregate()]):
    return Archived("closed") if command.really else None


async def test_a_version_check_later_in_the_same_commit_leaves_the_stream_archived(service, bus, db):
    await open_account(bus)
    await queue_up(made := service(), [Close("a", really=True), Close("a", really=False)])
    async with made.worker():
        await drained(db)
    assert await db.fetchval("SELECT count(DISTINCT xmin::text) FROM inbox WHERE subscriber <> ''") == 1
    assert await db.fetchval("SELECT archived FROM streams") is True


class Named(Struct):
    name: str


class Badge(Struct):
    name: Annotated[str, NaturalKey()] = ""

    def apply(self, event: Named):
        self.name = event.name


class Rename(Struct):
    badge_id: str
    name: str


def handle_rename(command: Rename, badge: Annotated[Badge, WriteAggregate()]) -> Named:
    return Named(command.name)


async def test_a_command_that_takes_a_key_in_the_middle_of_a_run_is_refused_alone(service, db):
    made = service()
    async with made.client() as client:
        await start(client, Badge, "other", Named("taken"))
        await start(client, Badge, "b", Named("first"))
    await queue_up(made, [Rename("b", name) for name in ("second", "taken", "third")])
    async with made.worker() as bus:
        await drained(db)
        assert [event.name for event in await history(bus, "b")] == ["first", "second", "third"]
    assert await db.fetchval("SELECT error_type FROM dead_letters") == "DuplicateNaturalKeyException"


async def test_concurrent_invokes_share_commits_and_never_conflict_in_one_process(service, db):
    async with service(route=ROUTE, on_error=[{"exception": "ConcurrencyException"}]).client() as bus:
        await asyncio.gather(*(bus.invoke(Open(f"a{n}")) for n in range(50)))
        await asyncio.gather(*(bus.invoke(Credit(f"a{n % 50}", 1)) for n in range(200)))
    assert await count(db, "events") == 250
    assert await db.fetchval("SELECT count(DISTINCT xmin::text) FROM events") < 50


async def test_a_unit_that_postgresql_refuses_does_not_take_its_group_with_it(bus, db):
    await asyncio.gather(*(open_account(bus, f"a{n}") for n in range(9)))
    await db.execute("ALTER TABLE events ADD CHECK (stream_id <> 'a4' OR version = 1)")
    results = await asyncio.gather(*(append(bus, f"a{n}", Credited(1)) for n in range(9)), return_exceptions=True)
    assert [n for n, result in enumerate(results) if result is not None] == [4]
    assert await count(db, "events") == 17


async def test_a_cancelled_invoke_gives_up_its_place(service):
    async with service(route=ROUTE).client() as bus:
        await open_account(bus)
        tasks = [asyncio.create_task(bus.invoke(Credit("a", n))) for n in (1, 2, 3)]
        await asyncio.sleep(0)
        tasks[1].cancel()
        await asyncio.wait(tasks)
        assert (await history(bus))[1:] == [Credited(1), Credited(3)]
