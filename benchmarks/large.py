"""Large messages, sessions and listings, at a usual size and at ten times that.

Each case runs in a process of its own, so that the peak of memory is its own.
A stall is the CPU time that the process uses between two turns of its loop, which other programs cannot lengthen.
"""

import asyncio
import contextlib
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import uvloop

from benchmarks.rig import require
from benchmarks.services.bulk import Batch, Import, Imported, Line
from bus import Bus
from bus.cli import main
from bus.model.envelope import Envelope
from bus.postgres.envelopes import to_columns
from bus.worker.worker import Worker
from tests.support.service import ROOT

CASES = {
    "lists": ("{:,} KiB of nested lists", 819),
    "wide": ("{:,} KiB of keys", 819),
    "spellings": ("{:,} KiB of 1e0, with an error at the end", 819),
    "dataclasses": ("{:,} KiB of empty dataclasses", 819),
    "models": ("{:,} KiB of empty pydantic models", 819),
    "invoke": ("{:,} KiB invoked and stored as an event", 819),
    "starts": ("{:,} streams started in a session", 500),
    "turns": ("{:,} fetches and appends on one stream", 500),
    "letters": ("`dead-letters list --json` of {:,}", 10_000),
    "stream": ("`bus stream` of {:,} events", 10_000),
}
_BODIES = {
    "lists": ("Untyped", b"[[[[]]]]", b"[]"),
    "spellings": ("Numbers", b"1e0", b'"x"'),
    "dataclasses": ("Lines", b"{}", b"{}"),
    "models": ("Models", b"{}", b"{}"),
}
_LETTERS = """INSERT INTO {schema}.dead_letters
    (digest, message_key, message_id, message_type, replay_to, attempts, error_type, error, envelope, body)
    SELECT int4send(n), int4send(n), gen_random_uuid(), 'Import', 'q', 1, 'ValueError', repeat('wrong ', 20), $1, $2
    FROM generate_series(1, $3) n"""


def trial(rig):
    figures = {}
    for case, (_, usual) in CASES.items():
        for size in (usual, 10 * usual):
            with rig.schema() as schema:
                arguments = [case, str(min(rig.scaled(size, 10), size)), str(rig.config(schema, "bulk"))]
                for stage in ("prepare", "measure"):
                    command = [sys.executable, "-m", __name__, stage, *arguments]
                    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
                    require(done.returncode == 0, f"{case} at {size}: {done.stderr[-2000:]}")
            figures |= {
                f"{case}_{size}_{key}": value for key, value in json.loads(done.stdout.splitlines()[-1]).items()
            }
    return figures


def _message(case, size):
    if case == "wide":
        return "Untyped", b'{"Items":{%b}}' % b",".join(b'"%05x":1' % n for n in range(size * 1024 // 10))
    name, item, last = _BODIES[case]
    return name, b'{"Items":[%b%b]}' % ((item + b",") * (size * 1024 // (len(item) + 1)), last)


async def _prepare(case, size, config):
    async with Bus.from_config(config) as bus:
        database = bus._node.database
        if case == "wide" or case in _BODIES:
            name, body = _message(case, size)
            columns = to_columns(Envelope(message_id="large", message_type=name, body=body))
            sql = "INSERT INTO {schema}.queued (queue, envelope, body) VALUES ($1, $2, $3)"
            await database.fetch(sql, bus._application.router.local.name, *columns)
        elif case == "letters":
            await database.fetch(_LETTERS, *to_columns(Envelope(message_id="m", message_type="", body=b"{}")), size)
        elif case == "stream":
            async with bus.session() as session:
                for start in range(0, size, 10_000):
                    session.events.append("long", *[Imported([Line(1)])] * min(10_000, size - start))
                    await session.save_changes()


async def _work(case, size, bus):
    database = bus._node.database
    if case == "invoke":
        await bus.invoke(Import("one", [Line(0)] * (size * 1024 // 13)))
    elif case in ("starts", "turns"):
        async with bus.session() as session:
            for number in range(size):
                if case == "starts":
                    session.events.start_stream(Batch, f"batch-{number}", Imported([]))
                else:
                    (await session.events.fetch_for_writing(Batch, "one")).append(Imported([]))
            await session.save_changes()
    else:
        while await database.value("SELECT count(*) FROM {schema}.queued"):
            await asyncio.sleep(0.1)
        dead = await database.value("SELECT count(*) FROM {schema}.dead_letters")
        require(dead == (case == "spellings"), f"There are {dead} dead letters")
        return
    stored = await database.value("SELECT count(*) FROM {schema}.events")
    require(stored == (1 if case == "invoke" else size), f"{stored} events were stored")


async def _on_the_loop(case, size, config):
    gaps = []

    async def watch():
        while True:
            began = time.process_time()
            await asyncio.sleep(0.01)
            gaps.append(time.process_time() - began)

    async with Worker(bus := Bus.from_config(config)):
        watching, began = asyncio.create_task(watch()), time.process_time()
        await asyncio.sleep(0)
        await _work(case, size, bus)
        await asyncio.sleep(0.02)
        watching.cancel()
        return {"cpu": time.process_time() - began, "stall": max(gaps)}


def _listing(case, config):
    arguments = ["stream", "long"] if case == "stream" else ["dead-letters", "list", "--json"]
    began = time.process_time()
    with Path(os.devnull).open("w") as nowhere, contextlib.redirect_stdout(nowhere):
        main([*arguments, "--config", config], standalone_mode=False)
    return {"cpu": time.process_time() - began}


def _run(stage, case, size, config):
    if stage == "prepare":
        uvloop.run(_prepare(case, size, config))
        return
    figures = _listing(case, config) if case in ("letters", "stream") else uvloop.run(_on_the_loop(case, size, config))
    # Not getrusage, whose peak a process inherits from its parent.
    peak = re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())
    print(json.dumps(figures | {"megabytes": int(peak[1]) / 1024}))


if __name__ == "__main__":
    _run(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4])
