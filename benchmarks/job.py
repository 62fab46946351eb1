"""The job that every contender does, how each is started, and the check that it was done."""

from collections import Counter

from benchmarks.rig import require
from bus.config.settings import Listen
from tests.support.service import ROOT

EVENTS_PER_STREAM = 20
PREFETCH = Listen(queue="any").prefetch
"""The product's default, which the peers get too."""


def deposits(count, streams=None):
    """The accounts take turns, and no two amounts are equal, so that one command cannot pass for another."""
    streams = streams or max(1, count // EVENTS_PER_STREAM)
    return [{"account_id": f"account-{number % streams}", "amount": number + 1} for number in range(count)]


def bus_config(rig, schema, commands, receipts, *, broker=True, handlers="bank", listen=None):
    return rig.config(
        schema,
        handlers,
        rabbitmq={"url": rig.rabbitmq.url} if broker else {},
        listen=[{"queue": commands, **(listen or {})}],
        route=[{"message": "Receipt", "queue": receipts}],
    )


def start(rig, contender, schema, commands, receipts, env=None, tree=ROOT, **options):
    common = (rig.rabbitmq.url, commands, receipts, PREFETCH)
    if contender == "bus":
        config = bus_config(rig, schema, commands, receipts, **options)
        return rig.process("bus", "run", "--config", config, env=env, tree=tree)
    if contender == "faststream":
        return rig.process("benchmarks.peers.faststream_worker", *common, rig.postgres.url, schema)
    return rig.process("benchmarks.peers.relay", contender, *common)


def balances(bodies):
    wanted = Counter()
    for body in bodies:
        wanted[body["account_id"]] += body["amount"]
    return wanted


def check_balances(rig, schema, bodies, account="stream_id", order="version"):
    """Each account's events add up to its deposits, and each event was decided on the balance before it."""
    rows = rig.db.execute(f"""
        SELECT {account}, max(total)::bigint, count(*), bool_and(total = (data->>'balance')::bigint) FROM (
            SELECT *, sum((data->>'amount')::bigint) OVER (PARTITION BY {account} ORDER BY {order}) AS total
            FROM {schema}.events
        ) running GROUP BY 1
    """).fetchall()
    require({stream: total for stream, total, _, _ in rows} == balances(bodies), "A balance is wrong")
    require(sum(count for _, _, count, _ in rows) == len(bodies), "The number of events is wrong")
    require(all(current for *_, current in rows), "A command was decided on a stale balance")
