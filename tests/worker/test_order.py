"""Order on the paths that go round the ordinary one: readers, dead letters and clock changes."""

import asyncio
import json
from datetime import UTC, datetime, timedelta
from typing import Annotated
from uuid import uuid4
from zoneinfo import ZoneInfo

import pytest
from msgspec import Struct

from bus import Envelope, Events, ReadAggregate, Reply, WriteAggregate
from bus.handling.call import Call
from bus.handling.lanes import Job, Lanes
from bus.postgres.tables.dead_letters import LetterFilter, replay_letters
from tests.support.bank import ROUTE, Account, Credited, Notice, count, notices, open_account
from tests.support.waiting import eventually

calls = []


class Report(Struct):
    account_id: str
    pauses: int


class Withdraw(Struct):
    account_id: str


class Copy(Struct):
    from_id: str
    to_id: str
    together: int = 0


async def handle_report(command: Report, account: Annotated[Account, ReadAggregate()]):
    for _ in range(command.pauses):
        await asyncio.sleep(0.001)
    return Notice(f"report {command.pauses} of {account.balance}")


def handle_withdraw(command: Withdraw, account: Annotated[Account, WriteAggregate()]):
    return Events([Credited(-1)]), Notice("withdrawn")


async def handle_copy(
    command: Copy,
    source: Annotated[Account, ReadAggregate("from_id")],
    target: Annotated[Account, WriteAggregate("to_id")],
):
    calls.append(command.to_id)
    await eventually(lambda: len(calls) >= command.together)
    await asyncio.sleep(0.02)
    return Events([Credited(source.balance)]), Notice(f"copied {source.balance}")


async def test_commands_that_read_a_stream_keep_their_place_among_those_that_write_it(service, db):
    made = service(route=ROUTE)
    async with made.client() as bus:
        for id in "abc":
            await open_account(bus, id, 5)
        copies = Copy("a", "b", together=2), Copy("a", "c", together=2)
        for command in (Report("a", 30), Report("a", 0), Withdraw("a"), *copies, Withdraw("a"), Report("a", 0)):
            await bus.send(command)
    async with made.worker():
        await eventually(lambda: db.fetchval("SELECT count(*) = 7 FROM queued WHERE queue = 'out'"))
    assert await notices(db) == [
        *("report 30 of 5", "report 0 of 5", "withdrawn", "copied 4", "copied 4", "withdrawn", "report 0 of 3")
    ]


@pytest.mark.parametrize("padding", [0, 1_000_000], ids=["small", "several groups"])
async def test_dead_letters_are_replayed_in_the_order_that_they_arrived(service, db, padding):
    source = """
        from msgspec import Struct

        class Step(Struct):
            n: int
            padding: str
        """
    sender = service(source=source, route=[{"message": "Step", "queue": "steps"}])
    async with sender.client() as bus, bus.session() as session:
        step = bus._application.class_named("Step")
        for n in range(20):
            session.send(step(n, "x" * padding * (n % 2)))
        await session.save_changes()
    async with service(listen=[{"queue": "steps"}]).worker():
        await eventually(lambda: db.fetchval("SELECT count(*) = 20 FROM dead_letters"))
    assert await sender.spawn("dead-letters", "replay", "--all").exited() == 0
    assert [json.loads(body)["n"] for (body,) in await db.fetch("SELECT body FROM queued ORDER BY id")] == [*range(20)]


class Break(Struct):
    account_id: str
    n: int


def handle_break(command: Break, account: Annotated[Account | None, WriteAggregate()]) -> Events:
    raise ValueError


async def test_a_replay_keeps_the_order_of_arrival_whatever_the_causes(service, db, monkeypatch):
    monkeypatch.setattr("bus.postgres.tables.dead_letters._BATCH", 3)
    made = service(listen=[{"queue": "in"}])
    for numbers in (range(10), range(10, 20)):
        async with made.client():
            await db.executemany(
                "INSERT INTO queued (queue, envelope, body) VALUES ('in', $1, $2)",
                [
                    (
                        json.dumps({"message_id": str(n), "message_type": "Unknown" if n % 2 else "Break"}),
                        json.dumps({"account_id": "a", "n": n}).encode(),
                    )
                    for n in numbers
                ],
            )
        async with made.worker():
            await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM queued"))
    assert [int(id) for (id,) in await db.fetch("SELECT message_id FROM dead_letters ORDER BY id")] != [*range(20)]
    # The second worker's clock is behind the first's, and the last letter is as an older worker stores it.
    await db.execute("UPDATE dead_letters SET received_at = received_at - 1000 WHERE message_id::integer >= 10")
    await db.execute("""INSERT INTO dead_letters (
        digest, message_key, message_id, message_type, replay_to, attempts, error_type, error, envelope, body
    ) VALUES ('', '', '20', '', 'in', 0, '', '', '{}', '{"n": 20}')""")
    async with made.client() as bus:
        assert await replay_letters(bus._node.database, LetterFilter()) == 21
    assert [json.loads(body)["n"] for (body,) in await db.fetch("SELECT body FROM queued ORDER BY id")] == [*range(21)]


@pytest.mark.parametrize(("month", "day", "fold"), [(10, 26, 0), (10, 26, 1), (3, 30, 0)])
async def test_an_expiry_counts_real_time_from_when_a_message_is_due(service, db, month, day, fold):
    at = datetime(2036, month, day, 2 if month == 10 else 1, 55, fold=fold, tzinfo=ZoneInfo("Europe/Berlin"))
    async with service(route=ROUTE).client() as bus:
        await bus.schedule(Notice("x"), at=at, expires_in=timedelta(minutes=70))
    [(due, envelope)] = await db.fetch("SELECT due_at, envelope FROM scheduled")
    assert due == at.astimezone(UTC)
    assert datetime.fromisoformat(json.loads(envelope)["expires_at"]) - due == timedelta(minutes=70)
    assert await count(db, "dead_letters") == 0


class Linger(Struct):
    account_id: str


class Balance(Struct):
    account_id: str


async def handle_linger(command: Linger, account: Annotated[Account, ReadAggregate()]) -> None:
    calls.append("lingering")
    await eventually(lambda: "answered" in calls)


def handle_balance(command: Balance, account: Annotated[Account, ReadAggregate()]) -> Reply:
    return Reply(account.balance)


async def test_a_query_does_not_wait_for_a_command_that_only_reads(service):
    async with service(route=ROUTE, postgres={"lock_timeout": 25}).worker() as bus:
        await open_account(bus, "a", 5)
        async with bus.session() as session:
            session.send(Linger("a"))
            session.send(Withdraw("a"))
            await session.save_changes()
        await eventually(lambda: calls)
        assert await bus.invoke(Balance("a")) == 5
        calls.append("answered")


def test_a_reply_that_a_handler_waits_for_does_not_queue_behind_that_handler(service):
    application = service().client()._application

    def job(message, **fields):
        [plan] = application.handlers[type(message)]
        envelope = Envelope(message_id=str(uuid4()), message_type="", body=b"", **fields)
        lanes.enter(Job(Call(plan, envelope, lambda *_: message), lambda _: calls.append(fields)))

    lanes = Lanes()
    job(Withdraw("a"))
    job(Balance("a"), reply_to="a client")
    job(Balance("a"), reply_to="a handler", causation_id="1")
    assert calls == [{}, {"reply_to": "a handler", "causation_id": "1"}]
