"""Promise 2: only the attempt that commits sends anything."""

import contextlib
from typing import Annotated

import asyncpg
import pytest
from msgspec import Struct

from bus import Bus, Envelope, Events, Options, OutgoingMessages, Session, WriteAggregate
from tests.support.tallies import Added, Notice, Tally
from tests.support.waiting import eventually

rivals = []


class Contend(Struct):
    tally_id: str


class Regret(Struct):
    pass


class Swallow(Struct):
    table: str


class Mailer:
    def __init__(self, bus: Bus):
        self.bus = bus


def configure(options: Options):
    options.provide(Mailer, Mailer)


async def handle_contend(
    command: Contend, tally: Annotated[Tally | None, WriteAggregate()], envelope: Envelope, session: Session
) -> tuple[Events, OutgoingMessages]:
    session.publish(Notice("session", envelope.attempts))
    if envelope.attempts == 1:
        async with rivals[0].session() as rival:
            rival.events.append(command.tally_id, Added(0))
            await rival.save_changes()
    return Events([Added(envelope.attempts)]), OutgoingMessages([Notice("returned", envelope.attempts)])


class RegretHandler:
    def before(self, command: Regret, session: Session) -> OutgoingMessages:
        session.publish(Notice("before", 1))
        return OutgoingMessages([Notice("before", 2)])

    async def handle(self, command: Regret, mailer: Mailer) -> None:
        await mailer.bus.publish(Notice("service", 3))
        raise ValueError("on second thoughts")


async def handle_swallow(command: Swallow, connection: asyncpg.Connection) -> OutgoingMessages:
    await connection.execute(f"INSERT INTO {command.table} VALUES (1)")
    with contextlib.suppress(asyncpg.UniqueViolationError):
        await connection.execute(f"INSERT INTO {command.table} VALUES (1)")
    return OutgoingMessages([Notice("swallowed", 1)])


@pytest.fixture
def run(service, rabbitmq_url, queue_name, amqp, db):
    """Queues a message, and gives the notices that it caused."""
    out = queue_name("out")
    made = service(rabbitmq={"url": rabbitmq_url}, route=[{"message": "Notice", "queue": out}])

    async def run(message):
        async with made.worker() as bus, made.client() as rival:
            rivals[:] = [rival]
            await db.execute("CREATE TABLE own (n int PRIMARY KEY)")
            await bus.send(message)
            await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM queued"))
        assert await db.fetchval("SELECT count(*) FROM outbox") == 0
        return [(body["tally_id"], body["n"]) for _, body in amqp.received(out)]

    return run


async def test_an_attempt_that_conflicts_sends_nothing(run, db):
    assert await run(Contend("t")) == [("session", 2), ("returned", 2)]
    assert [data for (data,) in await db.fetch("SELECT data FROM events ORDER BY version")] == ['{"n":0}', '{"n":2}']


async def test_what_a_step_or_a_service_published_stays_in_when_the_handler_raises(run, db):
    assert await run(Regret()) == []
    assert await db.fetchval("SELECT error FROM dead_letters") == "on second thoughts"


async def test_a_swallowed_sql_error_fails_the_attempt(run, db, schema):
    assert await run(Swallow(f"{schema}.own")) == []
    assert "SQL error was caught" in await db.fetchval("SELECT error FROM dead_letters")
    assert await db.fetchval("SELECT count(*) FROM own") == 0
    assert await db.fetchval("SELECT count(*) FROM inbox WHERE record IS NOT NULL") == 0
