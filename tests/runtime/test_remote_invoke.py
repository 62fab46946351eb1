"""Request and reply over RabbitMQ."""

import asyncio
import json
from typing import Annotated, Any

import pytest
from msgspec import Struct

from bus import (
    BusException,
    Events,
    HandlerContinuation,
    NoRouteException,
    ProblemDetails,
    ProblemException,
    RemoteException,
    Reply,
    WriteAggregate,
)
from tests.support.waiting import eventually


class Add(Struct):
    tally_id: str
    amount: int
    outcome: str = "ok"


class Added(Struct):
    amount: int


class Sum(Struct):
    running_total: int


class Cents(Sum):
    def __post_init__(self):
        self.running_total *= 100


class Unheard(Struct):
    pass


class Tally(Struct):
    total: int = 0

    def apply(self, event: Added):
        self.total += event.amount


class AddHandler:
    def validate(self, command: Add) -> ProblemDetails | HandlerContinuation | None:
        if command.outcome == "forbidden":
            return ProblemDetails(status=403)
        if command.outcome == "problem":
            return ProblemDetails(detail="Not today", status=409, extensions={"until": "Monday"})
        return HandlerContinuation.STOP if command.outcome == "stop" else None

    def handle(self, command: Add, tally: Annotated[Tally | None, WriteAggregate()]) -> tuple[Events, Reply | None]:
        if command.outcome == "fail":
            raise KeyError("postgresql://me:hunter2@db/x")
        total = (Cents if command.outcome == "cents" else Sum)((tally.total if tally else 0) + command.amount)
        return Events([Added(command.amount)]), None if command.outcome == "quiet" else Reply(total)


@pytest.fixture
async def server(service, rabbitmq_url, queue_name):
    async with service(rabbitmq={"url": rabbitmq_url}, listen=[{"queue": queue_name("requests")}]).worker():
        yield


@pytest.fixture
async def caller(service, rabbitmq_url, queue_name, server):
    routes = [
        {"message": "Add", "queue": queue_name("requests"), "camel_case": True},
        {"message": "Unheard", "queue": queue_name("requests")},
    ]
    made = service(source="# No handlers.", rabbitmq={"url": rabbitmq_url}, route=routes, service={"name": "caller"})
    async with made.client() as bus:
        yield bus


def events(db):
    return db.fetchval("SELECT count(*) FROM events")


async def test_each_outcome_reaches_the_caller(caller, db):
    assert await caller.invoke(Add("t", 2), Sum) == Sum(2)
    assert await caller.invoke(Add("t", 3)) == {"running_total": 5}
    assert await caller.invoke(Add("t", 1, "quiet")) is None
    assert await caller.invoke(Add("t", 1, "quiet"), Tally) == Tally(7)
    assert await caller.invoke(Add("t", 1, "stop"), Sum) is None
    with pytest.raises(ProblemException) as refused:
        await caller.invoke(Add("t", 1, "problem"), Sum)
    assert refused.value.problem == ProblemDetails(detail="Not today", status=409, extensions={"until": "Monday"})
    with pytest.raises(RemoteException) as failed:
        await caller.invoke(Add("t", 1, "fail"), Sum)
    assert failed.value.error_type == "KeyError" and "hunter2" not in str(failed.value)
    with pytest.raises(RemoteException, match="no handler for .Unheard"):
        await caller.invoke(Unheard())
    with pytest.raises(NoRouteException):
        await caller.invoke(Sum(1))
    assert (await events(db), await db.fetchval("SELECT count(*) FROM dead_letters")) == (4, 2)


async def test_a_request_to_a_missing_queue_fails_at_once_and_a_send_declares_it(service, rabbitmq_url, queue_name, db):
    routes = [{"message": "Unheard", "queue": queue_name("missing")}]
    async with service(rabbitmq={"url": rabbitmq_url}, route=routes).client() as bus:
        with pytest.raises(NoRouteException, match="does not exist"):
            await bus.invoke(Unheard())
        await bus.send(Unheard())
        await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM outbox"))
        with pytest.raises(TimeoutError):
            await bus.invoke(Unheard(), timeout=0.2)


async def test_a_reply_that_would_be_read_as_another_value_is_an_error_but_its_json_can_be_had(caller, db):
    class Own(Struct):
        running_total: int

    for asked in (Cents, Cents, Sum):
        with pytest.raises(BusException, match="was handled, but its response cannot be rebuilt"):
            await caller.invoke(Add(asked.__name__, 5, "cents"), asked, message_id=asked.__name__)
    assert await caller.invoke(Add("Cents", 5, "cents"), Any, message_id="Cents") == {"running_total": 500}
    assert await caller.invoke(Add("t", 5, "cents"), Own) == Own(500)
    assert await events(db) == 3


async def test_concurrent_callers_each_get_their_own_reply_and_a_repeat_gets_the_first(caller, db):
    calls = [caller.invoke(Add(f"t-{n % 10}", n % 10), Sum, message_id=f"m-{n % 10}") for n in range(30)]
    assert await asyncio.gather(*calls) == [Sum(n % 10) for n in range(30)]
    for outcome in ("problem", "ok"):
        with pytest.raises(ProblemException, match="Not today"):
            await caller.invoke(Add("t", 1, outcome), message_id="refused")
    assert await events(db) == 10


async def test_no_reply_leaves_before_the_commit_and_a_timeout_says_how_to_learn_the_outcome(caller, db):
    await caller.invoke(Add("t", 1))  # Connected, so that the short timeout is spent on waiting.
    async with db.transaction():
        await db.execute("LOCK events IN EXCLUSIVE MODE")
        patient = asyncio.create_task(caller.invoke(Add("t", 1), Sum, timeout=60))
        await eventually(
            lambda: db.fetchval("SELECT count(*) FROM pg_locks WHERE relation = 'events'::regclass AND NOT granted")
        )
        with pytest.raises(TimeoutError, match="may still be handled.*message_id='late'"):
            await caller.invoke(Add("u", 5), Sum, message_id="late", timeout=0.3)
        assert not patient.done()
    assert await patient == Sum(2)
    assert await caller.invoke(Add("u", 5), Sum, message_id="late") == Sum(5)
    assert await events(db) == 3


@pytest.mark.parametrize("direct", [False, True])
async def test_any_amqp_client_can_call(server, amqp, queue_name, db, direct):
    replies, reply_to = {}, "amq.rabbitmq.reply-to" if direct else queue_name("replies")

    def receive(channel, method, properties, body):
        replies[properties.correlation_id] = (properties.headers["outcome"], properties.type, json.loads(body))

    def all_came():
        amqp.connection.process_data_events(0)
        return len(replies) == len(requests)

    if not direct:
        amqp.declare(reply_to)
    amqp.channel.basic_consume(reply_to, receive, auto_ack=True)
    requests = {name: {"tallyId": "t", "amount": 4, "outcome": name} for name in ("ok", "stop", "problem", "fail")}
    requests["invalid"] = {"tallyId": "t"}
    amqp.publish(queue_name("requests"), "Add", {"tallyId": "u", "amount": 1}, reply_to=queue_name("gone"))
    for name, body in requests.items():
        amqp.publish(queue_name("requests"), "Add", body, reply_to=reply_to, correlation_id=name)
    await eventually(all_came)

    assert replies["ok"] == ("ok", "Sum", {"running_total": 4})
    assert (replies["stop"][0], replies["stop"][2]) == ("ok", None)
    assert (replies["problem"][0], replies["problem"][2]["status"]) == ("problem", 409)
    assert (replies["fail"][0], replies["fail"][2]["error_type"]) == ("error", "KeyError")
    assert replies["invalid"][0] == "error" and "amount" in replies["invalid"][2]["message"]
    await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM outbox"))


async def test_a_queued_command_that_was_forbidden_is_not_run_by_a_later_delivery(caller):
    for outcome in ("forbidden", "ok"):
        with pytest.raises(ProblemException) as refused:
            await caller.invoke(Add("t", 1, outcome), message_id="1")
        assert refused.value.problem.status == 403
