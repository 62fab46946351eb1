"""Trials that time a worker, from outside, as it drains a full queue."""

import contextlib
import json
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import uvloop

from benchmarks import job
from benchmarks.otlp_sink import OtlpSink
from benchmarks.rig import require, wait_until
from benchmarks.services.bank import Deposit
from bus import Bus

COMMANDS = 20_000
"""So there are more streams than the prefetch, and no worker holds two commands for one stream."""
FEWEST_COMMANDS = 2000
_WARM_UP = 0.1
_STALL = 60


class Reading(NamedTuple):
    done: int
    at: float
    worker_cpu: float
    postgres_cpu: float


def watch(rig, workers, progress, count, opening=0):
    """Figures for the steady state, which begins a tenth of the way, and not before the `opening` ones are done."""
    first, peak, done, moved = None, 0, 0, time.monotonic()
    with contextlib.ExitStack() as exits:
        while done < count:
            time.sleep(0.025)
            for worker in workers:
                worker.require_running()
                peak = max(peak, worker.memory())
            before, done, now = done, progress(), time.monotonic()
            moved = now if done > before else moved
            require(now - moved < _STALL, f"Stalled at {done} of {count}")
            if first is None and done >= max(count * _WARM_UP, opening):
                first = Reading(done, now, sum(worker.cpu() for worker in workers), rig.postgres_cpu())
                if rig.profile:
                    exits.enter_context(_profiling(workers[0].popen.pid, rig.profile))
        last = Reading(done, now, sum(worker.cpu() for worker in workers), rig.postgres_cpu())
    handled, seconds, worker_cpu, postgres_cpu = (end - start for start, end in zip(first, last, strict=True))
    require(handled, "The run was too short to time. Raise --scale.")
    return {
        "rate": handled / seconds,
        "worker_us": 1e6 * worker_cpu / handled,
        "postgres_us": 1e6 * postgres_cpu / handled,
        "megabytes": peak / 1e6,
    }


@contextlib.contextmanager
def _profiling(pid, output):
    form = {".svg": "flamegraph", ".json": "speedscope"}.get(output.suffix, "raw")
    options = ["--pid", str(pid), "--output", output, "--format", form, "--rate", "250", "--nonblocking"]
    with subprocess.Popen([Path(sys.executable).with_name("py-spy"), "record", *options]) as spy:
        try:
            yield
        finally:
            spy.send_signal(signal.SIGINT)
    require(spy.returncode == 0, "py-spy failed")


def drain(
    rig,
    contender="bus",
    commands=COMMANDS,
    *,
    kind="classic",
    workers=1,
    streams=None,
    env=None,
    repeat_one=False,
    check_stored=job.check_balances,
    check=None,
    **options,
):
    bodies = job.deposits(rig.scaled(commands, FEWEST_COMMANDS), streams)
    with rig.schema() as schema, rig.queue(kind) as source, rig.queue(kind) as target:
        numbers = list(range(len(bodies)))
        if repeat_one:
            # A contender that does not deduplicate fails its check. The repeat goes ahead of its account's last
            # command, so it has been dealt with when the last receipt comes.
            numbers.insert(-1, numbers[-1] % streams)
        for number in numbers:
            rig.publish(source, number, bodies[number])
        wait_until(lambda: rig.look_at(source).message_count == len(numbers), "the queue to fill")
        transactions = _transactions(rig)
        with contextlib.ExitStack() as exits:
            running = [
                exits.enter_context(job.start(rig, contender, schema, source, target, env, **options))
                for _ in range(workers)
            ]
            figures = watch(rig, running, lambda: rig.look_at(target).message_count, len(bodies), streams or 0)
        figures["transactions"] = (_transactions(rig) - transactions) / len(bodies)
        require(rig.look_at(source).message_count == 0, "Some commands were never acknowledged")
        require(rig.look_at(target).message_count == len(bodies), "The number of outgoing messages is wrong")
        if contender in ("bus", "faststream"):
            check_stored(rig, schema, bodies)
        if check:
            figures |= check(rig, schema, target, running)
    return figures


def _transactions(rig):
    """A backend reports its count at the latest when it ends."""
    others = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
    wait_until(lambda: not rig.value(others), "the worker's connections to close")
    return rig.value("SELECT xact_commit + xact_rollback FROM pg_stat_database WHERE datname = current_database()")


def hot_stream(rig):
    return drain(rig, streams=1, check=_check_order)


def _check_order(rig, schema, receipts, workers):
    count = rig.value(f"SELECT count(*) FROM {schema}.events")
    misplaced = rig.value(f"SELECT count(*) FROM {schema}.events WHERE (data->>'amount')::bigint <> version")
    deliveries = rig.channel.consume(receipts, auto_ack=True, inactivity_timeout=_STALL)
    misplaced += sum(json.loads(next(deliveries)[2])["amount"] != number + 1 for number in range(count))
    rig.channel.cancel()
    return {"misplaced": misplaced, "conflicts": _conflicts(workers)}


def _conflicts(workers):
    return sum(worker.log.read_text().count("ConcurrencyException") for worker in workers)


def shared(rig, commands=30_000, **options):
    """With fewer accounts than two windows hold, so that workers which merely competed would meet."""

    def check(rig, schema, _receipts, workers):
        misplaced = rig.value(f"""SELECT count(*) FILTER (WHERE amount < earlier) FROM (
            SELECT (data->>'amount')::bigint AS amount,
                lag((data->>'amount')::bigint) OVER (PARTITION BY stream_id ORDER BY version) AS earlier
            FROM {schema}.events
        ) pairs""")
        return {"misplaced": misplaced, "conflicts": _conflicts(workers)}

    return drain(rig, commands=commands, streams=700, check=check, **options)


def traced(rig):
    with OtlpSink() as sink:
        env = {
            "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT": sink.url,
            "OTEL_EXPORTER_OTLP_PROTOCOL": "http/protobuf",
            "OTEL_TRACES_SAMPLER": "parentbased_traceidratio",
            "OTEL_TRACES_SAMPLER_ARG": "0.1",
        }
        figures = drain(rig, env=env)
    share = sink.count_spans("process") / rig.scaled(COMMANDS, FEWEST_COMMANDS)
    require(0.07 < share < 0.13, f"{share:.1%} of the commands' spans were exported, and 10% should be")
    return figures


def table_queues(rig):
    bodies = job.deposits(rig.scaled(COMMANDS, FEWEST_COMMANDS))
    with rig.schema() as schema:
        uvloop.run(_fill_table(rig.config(schema, "bank", route=[{"message": "Deposit", "queue": "in"}]), bodies))
        with rig.process("bus", "run", "--config", job.bus_config(rig, schema, "in", "out", broker=False)) as worker:
            # A receipt commits with its event, and the streams are far fewer rows to count.
            stored = f"SELECT coalesce(sum(version), 0)::bigint FROM {schema}.streams"
            figures = watch(rig, [worker], lambda: rig.value(stored), len(bodies))
        left = rig.db.execute(f"SELECT queue, count(*) FROM {schema}.queued GROUP BY queue").fetchall()
        require(left == [("out", len(bodies))], f"The queues hold {left}")
        job.check_balances(rig, schema, bodies)
    return figures


async def _fill_table(config, bodies):
    async with Bus.from_config(config) as bus:
        for start in range(0, len(bodies), 2000):
            async with bus.session() as session:
                for body in bodies[start : start + 2000]:
                    session.send(Deposit(**body))
                await session.save_changes()
