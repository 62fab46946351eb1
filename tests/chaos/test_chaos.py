"""A short chaos run, and proof that its checker can fail."""

import copy
import subprocess
import sys

import pytest

from tests.chaos import checker
from tests.chaos.checker import Entry, Evidence
from tests.chaos.faults import KINDS
from tests.chaos.run import Run
from tests.chaos.sabotage import CAUGHT_BY
from tests.support.servers_postgres import PostgresServer
from tests.support.servers_rabbitmq import RabbitServer
from tests.support.service import ROOT

# A check that each sabotage gives no cause to fail, so that a run which went wholly wrong does not pass.
UNHARMED = {
    "deduplication": "versions_without_gaps",
    "version-check": "no_other_message_arrived",
    "publish-after-commit": "exactly_once",
}


@pytest.fixture(scope="module")
def servers():
    with PostgresServer() as postgres, RabbitServer() as rabbitmq:
        yield postgres, rabbitmq


@pytest.mark.timeout(400)
@pytest.mark.parametrize("sabotage", CAUGHT_BY)
async def test_a_broken_promise_is_caught_by_its_own_check(servers, tmp_path, sabotage):
    outcome = await Run(*servers, tmp_path, seed=1, commands=400, faults=0, sabotage=sabotage).run()

    assert CAUGHT_BY[sabotage] in outcome.failed
    assert UNHARMED[sabotage] not in outcome.failed


@pytest.mark.timeout(400)
async def test_nothing_is_lost_through_one_fault_of_each_kind(servers, tmp_path):
    outcome = await Run(*servers, tmp_path, seed=1, commands=4000, faults=len(KINDS)).run()

    assert {name: found[:5] for name, found in outcome.failed.items()} == {}
    assert outcome.figures["commands confirmed"] == outcome.figures["receipts"] == 4000
    assert outcome.figures["commit answers lost"]
    # On a busy machine the workers can finish a share between the look at them and the strike.
    assert len(outcome.faults) > len(KINDS) / 2


def test_the_checker_imports_nothing_of_the_product():
    program = "import sys, tests.chaos.checker; sys.exit('bus' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0


SOUND = Evidence(
    commands={
        "c1": ("Deposit", {"to_id": "a", "amount": 10}),
        "c2": ("Transfer", {"from_id": "a", "to_id": "b", "amount": 15}),
    },
    entries=[
        Entry("a", 1, "Credited", "c1", "x", 10, 10),
        Entry("a", 2, "Debited", "c2", "y", 10, 0),
        Entry("b", 1, "Credited", "c2", "y", 10, 10),
    ],
    versions={"a": 2, "b": 1},
    views={"projection": {"a": (0, 2), "b": (10, 1)}},
    receipts=[("m1", "c1", "x"), ("m2", "c2", "y"), ("m2", "c2", "y")],
    dead_letters=[],
    backlog={"outbox": 0},
)


@pytest.mark.parametrize(
    ("check", "damage"),
    [
        ("exactly_once", lambda e: e.commands.update(c3=("Transfer", e.commands["c2"][1]))),
        ("money_conserved", lambda e: e.commands["c1"][1].update(amount=11)),
        ("money_conserved", lambda e: e.commands["c2"][1].update(amount=9)),
        ("money_conserved", lambda e: e.entries.append(e.entries.pop()._replace(balance=11))),
        ("versions_without_gaps", lambda e: e.versions.update(a=3)),
        ("committed_messages_arrived", lambda e: e.receipts.pop(0)),
        ("committed_messages_arrived", lambda e: e.receipts.append(("m3", "c2", "y"))),
        ("no_other_message_arrived", lambda e: e.receipts.append(("m3", "c2", "z"))),
        ("projections_equal_a_replay", lambda e: e.views["projection"].update(b=(10, 2))),
        ("projections_equal_a_replay", lambda e: e.views["projection"].pop("b")),
        ("no_dead_letters", lambda e: e.dead_letters.append(("c1", "ValueError", "no"))),
        ("backlog_drained", lambda e: e.backlog.update(outbox=1)),
    ],
)
def test_each_check_notices_its_own_kind_of_damage(check, damage):
    evidence = copy.deepcopy(SOUND)
    damage(evidence)

    assert [name for name, found in checker.judge(evidence).items() if found] == [check]
