"""A unit's work grows in step with its size, and one that is too large is told which limit it has passed."""

import asyncio
import sys
from collections import Counter
from datetime import timedelta
from typing import Annotated

import asyncpg
import pytest
from msgspec import Struct

from bus import BusException, Events, OutgoingMessages, Session, Tag, WriteAggregate
from bus.http import asgi_app, post
from tests.support.fixtures import calling
from tests.support.servers_postgres import PostgresServer

applied = []


class Stamped(Struct):
    card: Annotated[str, Tag("card")]
    text: str = ""


class Card(Struct):
    stamps: list[str] = []

    def apply(self, event: Stamped) -> None:
        applied.append(event.card)
        self.stamps.append(event.card)


class Remind(Struct):
    n: int


def handle_remind(command: Remind) -> None: ...


@post("/cards/{card_id}")
async def stamp(
    card: Annotated[Card | None, WriteAggregate()], events: int = 0, messages: int = 0, size: int = 0, wait: int = 0
) -> tuple[Events, OutgoingMessages]:
    await asyncio.sleep(wait)
    return Events([Stamped("a", "x" * size)] * events), OutgoingMessages([Remind(1)] * messages)


def start_many(session: Session, count: int) -> None:
    for n in range(count):
        session.events.start_stream(Card, f"card-{n}", Stamped(str(n)))


@post("/many")
def many(session: Session, count: int) -> None:
    start_many(session, count)


@pytest.fixture
async def bus(service):
    async with service([__name__]).client() as client:
        yield client


async def test_starting_ten_times_the_streams_runs_about_ten_times_the_code(bus):
    async def lines_run(count):
        def trace(frame, event, _):
            lines[event] += 1
            return trace

        lines, before = Counter(), sys.gettrace()
        async with bus.session() as session:
            sys.settrace(trace)
            try:
                start_many(session, count)
            finally:
                sys.settrace(before)
        return lines["line"]

    await lines_run(1)
    assert await lines_run(2000) < 11 * await lines_run(200)


async def test_fetching_after_each_append_applies_each_event_a_few_times(bus):
    applied.clear()
    async with bus.session() as session:
        for n in range(300):
            stream = await session.events.fetch_for_writing(Card, "a")
            if n:
                assert stream.aggregate.stamps == [str(each) for each in range(n)]
                stream.aggregate.stamps.append("a change to a private copy")
            stream.append(Stamped(str(n)))
        await session.save_changes()
    assert len(applied) < 3 * 300


async def test_cancelling_some_scheduled_messages_keeps_the_rest_in_order(bus, db):
    async with bus.session() as session:
        scheduled = [session.schedule(Remind(n), delay=timedelta(hours=1)) for n in range(6)]
        assert [await each.cancel() for each in (*scheduled[::2], scheduled[0])] == [True, True, True, False]
        await session.save_changes()
    assert [body for (body,) in await db.fetch("SELECT body FROM scheduled ORDER BY id")] == [
        b'{"n":%d}' % n for n in (1, 3, 5)
    ]


async def test_over_http_the_limit_is_named_and_nothing_else(service, db):
    limits = {"events_per_commit": 2, "messages_per_commit": 2, "handler_time": 0.3, "body_size": 1000}
    async with service([__name__], limits=limits).client() as bus, calling(asgi_app(bus)) as web:
        for query, limit, status in [
            ("events=3", "events_per_commit", 422),
            ("messages=3", "messages_per_commit", 422),
            ("events=1&size=1000", "body_size", 422),
            ("wait=30", "handler_time", 504),
        ]:
            response = await web.post(f"/cards/a?{query}")
            assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")
            assert response.json()["limit"] == limit and limit in response.json()["detail"]
            assert "stamp" not in response.text.lower()
    assert await db.fetchval("SELECT count(*) FROM events") == 0


async def test_a_full_lock_table_is_explained_on_every_path(service):
    # A server of its own, since a full table fails everybody's commits.
    with PostgresServer({"max_locks_per_transaction": "10", "max_connections": "30"}) as server:
        async with service([__name__], postgres={"url": server.url}).client() as bus:
            connection = await asyncpg.connect(server.url)
            for path in ("grouped", "own transaction", "caller's transaction"):
                async with (
                    connection.transaction(),
                    bus.session(connection if path == "caller's transaction" else None) as session,
                ):
                    if path == "own transaction":
                        await session.events.fetch_for_exclusive_writing(Card, "locked")
                    start_many(session, 3000)
                    with pytest.raises(BusException, match="Split the work, or raise max_locks_per_transaction"):
                        await session.save_changes()
            await connection.close()
            async with calling(asgi_app(bus)) as web:
                assert (await web.post("/many?count=3000")).json()["limit"] == "max_locks_per_transaction"
                assert (await web.post("/many?count=3")).status_code == 204
