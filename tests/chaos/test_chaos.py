"""A short chaos run, and proof that its checker can fail."""

import contextlib
import copy
import subprocess
import sys

import pytest

from tests.chaos import checker
from tests.chaos.broker import Broker
from tests.chaos.checkouts import Checkouts
from tests.chaos.evidence import Entry, Evidence
from tests.chaos.run import Run
from tests.chaos.sabotage import CAUGHT_BY
from tests.chaos.topology import Topology
from tests.chaos.watch import RESUME_PATIENCE
from tests.support.amqp import Amqp
from tests.support.service import ROOT

# A check that each sabotage gives no cause to fail, so that a run which went wholly wrong does not pass.
UNHARMED = {
    "deduplication": "versions_without_gaps",
    "version-check": "no_other_message_arrived",
    "publish-after-commit": "exactly_once",
    "wait-for-standby": "versions_without_gaps",
    "order": "exactly_once",
    "saga-completion": "exactly_once",
}
pytestmark = pytest.mark.xdist_group("brokers")  # One cluster at a time.
ENDED_WAITS = ("cancel_commits_then_failover", "terminate_commits_then_failover", "restart_alone_then_failover")
SHORT_RUN = (
    "lose_standby_then_failover",
    "kill_leader",
    "kill_worker",
    "cut_rabbitmq",
    "lose_commit_answer",
    "fill_disk",
    "refuse_connections",
)


@pytest.fixture(scope="module")
def topology():
    with Topology() as topology:
        yield topology


@pytest.mark.timeout(400)
@pytest.mark.parametrize("sabotage", CAUGHT_BY)
async def test_a_broken_promise_is_caught_by_its_own_check(topology, tmp_path, sabotage):
    faults = ENDED_WAITS if sabotage == "wait-for-standby" else ()
    size = {"commands": 400 + 400 * len(faults), "faults": len(faults), "only": faults}
    run = Run(topology, tmp_path, seed=1, order="none", sabotage=sabotage, **size)
    outcome = await run.run()

    assert CAUGHT_BY[sabotage] in outcome.failed
    assert UNHARMED[sabotage] not in outcome.failed
    if sabotage == "wait-for-standby":
        assert outcome.figures["commands with no events"]


@pytest.mark.timeout(400)
async def test_nothing_is_lost_through_a_failover_a_leader_kill_and_lesser_faults(topology, tmp_path):
    outcome = await Run(topology, tmp_path, seed=1, commands=3000, faults=len(SHORT_RUN), only=SHORT_RUN).run()

    # Only the long run is held to the clock: this one shares the machine with other tests.
    assert {name: found[:5] for name, found in outcome.failed.items() if name != "work_resumed_in_time"} == {}
    assert outcome.figures["commands confirmed"] == outcome.figures["receipts"] >= 3000
    assert outcome.figures["seconds to resume after a promotion, at worst"] < RESUME_PATIENCE
    assert outcome.figures["seconds to resume after the loss of a broker node, at worst"] < RESUME_PATIENCE
    assert outcome.figures["checkouts sold"] and outcome.figures["checkouts overdue"] and outcome.figures["refunds"]
    assert outcome.figures["commit answers lost"]
    assert outcome.figures["ticks"]
    assert outcome.figures["pauses"]
    assert outcome.figures["commits seen waiting for the standby"]
    assert outcome.figures["writes refused by a full disk"]
    # On a busy machine the workers can finish a share between the look at them and the strike.
    assert len(outcome.faults) > len(SHORT_RUN) / 2


async def test_a_broker_that_serves_nobody_is_told_from_stalled_workers(topology):
    broker, node = Broker(topology.rabbitmq, "unread"), topology.rabbitmq.nodes[0]
    with contextlib.closing(Amqp(node.url)) as amqp:
        for name in broker.queues:
            amqp.declare(name, **{"x-queue-type": "quorum"})
            amqp.publish(name, "Unread", {})
    assert not await broker.is_wedged()

    node.freeze()
    try:
        assert await broker.is_wedged()
    finally:
        node.thaw()


def test_the_checker_imports_nothing_of_the_product():
    program = "import sys, tests.chaos.checker, tests.chaos.evidence; sys.exit('bus' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0


SOUND = Evidence(
    commands={
        "c1": ("JournalledDeposit", {"to_id": "a", "amount": 10, "till_id": "t"}),
        "c2": ("Transfer", {"from_id": "a", "to_id": "b", "amount": 15}),
        "b1": ("Book", {"show": "s", "seats": 1}),
        "b2": ("Book", {"show": "s", "seats": 1}),
    },
    entries=[
        Entry("1", 1, "Booked", "b1", "v", show="s", seat=1),
        Entry("2", 1, "Booked", "b2", "w", show="s", seat=0),
        Entry("a", 1, "Credited", "c1", "x", 10, 10),
        Entry("a", 2, "Debited", "c2", "y", 10, 0),
        Entry("b", 1, "Credited", "c2", "y", 10, 10),
    ],
    versions={"1": 1, "2": 1, "a": 2, "b": 1},
    views={"projection": {"a": (0, 2), "b": (10, 1)}},
    journal=[("c1", "x", "a", 10)],
    tills={"t": (1, [["c1", "x"]])},
    receipts=[("r1", "b1", "v"), ("r2", "b2", "w"), ("m1", "c1", "x"), ("m2", "c2", "y"), ("m2", "c2", "y")],
    dead_letters=[],
    backlog={"outbox": 0},
    places={"c1": (1, True), "c2": (2, True)},
    checkouts=Checkouts(
        {
            "k0": ("AddStock", {"sku": "tea", "quantity": 3}),
            "k1": ("BeginCheckout", {"order_id": "x", "sku": "tea", "price": 5, "pay_within": "P1D"}),
            "k2": ("PayBill", {"order_id": "x", "amount": 5}),
            "k3": ("BeginCheckout", {"order_id": "y", "sku": "tea", "price": 7, "pay_within": "PT0S"}),
            "k4": ("PayBill", {"order_id": "y", "amount": 7}),
        },
        [
            *(("stock-tea", "StockChanged", by) for by in (3, -1, -1, 1)),
            *[("bill-x", "BillPaid", 5), ("bill-x", "BillClosed", "sold")],
            *[("bill-y", "BillClosed", "overdue"), ("bill-y", "BillPaid", 7), ("bill-y", "BillRefunded", 7)],
        ],
        {"x": (True, 1), "y": (True, 1)},
    ),
    ticks=[7.0, 8.0, 9.0],
    ticking=range(8, 10),
)


@pytest.mark.parametrize(
    ("check", "damage"),
    [
        ("exactly_once", lambda e: e.commands.update(c3=("Transfer", e.commands["c2"][1]))),
        ("money_conserved", lambda e: e.commands["c1"][1].update(amount=11)),
        ("money_conserved", lambda e: e.commands["c2"][1].update(amount=9)),
        ("money_conserved", lambda e: e.entries.append(e.entries.pop()._replace(balance=11))),
        ("own_sql_matches_events", lambda e: e.journal.pop()),
        ("own_sql_matches_events", lambda e: e.journal.append(e.journal[0])),
        ("own_sql_matches_events", lambda e: e.journal.append(("c1", "z", "a", 10))),
        ("documents_match_events", lambda e: e.tills.clear()),
        ("documents_match_events", lambda e: e.tills.update(t=(2, [["c1", "x"]]))),
        ("documents_match_events", lambda e: e.tills.update(t=(1, [["c1", "z"]]))),
        ("documents_match_events", lambda e: e.tills.update(u=(1, [["c2", "y"]]))),
        ("boundaries_held", lambda e: e.entries.insert(1, e.entries.pop(1)._replace(seat=1))),
        ("boundaries_held", lambda e: e.entries.insert(1, e.entries.pop(1)._replace(seat=2))),
        ("boundaries_held", lambda e: e.entries.insert(0, e.entries.pop(0)._replace(seat=0))),
        ("versions_without_gaps", lambda e: e.versions.update(a=3)),
        ("in_the_queues_order", lambda e: e.places.update(c2=(0, True))),
        ("committed_messages_arrived", lambda e: e.receipts.pop(0)),
        ("committed_messages_arrived", lambda e: e.receipts.append(("m3", "c2", "y"))),
        ("no_other_message_arrived", lambda e: e.receipts.append(("m3", "c2", "z"))),
        ("projections_equal_a_replay", lambda e: e.views["projection"].update(b=(10, 2))),
        ("projections_equal_a_replay", lambda e: e.views["projection"].pop("b")),
        ("sagas_ended_once", lambda e: e.checkouts.events.append(("bill-y", "BillClosed", "overdue"))),
        ("sagas_ended_once", lambda e: e.checkouts.events.remove(("bill-y", "BillClosed", "overdue"))),
        ("sagas_ended_once", lambda e: e.checkouts.states.update(x=(False, 0))),
        ("sagas_ended_once", lambda e: e.checkouts.states.update(z=(True, 1))),
        ("sagas_ended_once", lambda e: e.checkouts.commands["k3"][1].update(pay_within="P1D")),
        ("refunded_when_due", lambda e: e.checkouts.events.pop()),
        ("refunded_when_due", lambda e: e.checkouts.events.append(("bill-y", "BillRefunded", 7))),
        ("refunded_when_due", lambda e: e.checkouts.events.append(("bill-x", "BillRefunded", 5))),
        ("stock_conserved", lambda e: e.checkouts.events.pop(3)),
        ("every_tick_once", lambda e: e.ticks.pop()),
        ("every_tick_once", lambda e: e.ticks.append(7.0)),
        ("every_tick_once", lambda e: e.ticks.append(8.5)),
        ("no_dead_letters", lambda e: e.dead_letters.append(("c1", "ValueError", "no"))),
        ("backlog_drained", lambda e: e.backlog.update(outbox=1)),
    ],
)
def test_each_check_notices_its_own_kind_of_damage(check, damage):
    evidence = copy.deepcopy(SOUND)
    damage(evidence)

    assert [name for name, found in checker.judge(evidence).items() if found] == [check]
