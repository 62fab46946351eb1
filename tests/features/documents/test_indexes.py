"""Unique fields, and how indexes come to exist."""

import asyncio
from decimal import Decimal
from typing import Annotated

import pytest
from msgspec import Struct

from bus import (
    ConfigurationException,
    DuplicateNaturalKeyException,
    Indexed,
    Insert,
    InvalidMessageException,
    Reply,
    Session,
    StreamLockedException,
    document,
)
from bus.postgres.document_indexes import build_indexes, leftover_indexes, missing_indexes
from tests.features.documents.test_writing import read, write
from tests.support.servers_postgres import PgBouncer
from tests.support.waiting import eventually

UNIQUE = (
    "SELECT indexrelid::regclass::text FROM pg_index WHERE indrelid = 'documents'::regclass AND indisunique "
    "AND indexrelid::regclass::text LIKE '%email%'"
)
WITHOUT_MARKERS = """
from msgspec import Struct
from bus import document

@document
class Member(Struct):
    id: str
    email: str | None = None
"""
calls = []


@document
class Member(Struct):
    id: str
    email: Annotated[str | None, Indexed(unique=True)] = None
    number: Annotated[Decimal | None, Indexed(unique=True)] = None


class Join(Struct):
    member_id: str
    email: str


async def handle(command: Join, session: Session) -> Reply | tuple[Insert, Reply]:
    if found := (await session.documents.find(Member, {"email": command.email})).items:
        return Reply(found[0].id)
    calls.append(command)
    await eventually(lambda: len(calls) > 1)
    return Insert(Member(command.member_id, command.email)), Reply(command.member_id)


async def test_a_unique_value_has_one_holder_and_a_duplicate_fails_only_its_own_commit(bus, db):
    await write(bus, Member("a", "a@x", Decimal("1.50")), Member("b", "b@x"), Member("c"), Member("d"))
    clashes = [[Member("e", "a@x")], [Member("c", number=Decimal("1.5"))], [Member("f", "f@x"), Member("g", "f@x")]]
    ends = await asyncio.gather(
        *(write(bus, *each) for each in [*clashes, [Member("h", "h@x")]]), return_exceptions=True
    )
    assert [type(end) for end in ends] == [DuplicateNaturalKeyException] * 3 + [type(None)]
    assert [str(end) for end in ends[:2]] == ["Member.email 'a@x' is taken", "Member.number 1.5 is taken"]
    created = dict(await db.fetch("SELECT id, created_at FROM documents"))
    assert sorted(created) == [*"abcdh"]

    await write(bus, Member("a", "b@x"), Member("b", "a@x"))
    assert dict(await db.fetch("SELECT id, created_at FROM documents")) == created
    async with bus.session() as session:
        session.documents.insert(Member("i", "a@x"))
        session.documents.delete(await session.documents.load(Member, "b"))
        await session.save_changes()
    async with db.transaction():
        with pytest.raises(DuplicateNaturalKeyException):
            await write(bus, Member("j", "a@x"), connection=db)
        await write(bus, Member("j", "j@x"), connection=db)
    assert await read(bus, Member, "j") == Member("j", "j@x")
    for bad in (Member("k", "é" * 401), Member("k", "\0"), Member("k", number=Decimal("1e5000"))):
        with pytest.raises(InvalidMessageException, match="is Indexed, so it cannot hold"):
            await write(bus, bad)


async def test_the_loser_of_a_race_for_a_value_that_it_found_free_runs_again(bus):
    first, second = await asyncio.gather(bus.invoke(Join("a", "x")), bus.invoke(Join("b", "x")))
    assert (first, len(calls)) == (second, 2)


async def test_a_value_in_an_open_transaction_holds_up_no_other_commit(service, db):
    async with service(postgres={"lock_timeout": "200ms"}).client() as bus, db.transaction():
        await write(bus, Member("a", "x"), connection=db)
        ends = await asyncio.gather(write(bus, Member("b", "x")), write(bus, Member("c", "y")), return_exceptions=True)
    assert [type(end) for end in ends] == [StreamLockedException, type(None)]


async def test_without_a_sound_unique_index_nothing_is_saved_until_it_is_mended(service, bus, db):
    kinds, database = bus._application.catalog.documents.values(), bus._node.database
    await write(bus, Member("a", "x"))
    index = await db.fetchval(UNIQUE)
    for damage in (
        f"UPDATE pg_index SET indisvalid = false WHERE indexrelid = '{index}'::regclass",
        f"DROP INDEX {index}",
    ):
        await db.execute(damage)
        with pytest.raises(ConfigurationException, match=r"missing or unfinished.*bus migrate"):
            await write(bus, Member("b", "x"))
        with pytest.raises(ConfigurationException, match=r"Member cannot be saved.*bus migrate"):
            await service(postgres={"migrate": False}).client().__aenter__()
        await asyncio.gather(build_indexes(database, kinds), build_indexes(database, kinds))
        with pytest.raises(DuplicateNaturalKeyException):
            await write(bus, Member("b", "x"))


async def test_an_index_is_built_while_an_older_release_writes_and_not_over_duplicates(service, db):
    async with service(source=WITHOUT_MARKERS).client() as old:
        [(plain, kind)] = old._application.catalog.documents.items()
        await write(old, plain("a", "x"), plain("b", "x"))
        with pytest.raises(ConfigurationException, match=r"\(unique email\), since stored documents share a value"):
            await service().client().__aenter__()
        await write(old, plain("c", "x"))
        await write(old, plain("b"), plain("c"))

        new = service().client()
        async with db.transaction():
            await write(old, plain("d"), connection=db)
            opening = asyncio.create_task(new.__aenter__())
            waits = "SELECT count(*) FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid))"
            await eventually(lambda: db.fetchval(waits))
            await write(old, plain("e", "y"))
            assert not opening.done()
        await opening
        try:
            assert await missing_indexes(new._node.database, new._application.catalog.documents.values()) == []
        finally:
            await new.__aexit__(None, None, None)
        with pytest.raises(DuplicateNaturalKeyException, match="unique index of another release"):
            await write(old, plain("f", "y"))
        leftovers = await leftover_indexes(old._node.database, [kind])
        assert [warning for warning in leftovers if await db.fetchval(UNIQUE) in warning]


async def test_indexes_are_built_and_searched_through_pgbouncer(service, postgres_url):
    with PgBouncer(postgres_url, {"server_round_robin": 1}) as pooler:
        async with service(source=WITHOUT_MARKERS, postgres={"url": pooler.url}).client() as old:
            [plain] = old._application.catalog.documents
            await write(old, plain("a", "x"))
        async with service(postgres={"url": pooler.url}).client() as bus, bus.session() as session:
            assert (await session.documents.find(Member, {"email": "x"})).items == [Member("a", "x")]
            with pytest.raises(DuplicateNaturalKeyException):
                await write(bus, Member("b", "x"))
