"""Trials of a load and a save that the caller waits for. There is no broker and no outgoing message."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter

import asyncpg
import uvloop

from benchmarks import job
from benchmarks.peers.eventsourcing_bank import Bank
from benchmarks.rig import require
from benchmarks.services.bank import Credit
from bus import Bus


def _shares(rig, commands, callers):
    """Each caller has accounts of its own. The first deposit to each account is the warm-up."""
    streams = max(1, rig.scaled(commands, 200) // job.EVENTS_PER_STREAM // callers) * callers
    bodies = job.deposits(streams * job.EVENTS_PER_STREAM, streams)
    return bodies, bodies[:streams], [bodies[streams + caller :: callers] for caller in range(callers)]


def invoke(rig, commands, callers):
    bodies, warm_up, shares = _shares(rig, commands, callers)

    async def run(config):
        async with Bus.from_config(config) as bus:

            async def call(share):
                for body in share:
                    await bus.invoke(Credit(**body))

            await asyncio.gather(*(call(warm_up[caller::callers]) for caller in range(callers)))
            began = perf_counter()
            await asyncio.gather(*map(call, shares))
            return perf_counter() - began

    with rig.schema() as schema:
        seconds = uvloop.run(run(rig.config(schema, "bank")))
        job.check_balances(rig, schema, bodies)
    return {"rate": sum(map(len, shares)) / seconds}


def eventsourcing(rig, commands, callers):
    bodies, warm_up, shares = _shares(rig, commands, callers)
    wanted = job.balances(bodies)
    with rig.schema() as schema:
        rig.db.execute(f"CREATE SCHEMA {schema}")
        with Bank.connect(rig.postgres.url, schema) as bank, ThreadPoolExecutor(callers) as threads:
            ids = {name: bank.open_account() for name in wanted}

            def call(share):
                for body in share:
                    bank.deposit(ids[body["account_id"]], body["amount"])

            list(threads.map(call, (warm_up[caller::callers] for caller in range(callers))))
            began = perf_counter()
            list(threads.map(call, shares))
            seconds = perf_counter() - began
        with Bank.connect(rig.postgres.url, schema, cache_size=0) as bank:
            require({name: bank.repository.get(ids[name]).balance for name in ids} == wanted, "A balance is wrong")
    return {"rate": sum(map(len, shares)) / seconds}


def two_round_trips(rig, commands):
    """The floor for one caller: a read and a durable write through asyncpg, and nothing else."""
    bodies, _, _ = _shares(rig, commands, 1)

    async def run(schema):
        db = await asyncpg.connect(rig.postgres.url, server_settings={"search_path": schema})
        await db.execute(f"""
            CREATE SCHEMA {schema};
            CREATE TABLE events (stream_id text COLLATE "C", version int8, data json, PRIMARY KEY (stream_id, version))
        """)
        read = "SELECT version, data FROM events WHERE stream_id = $1 ORDER BY version DESC LIMIT 1"
        began = perf_counter()
        for body in bodies:
            version, data = await db.fetchrow(read, body["account_id"]) or (0, '{"balance": 0}')
            event = json.dumps({"amount": body["amount"], "balance": json.loads(data)["balance"] + body["amount"]})
            await db.execute("INSERT INTO events VALUES ($1, $2, $3)", body["account_id"], version + 1, event)
        seconds = perf_counter() - began
        await db.close()
        return seconds

    with rig.schema() as schema:
        seconds = uvloop.run(run(schema))
        job.check_balances(rig, schema, bodies)
    return {"rate": len(bodies) / seconds}
