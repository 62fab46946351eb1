"""What a command costs PostgreSQL in bytes, and in buffers while another session holds back vacuum."""

import contextlib
import json
import uuid

import pika
import psycopg

from benchmarks import job
from benchmarks.draining import COMMANDS, watch
from benchmarks.rig import require, wait_until

TABLES = ("inbox", "events", "unpositioned_events")
_VERSIONS = 200
"""Commands for each stream. A commit's cost under held-back vacuum grows with this, not with the number of streams."""


def stored_bytes(rig):
    """By table, with its indexes, for a command that appends one event. The ids are UUIDs, and no projection runs."""
    count = rig.scaled(COMMANDS, 2000)
    bodies = job.deposits(count)
    for body in bodies:
        body["account_id"] = str(uuid.uuid5(uuid.NAMESPACE_OID, body["account_id"]))
    ids = [str(uuid.uuid4()) for _ in range(count)]
    with rig.schema() as schema:
        _drain(rig, schema, "Credit", ids, bodies)
        return {table: rig.value("SELECT pg_total_relation_size(%s)", f"{schema}.{table}") / count for table in TABLES}


def buffers(rig):
    """For each command of the usual job, with vacuum free and with it held back."""
    count = rig.scaled(COMMANDS, 2000)
    streams, figures = count // _VERSIONS, {}
    bodies, ids = job.deposits(count, streams), [f"command-{number}" for number in range(count)]
    for name in ("free", "held"):
        with rig.schema() as schema, _old_snapshot(rig) if name == "held" else contextlib.nullcontext():
            # With fewer in hand than there are streams, no two commands share a stream's row in one commit.
            _drain(rig, schema, "Deposit", ids, bodies, listen={"prefetch": streams // 2})
            read = """SELECT sum(heap_blks_hit + heap_blks_read + coalesce(idx_blks_hit + idx_blks_read, 0))::bigint
                FROM pg_statio_user_tables WHERE schemaname = %s"""
            figures[name] = rig.value(read, schema) / count
    return figures


@contextlib.contextmanager
def _old_snapshot(rig):
    with psycopg.connect(rig.postgres.url, autocommit=True) as holder:
        holder.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        yield


def _drain(rig, schema, message_type, ids, bodies, **options):
    with rig.queue() as source, rig.queue() as target:
        for id, body in zip(ids, bodies, strict=True):
            properties = pika.BasicProperties(content_type="application/json", message_id=id, type=message_type)
            rig.channel.basic_publish("", source, json.dumps(body).encode(), properties)
        with job.start(rig, "bus", schema, source, target, **options) as worker:
            # The sequence, since counting rows would add to the buffers that are measured.
            numbered = "SELECT coalesce(pg_sequence_last_value(to_regclass(%s)), 0)"
            watch(rig, [worker], lambda: rig.value(numbered, f"{schema}.event_numbers"), len(bodies))
        require(rig.look_at(source).message_count == 0, "Some commands were never acknowledged")
    # A backend reports its counts at the latest when it ends.
    workers = "SELECT count(*) FROM pg_stat_activity WHERE starts_with(application_name, 'bus')"
    wait_until(lambda: not rig.value(workers), "the worker's connections to close")
    job.check_balances(rig, schema, bodies)
