"""bus.testing itself. This module is the service under test."""

import asyncio
import socket
import subprocess
import sys
from collections.abc import Iterator
from datetime import timedelta
from typing import Annotated
from unittest.mock import MagicMock

import asyncpg
import pytest
from msgspec import Struct

from bus import (
    Archived,
    Bus,
    BusException,
    ConfigurationException,
    HandlerContinuation,
    NaturalKey,
    NoRouteException,
    Options,
    Outgoing,
    OutgoingMessages,
    StreamArchivedException,
    WriteAggregate,
    on_error,
    subscription,
)
from bus.testing import Harness, Scenario

journal = []


class Mailer:
    def mail(self, text):
        journal.append(text)


def real_mailer() -> Iterator[Mailer]:
    journal.append("connected")
    yield Mailer()
    journal.append("disconnected")


def configure(options: Options) -> None:
    options.provide(Mailer, real_mailer)


class Booked(Struct):
    code: str


class Paid(Struct):
    amount: int


class Booking(Struct):
    code: Annotated[str, NaturalKey()]

    @classmethod
    def create(cls, event: Booked) -> "Booking":
        return cls(event.code)


class Pay(Struct):
    code: str
    amount: int


class Thank(Struct):
    booking_code: str


class Remind(Struct):
    days: int


class Audit(Struct):
    amount: int


class Lost(Struct):
    pass


class Act(Struct):
    how: str


class Sql(Struct):
    pass


class PayHandler:
    def before(self, command: Pay) -> HandlerContinuation:
        return HandlerContinuation.CONTINUE if command.amount else HandlerContinuation.STOP

    async def handle(
        self, command: Pay, booking: Annotated[Booking, WriteAggregate("code", exclusive=True)], bus: Bus
    ) -> tuple[Paid, OutgoingMessages]:
        await bus.send(Thank(booking.code))
        return Paid(command.amount), OutgoingMessages(Outgoing(Remind(n), delay=timedelta(n)) for n in (7, 1))

    def after_commit(self, mailer: Mailer) -> None:
        mailer.mail("paid")

    def finally_(self) -> None:
        journal.append("finally")


def handle_remind(command: Remind, mailer: Mailer) -> Thank:
    mailer.mail(command.days)
    return Thank("again")


async def handle_audit(command: Audit) -> None:
    await asyncio.sleep(0.05)  # Longer than a look at the queues takes.
    journal.append(command)


@on_error(ConnectionError, schedule=[3600])
async def handle_act(command: Act, bus: Bus) -> OutgoingMessages:
    if command.how == "flaky" and not journal.count("flaked"):
        journal.append("flaked")
        raise ConnectionError
    if command.how == "fail":
        raise ValueError("failed")
    if command.how == "invoke":
        await bus.invoke(Remind(1))
    return OutgoingMessages({"cause": [Act("fail")], "lose": [Lost()], "loop": [command]}.get(command.how, []))


async def handle_sql(command: Sql, connection: asyncpg.Connection) -> None:
    await connection.execute("SELECT 1")


@subscription(start="beginning")
class Auditor:
    def apply(self, event: Paid) -> Audit:
        if event.amount < 0:
            raise ArithmeticError
        return Audit(event.amount)


@pytest.fixture
def bus_config(service, monkeypatch):
    journal.clear()
    routes = [{"message": "Thank", "queue": "q", "camel_case": True}, {"message": "Thank", "exchange": "e"}]
    with socket.create_server(("127.0.0.1", 0)) as production:
        production.setblocking(False)
        port = production.getsockname()[1]
        monkeypatch.setenv("BUS_POSTGRES_URL", f"postgresql://127.0.0.1:{port}/production")
        monkeypatch.setenv("BUS_RABBITMQ_URL", f"amqp://127.0.0.1:{port}/")
        yield service(route=routes).config
        with pytest.raises(BlockingIOError):  # Nothing connected to the service's own servers.
            production.accept()


@pytest.fixture
def bus_postgres_url(postgres_url):
    return postgres_url


async def test_a_scenario_runs_every_step_and_service_even_inside_an_event_loop(bus_scenario):
    outcome = bus_scenario.given("b-1", Booked("A")).given("b-2", Booked("B")).when(Pay("B", 5))

    assert (outcome.streams, outcome.sent) == ({"b-2": [Paid(5)]}, [Thank("B")])
    assert outcome.scheduled == [Remind(7), Remind(1)]
    assert journal == ["connected", "paid", "finally", "disconnected"]


def test_a_stand_in_replaces_a_service(bus_config):
    mailer = MagicMock()

    assert Scenario(bus_config, services={Mailer: mailer}).when(Remind(3)).sent == [Thank("again")]

    assert (mailer.mail.call_args.args, journal) == ((3,), [])
    with pytest.raises(ConfigurationException, match="no service int"):
        Scenario(bus_config, services={int: 1})


def test_a_wrong_expectation_fails_and_says_what_happened(bus_scenario):
    bus_scenario.given("b-1", Booked("A"))
    paid, stopped, missing = (bus_scenario.when(command) for command in (Pay("A", 5), Pay("A", 0), Pay("Z", 5)))

    for expectation, said in [
        (lambda: paid.then(Paid(6)), r"Got the events \[Paid\(amount=5\)\]"),
        (paid.then_sent, "Thank"),
        (paid.then_rejected, "Expected a problem"),
        (stopped.then, "Got a stop"),
        (stopped.then_rejected, "Got a stop"),
        (missing.then, "Got a problem 404"),
        (lambda: missing.then_rejected(400), "Got a problem 404"),
        (lambda: missing.then_rejected(404, "funds"), "not found"),
    ]:
        with pytest.raises(AssertionError, match=said):
            expectation()


@pytest.mark.parametrize(
    ("command", "error", "said"),
    [
        (Act("fail"), ValueError, "failed"),
        (Act("lose"), NoRouteException, "Lost has no route"),
        (Act("invoke"), BusException, "bus_harness"),
        (Sql(), BusException, "bus_harness"),
        (Lost(), NoRouteException, "no handler"),
        (Pay("A", 1), StreamArchivedException, "b-1"),
    ],
)
def test_a_scenario_raises_what_would_fail(bus_scenario, command, error, said):
    with pytest.raises(error, match=said):
        bus_scenario.given("b-1", Booked("A"), Archived()).when(command)


async def test_the_harness_waits_for_a_subscriptions_message_and_fires_in_order(bus_harness):
    await bus_harness.given("b-1", Booked("A"))

    await bus_harness.invoke(Pay("A", 5))

    assert (journal[-1], bus_harness.sent) == (Audit(5), [Thank("A"), Audit(5)])
    assert await bus_harness.scheduled() == [Remind(1), Remind(7)]
    bus_harness.sent.clear()
    await bus_harness.fire_scheduled(timedelta(days=4))
    assert (journal[-1], bus_harness.sent) == (1, [Remind(1), Thank("again")])
    await bus_harness.fire_scheduled(timedelta(days=2))
    assert await bus_harness.scheduled() == [Remind(7)]
    await bus_harness.fire_scheduled()
    assert (journal[-1], await bus_harness.scheduled()) == (7, [])


async def test_the_harness_raises_what_any_handler_raised(bus_harness):
    with pytest.raises(ValueError, match="failed"):
        await bus_harness.invoke(Act("cause"))
    with pytest.raises(NoRouteException, match="Lost"):
        await bus_harness.send(Act("lose"))
    with pytest.raises(ConnectionError):
        await bus_harness.send(Act("flaky"))
    assert await bus_harness.scheduled() == [Act("flaky")]
    await bus_harness.fire_scheduled()
    assert await bus_harness.scheduled() == []
    with pytest.raises(ArithmeticError):
        await bus_harness.given("b-1", Booked("A"), Paid(-1))


async def test_messages_that_never_end_time_out(bus_harness):
    bus_harness.timeout = 0.3

    with pytest.raises(TimeoutError, match="still busy"):
        await bus_harness.send(Act("loop"))


@pytest.mark.new_schema
async def test_a_failure_that_nobody_waited_for_is_raised_at_the_end_and_the_schema_goes(bus_config, postgres_url, db):
    with pytest.raises(ValueError, match="failed"):
        async with Harness(bus_config, postgres_url=postgres_url) as harness:
            [(schema,)] = await harness.query("SELECT current_schema()")
            await harness.bus.send(Act("fail"))

    assert not await db.fetchval("SELECT count(*) FROM pg_namespace WHERE nspname = $1", schema)


async def test_a_projection_in_a_schema_of_its_own_starts_each_test_empty(service, postgres_url, schema):
    source = f"""
        import asyncpg
        from bus import Lifecycle, projection
        from {__name__} import Paid

        @projection(Lifecycle.INLINE, schema="{schema}")
        class Payments:
            async def setup(self, connection: asyncpg.Connection) -> None:
                await connection.execute("CREATE TABLE IF NOT EXISTS payments (amount int)")
            async def reset(self, connection: asyncpg.Connection) -> None:
                await connection.execute("DELETE FROM payments")
            async def apply(self, event: Paid, connection: asyncpg.Connection) -> None:
                await connection.execute("INSERT INTO payments VALUES ($1)", event.amount)
    """
    config = service(source=source).config
    for amount in (1, 2):
        async with Harness(config, postgres_url=postgres_url) as harness:
            await harness.given("b-1", Paid(amount))
            assert await harness.query(f"SELECT amount FROM {schema}.payments") == [(amount,)]


def test_a_mistake_in_the_handlers_fails_the_fixtures_with_no_traceback(service, postgres_url, monkeypatch):
    broken = service(source="def handle(command): ...")
    (broken.folder / "test_it.py").write_text(
        "import pytest\ndef test_a(bus_scenario): ...\n@pytest.mark.asyncio\nasync def test_b(bus_harness): ..."
    )
    monkeypatch.setenv("BUS_TEST_POSTGRES_URL", postgres_url)

    done = subprocess.run([sys.executable, "-m", "pytest", "-rN"], cwd=broken.folder, capture_output=True, text=True)

    assert done.stdout.count("does not say which message it handles") == 2, done.stdout
    assert "2 errors" in done.stdout and "discovery.py" not in done.stdout
