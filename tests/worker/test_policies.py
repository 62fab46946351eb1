"""What follows a failure on a queue: retries in place, stored retries, dead letters."""

import re

import pytest
from msgspec import Struct
from tenacity import TryAgain

from bus import ConcurrencyException, Envelope, OutgoingMessages, ProblemDetails, Session, on_error
from bus.model.policies import ErrorPolicy
from tests.support.bank import ROUTE, Notice, count, notices
from tests.support.waiting import eventually

calls = []


class Flaky(ValueError):
    pass


class Falsy(ValueError):
    """Like a list of validation errors that happens to be empty."""

    def __len__(self):
        return 0


ERRORS = {"value": ValueError, "flaky": Flaky, "key": KeyError, "conflict": ConcurrencyException}
ERRORS |= {"falsy": Falsy, "again": TryAgain}


class Try(Struct):
    errors: list[str]


class Own(Try):
    pass


def attempt(command, envelope, session):
    calls.append(envelope.attempts)
    session.publish(Notice(f"attempt {envelope.attempts}"))
    if envelope.attempts <= len(command.errors):
        raise ERRORS[command.errors[envelope.attempts - 1]]("at postgresql://user:secret@host/db")


def handle(command: Try, envelope: Envelope, session: Session):
    attempt(command, envelope, session)


@on_error(Exception, retry=[0.001], then="discard")
def handle_own(command: Own, envelope: Envelope, session: Session):
    attempt(command, envelope, session)


async def settle(service, db, command, *rules):
    """The notices sent, and the error and attempts of each dead letter."""
    async with service(route=ROUTE, on_error=list(rules)).worker() as bus:
        await bus.send(command)
        pending = "SELECT (SELECT count(*) FROM queued WHERE queue <> 'out') + (SELECT count(*) FROM scheduled) = 0"
        await eventually(lambda: db.fetchval(pending))
    return await notices(db), [tuple(row) for row in await db.fetch("SELECT error_type, attempts FROM dead_letters")]


VALUE = {"exception": "ValueError", "retry": ["1ms"], "schedule": ["10ms", "10ms"]}


@pytest.mark.parametrize(
    ("command", "rules", "attempts", "sent", "dead"),
    [
        (Try(["value"]), [], 1, [], [("ValueError", 1)]),
        (Try(["conflict"] * 3), [], 4, ["attempt 4"], []),
        (Try(["conflict"] * 11), [], 12, ["attempt 12"], []),
        (Try(["flaky"] * 3), [VALUE], 4, ["attempt 4"], []),
        (Try(["value"] * 9), [VALUE], 4, [], [("ValueError", 4)]),
        (Try(["value"] * 9), [VALUE | {"then": "discard"}], 4, [], []),
        (Try(["flaky"] * 9), [VALUE, {"exception": "Flaky"}], 1, [], [("Flaky", 1)]),
        (Try(["conflict"] * 5 + ["value"]), [VALUE], 7, ["attempt 7"], []),
        (Try(["value", "key"]), [VALUE], 2, [], [("KeyError", 2)]),
        (Own(["value"] * 9), [VALUE], 2, [], []),
        (Try(["falsy"]), [], 1, [], [("Falsy", 1)]),
        (Try(["falsy"] * 9), [VALUE], 4, [], [("Falsy", 4)]),
        (Try(["again"]), [], 1, [], [("TryAgain", 1)]),
    ],
)
async def test_a_policy_decides_and_only_the_winning_attempt_sends(service, db, command, rules, attempts, sent, dead):
    assert await settle(service, db, command, *rules) == (sent, dead)
    assert calls == list(range(1, attempts + 1))


@pytest.mark.parametrize("module", ["", "bus.", "bus.errors.", "bus.model.", "bus.model.errors."])
def test_a_rule_matches_an_exception_of_the_bus_wherever_it_has_been_defined(module):
    assert ErrorPolicy(f"{module}ConcurrencyException").distance(ConcurrencyException()) == 0
    assert ErrorPolicy(f"other.{module}ConcurrencyException").distance(ConcurrencyException()) is None


async def test_a_dead_letter_keeps_the_body_and_no_password(service, db):
    await settle(service, db, Try(["value"]))
    [letter] = await db.fetch("SELECT * FROM dead_letters")
    assert (letter["body"], letter["error"]) == (b'{"errors":["value"]}', "at postgresql://user:***@host/db")
    assert re.findall(r"line \d+, in (\w+)", letter["traceback"]) == ["handle", "attempt"]
    assert "secret" not in letter["traceback"]


async def test_a_stored_retry_survives_a_restart(service, db):
    patient = service(route=ROUTE, on_error=[{"exception": "ValueError", "schedule": ["1h"]}])
    async with patient.worker() as bus:
        await bus.send(Try(["value"]))
        await eventually(lambda: count(db, "scheduled"))
    await db.execute("UPDATE scheduled SET due_at = now()")
    async with patient.worker():
        assert await eventually(lambda: notices(db)) == ["attempt 2"]


async def test_invoke_retries_in_place_and_then_raises_the_original(service, db):
    async with service(route=ROUTE, on_error=[VALUE]).client() as bus:
        with pytest.raises(Flaky):
            await bus.invoke(Try(["flaky"] * 9))
    assert (calls, await count(db, "scheduled"), await count(db, "dead_letters")) == ([1, 2], 0, 0)


@pytest.mark.parametrize("name", ["falsy", "again"])
async def test_invoke_raises_an_error_of_any_class(service, name):
    async with service(route=ROUTE).client() as bus:
        with pytest.raises(ERRORS[name]):
            await bus.invoke(Try([name]))
    assert calls == [1]


class Shared(Struct):
    pass


class GoodHandler:
    def handle(self, message: Shared):
        calls.append("good")
        return Notice("good")


@on_error(KeyError, schedule=[0.01])
class BadHandler:
    def handle(self, message: Shared):
        calls.append("bad")
        raise KeyError


class RefusingHandler:
    def handle(self, message: Shared):
        calls.append("refusing")
        return ProblemDetails(detail="No"), OutgoingMessages([Notice("refused")])


async def test_each_subscriber_has_its_own_retries_and_dead_letter_and_a_stop_has_neither(service, db):
    sent, dead = await settle(service, db, Shared())
    assert (sorted(sent), dead) == (["good", "refused"], [("KeyError", 2)])
    assert sorted(calls) == ["bad", "bad", "good", "refusing"]
    assert await db.fetchval("SELECT subscriber FROM dead_letters") == "BadHandler"
