"""A feature made as CONTRIBUTING.md says, which plugs into the seams without a change to the bus."""

from dataclasses import dataclass
from typing import Annotated

import pytest
from msgspec import Struct

from bus import BusException, WriteAggregate
from bus.handling.apply_results import Result
from bus.handling.feature import Feature
from bus.loops import IDLE, Loop
from bus.model.unit import Write
from bus.runtime import wiring
from tests.support.bank import Account, Credited, count, history, open_account
from tests.support.waiting import eventually

MIGRATION = """
    CREATE TABLE names (name text PRIMARY KEY);
    CREATE FUNCTION check_name(p_rows json) RETURNS verdict[] LANGUAGE sql AS $$ SELECT ARRAY(
        SELECT (r.unit, 'name', r.name, NULL, NULL)::verdict
        FROM json_to_recordset(p_rows) r (unit integer, name text) JOIN names USING (name)
    ) $$;
    CREATE FUNCTION write_name(p_rows json, p_refused integer[]) RETURNS void LANGUAGE sql AS $$
        INSERT INTO names SELECT r.name FROM json_to_recordset(p_rows) r (unit integer, name text)
        WHERE r.unit <> ALL (p_refused)
    $$;
"""
calls = []


class NameWrite(Write, frozen=True):
    kind = "name"
    ends_batch = True

    name: str

    def locks(self):
        return [f"name:{self.name}"]

    @classmethod
    def refusal(cls, subject):
        return BusException(f"{subject} is taken")


@dataclass
class Claim:
    name: str


class Doorman:
    def runs_alone(self, job):
        return True

    async def enter(self, job):
        if job.call.message.name == "barred":
            raise BusException("Not today")

    async def leave(self, job, error):
        calls.append((job.call.message.name, error and str(error)))


def watcher(process):
    async def turn():
        calls.append(await process.database.value("SELECT count(*) FROM {schema}.names"))
        return IDLE

    return Loop("Counting names", turn, wakes_on=lambda unit: unit.writes)


NAMES = Feature(
    results=[Result(Claim, lambda decision, claim, step: decision.changes.writes.append(NameWrite(claim.name)))],
    loops=[watcher],
    gates=[lambda process: Doorman()],
)


class Register(Struct):
    account_id: str
    name: str


def handle(command: Register, account: Annotated[Account, WriteAggregate()]) -> tuple[Credited, Claim]:
    return Credited(1), Claim(command.name)


@pytest.fixture
async def made(service, db):
    wiring.FEATURES.append(NAMES)
    try:
        made = service()
        async with made.client() as bus:
            await db.execute(MIGRATION)
            await open_account(bus)
        yield made
    finally:
        wiring.FEATURES.remove(NAMES)


async def test_a_new_kind_of_write_commits_with_the_events_or_refuses_them(made, db):
    async with made.client() as bus:
        await bus.invoke(Register("a", "ann"))
        with pytest.raises(BusException, match="ann is taken"):
            await bus.invoke(Register("a", "ann"))
        assert (len(await history(bus)), await count(db, "names")) == (2, 1)


async def test_a_worker_asks_the_gate_and_wakes_the_loop(made, db):
    async with made.client() as bus:
        for name in ("ann", "barred", "ann", "bo"):
            await bus.send(Register("a", name))
    async with made.worker():
        await eventually(lambda: 2 in calls and ("bo", None) in calls)
    assert [call for call in calls if isinstance(call, tuple)] == [("ann", None), ("ann", "ann is taken"), ("bo", None)]
    errors = await db.fetch("SELECT error FROM dead_letters ORDER BY id")
    assert [error for (error,) in errors] == ["Not today", "ann is taken"]
