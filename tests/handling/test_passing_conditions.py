"""What another attempt would get past is retried, with no policy."""

import asyncio
import contextlib
from typing import Annotated

import asyncpg
import pytest
from msgspec import Struct

from bus import (
    ConcurrencyException,
    ConsistentAggregate,
    DuplicateNaturalKeyException,
    Envelope,
    NaturalKey,
    ReadAggregate,
    Reply,
    StartStream,
)
from tests.support.bank import count, start
from tests.support.waiting import eventually

calls = []
meanwhile = []


class Joined(Struct):
    email: str


class Member(Struct):
    email: Annotated[str, NaturalKey()]
    id: str = ""

    @classmethod
    def create(cls, event: Joined):
        return cls(event.email)


class Join(Struct):
    email: str
    new_id: str


async def handle(command: Join, member: Annotated[Member | None, ReadAggregate()]):
    while meanwhile:
        await meanwhile.pop()
    return Reply(member.id) if member else (StartStream(Member, command.new_id, Joined(command.email)), Reply("new"))


@pytest.mark.parametrize("new_id", ["loser", "winner"], ids=["ids differ", "ids follow from the key"])
async def test_the_loser_of_a_get_or_create_race_finds_the_winners_stream(bus, db, new_id):
    meanwhile.append(start(bus, Member, "winner", Joined("a@b")))
    assert await bus.invoke(Join("a@b", new_id)) == "winner"
    assert await count(db, "events") == 1


async def test_in_a_session_it_is_both_a_conflict_and_a_taken_key(bus):
    async with bus.session() as session:
        assert await session.events.fetch_latest(Member, "a@b", natural_key=True) is None
        await start(bus, Member, "winner", Joined("a@b"))
        session.events.start_stream(Member, "loser", Joined("a@b"))
        with pytest.raises(ConcurrencyException) as caught:
            await session.save_changes()
    assert isinstance(caught.value, DuplicateNaturalKeyException)
    with pytest.raises(DuplicateNaturalKeyException) as caught:
        await start(bus, Member, "careless", Joined("a@b"))
    assert not isinstance(caught.value, ConcurrencyException)


class IsStranger(Struct):
    email: str


async def handle_stranger(query: IsStranger, member: Annotated[Member | None, ConsistentAggregate()]):
    while meanwhile:
        await meanwhile.pop()
    return Reply(member is None)


async def test_a_consistent_aggregate_that_was_missing_by_key_is_checked_too(bus):
    meanwhile.append(start(bus, Member, "m", Joined("a@b")))
    assert [await bus.invoke(IsStranger(email)) for email in ("a@b", "c@d", "c@d")] == [False, True, True]


class Select(Struct):
    table: str


async def handle_select(command: Select, connection: asyncpg.Connection):
    calls.append(len(await connection.fetchrow(f"SELECT * FROM {command.table}")))
    await asyncio.sleep(0.005)


async def test_a_table_may_change_under_a_prepared_statement(service, db, schema):
    async with service(on_error=[{"exception": "Exception"}]).worker() as bus:
        await db.execute("CREATE TABLE things AS SELECT 1 AS a")
        for columns in (1, 2):
            for _ in range(15):
                await bus.send(Select(f"{schema}.things"))
            await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM queued"))
            await db.execute(f"ALTER TABLE things ADD COLUMN c{columns} integer")
    assert (calls, await count(db, "dead_letters")) == ([1] * 15 + [2] * 15, 0)


class Wrapped(Struct):
    table: str
    in_group: bool


async def handle_wrapped(command: Wrapped, connection: asyncpg.Connection):
    sql = f"SELECT * FROM {command.table}"
    if command.in_group:
        async with asyncio.TaskGroup() as group:
            task = group.create_task(connection.fetchrow(sql))
        return Reply(len(task.result()))
    try:
        return Reply(len(await connection.fetchrow(sql)))
    except asyncpg.PostgresError as error:
        raise LookupError from error


@pytest.mark.parametrize("in_group", [False, True])
async def test_an_outdated_statement_is_seen_inside_another_error(bus, db, schema, in_group):
    await db.execute("CREATE TABLE things AS SELECT 1 AS a")
    assert await bus.invoke(Wrapped(f"{schema}.things", in_group)) == 1
    await db.execute("ALTER TABLE things ADD COLUMN b integer")
    assert await bus.invoke(Wrapped(f"{schema}.things", in_group)) == 2


class Insert(Struct):
    table: str
    value: int | str


async def handle_insert(command: Insert, connection: asyncpg.Connection):
    calls.append(command.value)
    await connection.execute(f"INSERT INTO {command.table} VALUES ($1)", command.value)


@pytest.mark.parametrize(("column", "value"), [("bigint", 2**40), ("text", "x")])
async def test_a_column_may_change_its_type_under_a_prepared_statement(bus, db, schema, column, value):
    await db.execute("CREATE TABLE things (a integer)")
    with pytest.raises(asyncpg.DataError):
        await bus.invoke(Insert(f"{schema}.things", value))
    assert calls == [value], "A wrong argument is no reason to run a handler again"
    await bus.invoke(Insert(f"{schema}.things", 1))
    await db.execute(f"ALTER TABLE things ALTER a TYPE {column}")
    with contextlib.suppress(asyncpg.DataError):  # If this connection has the statement from before.
        await bus.invoke(Insert(f"{schema}.things", value))
    await bus.invoke(Insert(f"{schema}.things", value))
    assert await db.fetchval("SELECT max(a) FROM things") == value


class LockBoth(Struct):
    first: int
    second: int


async def handle_both(command: LockBoth, connection: asyncpg.Connection, envelope: Envelope):
    await connection.execute("SELECT pg_advisory_xact_lock(hashtext($1), $2)", envelope.headers["run"], command.first)
    calls.append(command.first)
    await eventually(lambda: len(calls) >= 2)
    await connection.execute("SELECT pg_advisory_xact_lock(hashtext($1), $2)", envelope.headers["run"], command.second)


async def test_the_loser_of_a_deadlock_in_its_own_sql_runs_again(bus, schema):
    await asyncio.gather(*(bus.invoke(LockBoth(*pair), headers={"run": schema}) for pair in [(1, 2), (2, 1)]))
    assert len(calls) == 3
