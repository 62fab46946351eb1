"""Trials of the job in each shape that a handler may have, and the checks of what each leaves behind."""

import json
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks import draining, job
from benchmarks.rig import require
from benchmarks.services.shapes import rich, tally

BASELINE = "837cc85"
"""The commit that the plain shape's CPU time is held against."""
_FEWEST_ACCOUNTS = job.PREFETCH + 88
"""More than a worker holds at once, so that a short run has no busier streams than a long one."""


def _ledgers(rig, schema, bodies):
    job.check_balances(rig, schema, bodies)
    whole = rig.value(f"""
        SELECT bool_and(
            (data->>'entries_before')::int + json_array_length(data::json->'entries')
            = {rich.OPENING_ENTRIES} + version - 1
        ) FROM {schema}.events
    """)
    require(whole, "A ledger has the wrong number of entries")


def _tallies(rig, schema, bodies):
    job.check_balances(rig, schema, bodies)
    rows = rig.db.execute(f"SELECT id, balance FROM {tally.TABLE}").fetchall()
    require(dict(rows) == job.balances(bodies), "A balance in the user's table is wrong")


def _tagged_events(rig, schema, bodies):
    # Each event has a stream of its own, so only their balances can put an account's events in order.
    job.check_balances(rig, schema, bodies, account="data->>'account_id'", order="(data->>'balance')::bigint")


def _documents(rig, schema, bodies):
    rows = rig.db.execute(f"SELECT id, (data->>'balance')::bigint FROM {schema}.documents").fetchall()
    require(sorted(rows) == sorted(job.balances(bodies).items()), "A balance in a document is wrong")


def _sagas(rig, schema, bodies):
    _documents(rig, schema, bodies)
    steps = rig.value(f"SELECT sum(steps) FROM {schema}.sagas")
    require(steps == len(bodies), f"The sagas took {steps} steps for {len(bodies)} commands")


def _projected_documents(rig, schema, bodies):
    job.check_balances(rig, schema, bodies)
    _documents(rig, schema, bodies)


class Shape(NamedTuple):
    label: str
    commands: int
    check_stored: Callable
    against: str
    """The trial whose rate it is compared with."""
    target: float


SHAPES = {
    "plain": Shape("Plain", draining.COMMANDS, job.check_balances, "peer", 10),
    "rich": Shape("An aggregate of 200 lines", 6000, _ledgers, "plain", 0.3),
    "inline": Shape("An inline projection", 8000, _tallies, "plain", 0.35),
    "sql": Shape("A handler with a connection", 6000, _tallies, "peer", 2.5),
    "exclusive": Shape("An exclusive lock", 6000, job.check_balances, "peer", 2.5),
    "boundary": Shape("A boundary", 12_000, _tagged_events, "plain", 0.75),
    "document": Shape("A document", 12_000, _documents, "plain", 0.55),
    "saga": Shape("A saga step", 12_000, _sagas, "plain", 0.55),
    "execute": Shape("`Execute`", 12_000, _tallies, "plain", 0.55),
    "inline-document": Shape("An inline document projection", 12_000, _projected_documents, "plain", 0.55),
}


def _drain(rig, commands, **options):
    count = rig.scaled(commands, draining.FEWEST_COMMANDS)
    accounts = max(_FEWEST_ACCOUNTS, count // job.EVENTS_PER_STREAM)
    check = partial(_check_receipts, job.deposits(count, accounts))
    return draining.drain(rig, commands=commands, streams=accounts, repeat_one=True, check=check, **options)


def _check_receipts(bodies, rig, _schema, receipts, _workers):
    deliveries = rig.channel.consume(receipts, auto_ack=True)
    sent = [json.loads(next(deliveries)[2]) for _ in bodies]
    rig.channel.cancel()
    got, wanted = (Counter((each["account_id"], each["amount"]) for each in side) for side in (sent, bodies))
    require(got == wanted, "A receipt is wrong")
    return {}


def _shape(rig, name):
    handlers = "bank" if name == "plain" else f"shapes.{name.replace('-', '_')}"
    rig.db.execute(tally.CREATE)
    try:
        return _drain(rig, SHAPES[name].commands, handlers=handlers, check_stored=SHAPES[name].check_stored)
    finally:
        rig.db.execute(f"DROP TABLE {tally.TABLE}")


def _baseline(rig):
    """That commit's worker on this run's servers. There are no figures if the clone lacks it."""
    tree = rig.checkout(BASELINE)
    return _drain(rig, SHAPES["plain"].commands, tree=tree) if tree else {}


# The peer and the baseline come just before plain, so that the machine has little time to change between them.
TRIALS = {
    "peer": partial(_drain, commands=4000, contender="faststream"),
    "baseline": _baseline,
    **{name: partial(_shape, name=name) for name in SHAPES},
}


def trials_for(names):
    """These shapes, and what their targets compare them with."""
    needed = {*names, *(SHAPES[name].against for name in names), *(["baseline"] if "plain" in names else [])}
    return [trial for trial in TRIALS if trial in needed]
