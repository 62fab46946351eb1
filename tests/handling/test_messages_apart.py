"""Nothing of one message reaches another: not its context, its inbox entry, or its cancellation."""

import asyncio
import json
import textwrap
import uuid
from contextvars import ContextVar
from datetime import timedelta
from typing import Annotated

import asyncpg
import pytest
from msgspec import Struct
from structlog.testing import capture_logs

from bus import (
    Envelope,
    Lifecycle,
    Options,
    ProblemDetails,
    ProblemException,
    Session,
    WriteAggregate,
    blocking,
    on_error,
    projection,
)
from bus.telemetry import metrics
from tests.support.bank import ROUTE, Account, Credited, Notice, count, notices, open_account
from tests.support.waiting import eventually

calls = []
user = ContextVar("user", default="nobody")


class Credit(Struct):
    account_id: str
    amount: int = 1


class SignIn:
    def before(self, envelope: Envelope):
        if name := envelope.headers.get("user"):
            user.set(name)


def configure(options: Options):
    options.middleware(SignIn)


def handle(command: Credit, account: Annotated[Account, WriteAggregate()]):
    calls.append(("handler", user.get()))
    return Credited(command.amount)


@projection(Lifecycle.INLINE)
class Audit:
    def apply(self, event: Credited):
        calls.append(("projection", user.get()))
        user.set("the projection")


@pytest.mark.parametrize("way", ["backlog", "invoke"])
async def test_a_context_variable_stays_with_its_message(bus, service, db, way):
    await open_account(bus)
    for name in ("ann", None, "bo", None):
        await (bus.invoke if way == "invoke" else bus.send)(Credit("a"), headers={"user": name} if name else None)
    async with service().worker():
        await eventually(lambda: db.fetchval("SELECT count(*) = 5 FROM events"))
    for place in ("handler", "projection"):
        assert [name for where, name in calls if where == place] == ["ann", "nobody", "bo", "nobody"]
    assert user.get() == "nobody"


role = ContextVar("role", default="guest")


class Promote(Struct):
    role: str = ""
    fail: bool = False


class PromoteHandler:
    @blocking
    def before(self, command: Promote):
        if command.role:
            role.set(command.role)
        if command.fail:
            raise ValueError

    def handle(self, command: Promote):
        calls.append(role.get())

    @blocking
    def finally_(self):
        calls.append(f"finally {role.get()}")


async def test_a_context_variable_set_in_a_thread_lasts_for_its_attempt(bus):
    await bus.invoke(Promote("admin"))
    with pytest.raises(ValueError):
        await bus.invoke(Promote("owner", fail=True))
    await bus.invoke(Promote())
    assert calls == ["admin", "finally admin", "finally owner", "guest", "finally guest"]
    assert role.get() == "guest"


class Edit(Struct):
    pass


class EditHandler:
    def before(self, envelope: Envelope):
        calls.append(dict(envelope.headers))
        envelope.headers["role"] = "admin"

    @on_error(ConnectionError, retry=[0.001])
    def handle(self, command: Edit, envelope: Envelope):
        raise ConnectionError(f"{envelope.headers['role']} with {envelope.headers.pop('token')}")


def handle_edit(command: Edit, envelope: Envelope):
    calls.append(dict(envelope.headers))
    envelope.headers.clear()


async def test_an_edit_to_the_headers_lasts_for_its_attempt(bus, service, db):
    sent = {"role": "guest", "token": "open-sesame-123"}
    await bus.send(Edit(), headers=sent)
    async with service().worker():
        await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM queued"))
    assert calls == [sent] * 3
    [(error, headers)] = await db.fetch("SELECT error, envelope::json -> 'headers' FROM dead_letters")
    assert error.startswith("admin with") and sent["token"] not in error
    assert json.loads(headers) == sent


CREATE = """
import asyncio
from msgspec import Struct
from bus import Reply, upcaster

calls = []
gate = None

class Create{kind}(Struct):
    fail: bool = False

async def handle(command: Create{kind}):
    calls.append(command)
    if gate:
        await gate.wait()
    if command.fail:
        raise ValueError
    return Reply("{kind}")

@upcaster("New{kind}")
def renamed(old: dict) -> Create{kind}:
    return Create{kind}()
"""


@pytest.fixture
def namesakes(service):
    """A service with orders/create.py and invoices/create.py, and those two modules."""
    package = f"shop_{uuid.uuid4().hex[:12]}"
    made = service([package])
    for kind in ("Order", "Invoice"):
        (folder := made.folder / package / kind.lower()).mkdir(parents=True)
        (folder / "create.py").write_text(textwrap.dedent(CREATE.format(kind=kind)))
    made.client()
    return made, *(__import__(f"{package}.{kind}.create", fromlist=["_"]) for kind in ("order", "invoice"))


async def test_handlers_of_one_name_each_get_their_message_once(namesakes, db):
    made, orders, invoices = namesakes
    async with made.client() as bus:
        for _ in range(2):
            assert await bus.invoke(orders.CreateOrder(), message_id="1") == "Order"
            assert await bus.invoke(invoices.CreateInvoice(), message_id="1") == "Invoice"
        # The first has the entry that the last release wrote and looks for. The second outlives its expiry.
        assert await db.execute("DELETE FROM inbox WHERE subscriber = 'test/create.handle'") == "DELETE 1"
        assert await bus.invoke(invoices.CreateInvoice(), message_id="1") == "Invoice"
    assert (len(orders.calls), len(invoices.calls)) == (1, 1)


@pytest.mark.parametrize("name", ["Shop.create_order, Shop", "NewOrder"])
async def test_a_namesakes_entry_is_known_by_any_spelling_of_its_type(namesakes, db, name):
    made, orders, invoices = namesakes
    async with made.client() as bus:
        await bus.invoke(orders.CreateOrder(), message_id="1")
        await db.execute("UPDATE inbox SET record = $1", json.dumps({"id": "1", "type": name}))
        assert await bus.invoke(invoices.CreateInvoice(), message_id="1") == "Invoice"
        assert await bus.invoke(orders.CreateOrder(), message_id="1") == "Order"
    assert (len(orders.calls), len(invoices.calls)) == (1, 1)


@pytest.mark.parametrize("fail", [False, True])
async def test_a_namesake_that_commits_meanwhile_is_no_duplicate(namesakes, db, fail):
    made, orders, invoices = namesakes
    invoices.gate = asyncio.Event()
    async with made.worker() as bus, made.client() as other:
        await bus.send(invoices.CreateInvoice(fail), message_id="1")
        await eventually(lambda: invoices.calls)
        await other.invoke(orders.CreateOrder(), message_id="1")
        invoices.gate.set()
        await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM queued"))
    handled = await count(db, "inbox WHERE record LIKE '%CreateInvoice%'")
    assert (handled, await count(db, "dead_letters")) == (not fail, fail)


class Chore(Struct):
    name: str = ""


async def handle_chore(command: Chore):
    calls.append(command.name)
    for _ in range(50):
        await asyncio.sleep(0)


async def test_one_id_runs_once_however_often_it_arrives_at_once(bus, service, db):
    for _ in range(5):
        await bus.schedule(Chore("scheduled"), delay=timedelta(0), message_id="1")
    async with service().worker():
        await eventually(
            lambda: db.fetchval("SELECT count(*) = 0 FROM (SELECT FROM queued UNION ALL SELECT FROM scheduled) s")
        )
    await asyncio.gather(*(bus.invoke(Chore("invoked"), message_id="2") for _ in range(5)))
    assert calls == ["scheduled", "invoked"]


async def test_an_id_used_for_another_body_is_ignored_with_a_warning(bus):
    before = metrics._reused.total()
    with capture_logs() as lines:
        for name in ("first", "first", "second"):
            await bus.invoke(Chore(name), message_id="1")
    assert (calls, metrics._reused.total() - before) == (["first"], 1)
    assert [line["log_level"] for line in lines if line["event"].startswith("Ignored")] == ["info", "warning"]


class Peek(Struct):
    status: int


def handle_peek(command: Peek):
    calls.append(user.get())
    return ProblemDetails(status=command.status) if user.get() == "nobody" else None


@pytest.mark.parametrize(("status", "runs"), [(401, 2), (403, 2), (400, 1)])
async def test_being_turned_away_is_not_remembered_for_a_repeat(bus, status, runs):
    with pytest.raises(ProblemException):
        await bus.invoke(Peek(status), message_id="1")
    await asyncio.gather(bus.invoke(Peek(status), message_id="1", headers={"user": "ann"}), return_exceptions=True)
    assert calls == ["nobody", "ann"][:runs]


HOUR = timedelta(hours=1)


async def schedule_four(sender):
    """All with one id. Returns the second."""
    made = [sender.schedule(m, delay=HOUR, message_id="1") for m in (Notice("a"), Notice("a"), Notice("b"), Chore())]
    return [await each if asyncio.iscoroutine(each) else each for each in made][1]


class Plan(Struct):
    pass


async def handle_plan(command: Plan, session: Session):
    calls.append(await (await schedule_four(session)).cancel())


@pytest.mark.parametrize("place", ["bus", "handler", "unsaved", "saved", "open transaction", "ended transaction"])
async def test_cancel_takes_back_its_own_message_and_no_other(service, db, postgres_url, place):
    connection = await asyncpg.connect(postgres_url)
    transaction = connection.transaction()
    await transaction.start()
    async with service(route=ROUTE).client() as bus:
        if place == "handler":
            await bus.invoke(Plan())
        else:
            async with bus.session(connection=connection if "transaction" in place else None) as session:
                second = await schedule_four(bus if place == "bus" else session)
                if place != "unsaved":
                    await session.save_changes()
                if place == "ended transaction":
                    await transaction.commit()
                calls.append(await second.cancel())
                assert not await second.cancel()
                if place == "unsaved":
                    await session.save_changes()
        if connection.is_in_transaction():
            await transaction.commit()
    await connection.close()
    bodies = [body for (body,) in await db.fetch("SELECT body FROM scheduled ORDER BY id")]
    assert (calls, bodies) == ([True], [b'{"text":"a"}', b'{"text":"b"}', b'{"name":""}'])
    assert await notices(db) == []
