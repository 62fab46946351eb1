"""Loading and writing documents, in sessions and in handlers."""

import asyncio
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated, Any
from uuid import UUID, uuid4

import pytest
from msgspec import Struct
from msgspec.structs import replace
from pydantic import BaseModel

from bus import (
    BusException,
    ConcurrencyException,
    Delete,
    Entity,
    Insert,
    InvalidMessageException,
    OnMissing,
    ProblemDetails,
    ProblemException,
    Reply,
    Save,
    Session,
    document,
    handler,
)
from bus.postgres.tables.documents import expire
from bus.store.documents import write_document
from tests.support.waiting import eventually


@document
class Jar(Struct):
    id: str
    coins: list[int] = []
    revision: int = 0


@document
class Plain(Struct, frozen=True):
    id: str
    value: Any = None
    price: Decimal = Decimal(0)
    ratio: float = 0.0
    at: datetime | None = None


@document
@dataclass(frozen=True)
class Badge:
    id: UUID
    revision: int = 0


@document
class Sheet(BaseModel):
    id: int
    revision: int = 0


class MakeJar(Struct):
    jar_id: str


class DropCoin(Struct):
    jar_id: str
    coin: int


class BreakJar(Struct):
    jar_id: str


class Pour(Struct):
    source: str
    target: str


class Copy(Pour):
    pass


class Regret(Struct):
    jar_id: str


@handler
def make(command: MakeJar) -> Insert:
    return Insert(Jar(command.jar_id))


@handler
def drop(command: DropCoin, jar: Annotated[Jar, Entity(on_missing=OnMissing.WAIT)]) -> tuple[Save, Reply]:
    jar.coins.append(command.coin)
    return Save(jar), Reply(jar)


@handler
def smash(command: BreakJar, jar: Annotated[Jar, Entity()]) -> Delete:
    return Delete(jar)


@handler
def pour(
    command: Pour, source: Annotated[Jar, Entity("source")], target: Annotated[Jar, Entity("target")]
) -> list[Save]:
    target.coins.append(source.coins.pop())
    return [Save(source), Save(target)]


@handler
def copy(
    command: Copy, source: Annotated[Jar, Entity("source")], target: Annotated[Jar, Entity("target")]
) -> list[Save]:
    return [Save(replace(source, coins=[])), Save(replace(target, coins=target.coins + source.coins))]


@handler
def regret(command: Regret, session: Session) -> ProblemDetails:
    session.documents.save(Jar(command.jar_id))
    return ProblemDetails(detail="No")


async def write(bus, *documents, action="save", connection=None):
    async with bus.session(connection) as session:
        for each in documents:
            getattr(session.documents, action)(each)
        await session.save_changes()


async def read(bus, cls, id):
    async with bus.session() as session:
        return await session.documents.load(cls, id)


async def test_a_handler_inserts_saves_and_deletes(bus):
    await bus.invoke(MakeJar("a"))
    assert await read(bus, Jar, "a") == Jar("a", [], 1)
    for _ in range(2):
        assert await bus.invoke(DropCoin("a", 5), Jar, message_id="once") == Jar("a", [5], 2)
    with pytest.raises(ConcurrencyException, match="Jar 'a' not to exist, but it is at revision 2") as caught:
        await bus.invoke(MakeJar("a"))
    assert caught.value._hopeless
    await bus.invoke(BreakJar("a"))
    for command, text in ((BreakJar("a"), "Jar a was not found"), (DropCoin("a", 1), "not found"), (Regret("a"), "No")):
        with pytest.raises(ProblemException, match=text):
            await bus.invoke(command)
    assert await read(bus, Jar, "a") is None


async def test_one_document_under_two_names_loses_no_change(bus):
    await write(bus, Jar("a", [1]))
    await bus.invoke(Pour("a", "a"))
    with pytest.raises(BusException, match="Two parameters are the same Jar"):
        await bus.invoke(Copy("a", "a"))
    assert await read(bus, Jar, "a") == Jar("a", [1], 2)


async def test_values_come_back_exactly_or_are_refused(bus, db):
    value = {"z": [1e30, -0.0, 1.0, 2**200, 5e-324], "a\0": "\0 \\u0000 \\\0 \\\\\0 é😀", "": None}
    saved = Plain("a", value, Decimal("1.500"), -0.0, datetime(2030, 1, 1, 0, 0, 0, 1, UTC))
    await write(bus, saved, badge := Badge(uuid4()), Sheet(id=7))
    assert repr(await read(bus, Plain, "a")) == repr(saved)
    assert await read(bus, Badge, str(badge.id).upper()) == badge == Badge(badge.id, 1)
    assert await read(bus, Sheet, "007") == Sheet(id=7, revision=1)
    searched = await db.fetchval("SELECT data -> 'value' ->> 'a�' FROM documents WHERE id = 'a'")
    assert searched == value["a\0"].replace("\0", "�")
    for bad in (Plain("b", "\ud800"), Plain("b", ratio=float("nan")), Plain("\0"), Plain(""), Plain("b", price="x")):
        with pytest.raises(InvalidMessageException):
            await write(bus, bad)


async def test_a_write_of_what_was_read_is_refused_after_any_rival(bus, db):
    async def replaced(id):
        await write(bus, Plain(id), action="delete")
        await write(bus, Plain(id), action="insert")

    rivals = [
        lambda id: write(bus, Plain(id, "rival")),
        lambda id: write(bus, Plain(id), action="delete"),
        lambda id: db.execute("UPDATE documents SET body = body WHERE id = $1", id),
        replaced,
    ]
    for rival in rivals:
        for action in ("save", "delete"):
            await write(bus, Plain(id := uuid4().hex))
            async with bus.session() as session:
                loaded = await session.documents.load(Plain, id)
                await rival(id)
                expected = await read(bus, Plain, id)
                assert await session.documents.load(Plain, id) == expected
                for _ in range(2):  # The failure must not make the session forget what it had read.
                    getattr(session.documents, action)(replace(loaded, value="stale"))
                    with pytest.raises(ConcurrencyException, match=f"Expected Plain '{id}' at revision 1"):
                        await session.save_changes()
            assert await read(bus, Plain, id) == expected


async def test_an_instance_carries_its_revision_from_one_session_to_another(bus):
    await write(bus, jar := Jar("a"))
    await write(bus, jar)
    async with bus.session() as session:
        stale = await session.documents.load(Jar, "a")
        await write(bus, jar)
        session.documents.save(stale)
        with pytest.raises(ConcurrencyException):
            await session.save_changes()
    assert (jar.revision, stale.revision) == (3, 2)
    for action in ("save", "delete"):
        with pytest.raises(ConcurrencyException, match="at revision 2, but it is at revision 3"):
            await write(bus, stale, action=action)


async def test_saves_of_new_instances_never_conflict(bus):
    await asyncio.gather(*(write(bus, Jar("a", [n])) for n in range(8)))
    assert (await read(bus, Jar, "a")).revision == 8


async def test_sql_that_gets_in_after_the_check_is_not_overwritten(bus, db):
    await write(bus, jar := Jar("a"))
    async with db.transaction():
        await db.execute("""UPDATE documents SET body = '{"id": "a", "coins": [9]}'""")
        saving = asyncio.create_task(write(bus, jar))
        waits = "SELECT count(*) FROM pg_locks WHERE NOT granted AND transactionid = pg_current_xact_id()::xid"
        await eventually(lambda: db.fetchval(waits))
    with pytest.raises(ConcurrencyException):
        await saving
    assert await read(bus, Jar, "a") == Jar("a", [9], 2)


async def test_a_save_keeps_the_fields_of_a_newer_release(bus, db):
    await db.execute("""INSERT INTO documents (type, id, body) VALUES ('Jar', 'a', '{"id": "a", "lid": 1.50}')""")
    await bus.invoke(DropCoin("a", 1))
    assert await db.fetchval("SELECT body::text FROM documents") == '{"lid":1.50,"id":"a","coins":[1],"revision":2}'


async def test_a_completed_document_is_kept_until_its_time_is_up(bus, db):
    async with bus.session() as session:
        for id, keep in (("running", None), ("kept", 3600), ("over", 0)):
            write_document(session._changes, "insert", bus._store.catalog.document(Jar), id, Jar(id), keep=keep)
        await session.save_changes()
    await bus.invoke(DropCoin("kept", 1))
    assert await expire(bus._node.database, 10) == 1
    assert dict(await db.fetch("SELECT id, completed_at IS NOT NULL FROM documents")) == {
        "running": False,
        "kept": True,
    }


async def test_commands_for_one_document_wait_for_it_and_keep_their_order(service):
    async with service().worker() as bus:
        async with bus.session() as session:
            for coin in range(30):
                session.send(DropCoin("a", coin))
                session.send(DropCoin("b", coin))
            session.send(MakeJar("a"))
            await session.save_changes()

        async def is_full(id):
            return await read(bus, Jar, id) == Jar(id, list(range(30)), 31)

        await eventually(lambda: is_full("a"))
        await write(bus, Jar("b"))
        await eventually(lambda: is_full("b"))
