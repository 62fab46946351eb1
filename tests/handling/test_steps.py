"""Compound handlers: which steps run, in what order, with what."""

from __future__ import annotations

import asyncio
import contextlib
import threading
import time
from dataclasses import dataclass
from typing import Annotated, NewType

import asyncpg
import pytest
from msgspec import Struct
from structlog.testing import capture_logs

from bus import (
    Bus,
    BusException,
    Envelope,
    HandlerContinuation,
    Options,
    OutgoingMessages,
    ProblemDetails,
    ProblemException,
    RequiredDataMissingException,
    Session,
    WriteAggregate,
    blocking,
    handler,
    ignore,
)
from tests.support.bank import ROUTE, Account, Credited, Notice, count, history, latest, notices, open_account

calls = []


@pytest.fixture
async def bus(service):
    async with service(route=ROUTE).client() as client:
        await open_account(client)
        yield client


@dataclass
class Everything:
    account_id: str
    fail_in: str = ""
    stop_with: str = ""


class EverythingHandler:
    def _note(self, command, step):
        calls.append(step)
        if command.fail_in == step:
            raise ValueError(step)

    async def finally_(self, command: Everything, error: BaseException | None):
        calls.append(error and str(error))
        self._note(command, "finally_")

    async def after_commit(self, command: Everything, bus: Bus):
        calls.append((await latest(bus)).balance)
        self._note(command, "after_commit")

    def post_process(self, command: Everything):
        self._note(command, "post_process")

    async def after(self, command: Everything, bus: Bus):
        calls.append((await latest(bus)).balance)
        self._note(command, "after")

    def handle(self, command: Everything, account: Annotated[Account, WriteAggregate()]) -> Credited:
        self._note(command, "handle")
        return Credited(5)

    def validate(self, command: Everything):
        self._note(command, "validate")
        stop = {"stop": HandlerContinuation.STOP, "problem": ProblemDetails(detail="No", status=422)}
        if command.stop_with:
            return OutgoingMessages([Notice("with the stop")]), stop[command.stop_with]
        return HandlerContinuation.CONTINUE

    async def load(self, command: Everything):
        self._note(command, "load")

    async def before(self, command: Everything, bus: Bus):
        await bus.publish(Notice("from before"))
        self._note(command, "before")


async def test_steps_run_in_order_around_the_commit(bus, db):
    await bus.invoke(Everything("a"))
    ahead = ["before", "load", "validate", "handle"]
    assert calls == [*ahead, 0, "after", "post_process", 5, "after_commit", None, "finally_"]
    assert await notices(db) == ["from before"]


@pytest.mark.parametrize("step", ["before", "load", "validate", "handle", "after", "post_process"])
async def test_a_failure_before_the_commit_stores_nothing_and_reaches_finally(bus, db, step):
    with pytest.raises(ValueError, match=step):
        await bus.invoke(Everything("a", fail_in=step))
    assert calls[-3:] == [step, step, "finally_"]
    assert (len(await history(bus)), await notices(db)) == (1, [])


@pytest.mark.parametrize("step", ["after_commit", "finally_"])
async def test_a_failure_after_the_commit_is_only_logged(bus, step):
    with capture_logs() as logs:
        await bus.invoke(Everything("a", fail_in=step))
    assert (calls.count("handle"), calls[-1], (await latest(bus)).balance) == (1, "finally_", 5)
    assert [line["step"] for line in logs if line["log_level"] == "error"] == [f"EverythingHandler.{step}"]


async def test_a_stop_sends_only_what_was_returned_with_it(bus, db):
    assert await bus.invoke(Everything("a", stop_with="stop")) is None
    assert calls == ["before", "load", "validate", None, "finally_"]
    with pytest.raises(ProblemException) as raised:
        await bus.invoke(Everything("a", stop_with="problem"))
    assert (raised.value.problem.status, raised.value.problem.detail) == (422, "No")
    assert (len(await history(bus)), await notices(db)) == (1, ["with the stop"] * 2)


Price = NewType("Price", int)


class Customer(Struct):
    name: str


class Quote(Struct):
    known: bool = True
    checked: bool = True


class Other(Struct):
    pass


class QuoteHandler:
    def before(self, price: Price, customer: Customer):
        calls.append(("before", price, customer.name))

    @staticmethod
    def load_customer(command: Quote) -> tuple[Customer | None, list[str]]:
        return Customer("c") if command.known else None, ["x"]

    @classmethod
    async def validate_price(cls, command: Quote, tags: list[str]) -> Price | ProblemDetails:
        return Price(len(tags))

    def validate_customer(self, command: Quote, customer: Customer | None) -> ProblemDetails | None:
        return ProblemDetails(detail="Who?") if customer is None and command.checked else None

    def handle_quote(self, command: Quote, price: Price):
        calls.append(("handle", price))

    def handle_other(self, command: Other):
        calls.append("other")


async def test_steps_run_in_the_order_that_their_data_needs(bus):
    await bus.invoke(Quote())
    assert calls == [("before", 1, "c"), ("handle", 1)]


async def test_a_step_that_names_a_message_serves_only_that_one(bus):
    await bus.invoke(Other())
    assert calls == ["other"]


async def test_none_never_reaches_a_parameter_that_does_not_allow_it(bus):
    with pytest.raises(ProblemException, match="Who"):
        await bus.invoke(Quote(known=False))
    with pytest.raises(RequiredDataMissingException, match="load_customer returned no Customer"):
        await bus.invoke(Quote(known=False, checked=False))
    assert calls == []


class Forms(Struct):
    pass


class StaticConsumer:
    @staticmethod
    def handle(command: Forms):
        calls.append("static")


class OfClassHandler:
    @classmethod
    async def handle_async(cls, command: Forms):
        calls.append("class")


class Marked:
    @handler
    def anything(self, command: Forms | Other2):
        calls.append("marked")


class Other2(Struct):
    pass


@ignore
class IgnoredHandler:
    def handle(self, command: Forms):
        calls.append("ignored")


def handle_forms(command: Forms):
    calls.append("function")


def before_async(command: Forms):
    calls.append("module step")


async def test_every_form_of_handler_is_found_and_is_its_own_subscriber(bus, db):
    await bus.invoke(Forms(), message_id="m")
    assert calls == ["module step", "function", "static", "class", "marked"]
    names = await db.fetch("SELECT subscriber FROM inbox WHERE subscriber <> '' ORDER BY 1")
    expected = ["Marked.anything", "OfClassHandler.handle_async", "StaticConsumer", "test_steps.handle_forms"]
    assert [name for (name,) in names] == [f"test/{name}" for name in expected]
    calls.clear()
    await bus.invoke(Other2())
    assert calls == ["marked"]


class Mailer:
    def __init__(self, bus: Bus):
        self.bus = bus


class Ledger:
    def __init__(self, message_id):
        self.message_id = message_id


class Clock:
    pass


@contextlib.asynccontextmanager
async def open_ledger(envelope: Envelope, clock: Clock):
    try:
        yield Ledger(envelope.message_id)
    except ValueError:
        calls.append("ledger saw the error")
        raise
    calls.append("ledger closed")


def make_clock():
    calls.append("clock made")
    yield Clock()
    calls.append("clock closed")


class Served(Struct):
    fail: bool = False


class Outer:
    def before(self, message: object):
        self.began = type(message).__name__
        calls.append("outer before")

    def finally_(self):
        calls.append(f"outer finally {self.began}")


class Inner:
    def before(self):
        calls.append("inner before")

    def after(self):
        calls.append("inner after")

    def finally_(self):
        calls.append("inner finally")


class Wrapped(Struct):
    pass


class WrappedHandler:
    def before(self):
        calls.append("own before")

    def handle(self, command: Wrapped):
        calls.append("handle")

    def after(self):
        calls.append("own after")


def configure(options: Options):
    options.provide(Mailer)
    options.provide(Clock, make_clock)
    options.provide(Ledger, open_ledger, per_message=True)
    options.middleware(Outer, messages=[Wrapped])
    options.middleware(Inner, messages=[Wrapped])


class ServedHandler:
    def __init__(self, mailer: Mailer):
        self.mailer = mailer

    async def handle(self, command: Served, envelope: Envelope, *, ledger: Ledger, unused: int = 7):
        calls.append((ledger.message_id, envelope.headers, envelope.attempts, unused))
        await self.mailer.bus.send(Notice("from a service"))
        if command.fail:
            raise ValueError


async def test_services_last_a_process_or_a_message_and_their_sends_join_the_unit(service, db):
    async with service(route=ROUTE).client() as bus:
        await bus.invoke(Served(), message_id="one", headers={"h": "v"})
        with pytest.raises(ValueError):
            await bus.invoke(Served(fail=True), message_id="two")
    first, second = ("one", {"h": "v"}, 1, 7), ("two", {}, 1, 7)
    assert calls == ["clock made", first, "ledger closed", second, "ledger saw the error", "clock closed"]
    assert await notices(db) == ["from a service"]


async def test_middleware_wraps_the_handler(bus):
    await bus.invoke(Wrapped())
    inward = ["outer before", "inner before", "own before", "handle"]
    assert calls == [*inward, "own after", "inner after", "inner finally", "outer finally Wrapped"]


class Sql(Struct):
    table: str
    then: str = ""


class SqlHandler:
    async def handle(self, command: Sql, connection: asyncpg.Connection, session: Session):
        await connection.execute(f"INSERT INTO {command.table} VALUES (1)")
        session.events.append("a", Credited(1))
        session.publish(Notice("sql"))
        await session.save_changes()
        match command.then:
            case "raise":
                raise ValueError
            case "stop":
                return HandlerContinuation.STOP
            case "swallow":
                with contextlib.suppress(asyncpg.PostgresError):
                    await connection.execute("SELECT 1 / 0")
            case "savepoint":
                with contextlib.suppress(asyncpg.PostgresError):
                    async with connection.transaction():
                        await connection.execute("SELECT 1 / 0")
        return None


@pytest.mark.parametrize(
    ("then", "error", "stored"),
    [("", None, 1), ("savepoint", None, 1), ("stop", None, 0), ("raise", ValueError, 0), ("swallow", BusException, 0)],
)
async def test_a_handlers_own_sql_commits_with_its_events_and_messages(bus, db, schema, then, error, stored):
    await db.execute("CREATE TABLE own (n int)")
    with pytest.raises(error) if error else contextlib.nullcontext():
        await bus.invoke(Sql(f"{schema}.own", then))
    assert (await count(db, "own"), (await latest(bus)).balance, len(await notices(db))) == (stored,) * 3


class Threaded(Struct):
    pass


class ThreadedHandler:
    @blocking
    def handle(self, command: Threaded):
        calls.append(threading.current_thread())
        yield Notice("threaded")


async def test_a_blocking_step_runs_in_a_thread(bus, db):
    await bus.invoke(Threaded())
    assert calls[0] is not threading.current_thread()
    assert await notices(db) == ["threaded"]


class Stall(Struct):
    pass


class StallHandler:
    def before(self):
        time.sleep(0.3)

    async def handle(self, command: Stall):
        await asyncio.sleep(0)
        time.sleep(0.3)


async def test_a_step_that_stalls_the_loop_is_named(bus):
    with capture_logs() as logs:
        await bus.invoke(Stall())
    assert [line["step"] for line in logs] == ["StallHandler.before", "StallHandler.handle"]


class Abort(Struct):
    how: str


class AbortHandler:
    async def handle(self, command: Abort):
        raise {"exit": SystemExit, "cancel": asyncio.CancelledError, "other": BaseException}[command.how]


@pytest.mark.parametrize("how", ["exit", "cancel", "other"])
async def test_a_step_cannot_end_the_loop_or_its_task(bus, how):
    with pytest.raises(BusException, match="AbortHandler.handle raised"):
        await bus.invoke(Abort(how))


class Straggle(Struct):
    pass


class StraggleHandler:
    async def handle(self, command: Straggle, bus: Bus):
        calls.append(asyncio.create_task(bus.send(Notice("from a failed attempt"))))
        raise ValueError

    async def finally_(self, bus: Bus):
        await bus.send(Notice("from finally_"))


async def test_a_task_that_outlives_a_failed_attempt_sends_nothing(bus, db):
    with pytest.raises(ValueError):
        await bus.invoke(Straggle())
    with pytest.raises(BusException, match="has ended"):
        await calls[0]
    assert await notices(db) == ["from finally_"]


class Unheeded(Struct):
    returns: str


class UnheededHandler:
    def validate(self, command: Unheeded):
        return {"false": False, "copy": Unheeded("changed")}[command.returns]

    def handle(self, command: Unheeded):
        calls.append("handle")


@pytest.mark.parametrize(("returns", "reason"), [("false", "stops nothing"), ("copy", "cannot be replaced")])
async def test_a_result_that_would_be_ignored_fails_the_attempt(bus, returns, reason):
    with pytest.raises(BusException, match=reason):
        await bus.invoke(Unheeded(returns))
    assert calls == []
