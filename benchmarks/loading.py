"""Whether reading ten times as much takes more memory, or holds the event loop for longer.

Each reading runs in a new process, since a process does not give back the memory of its peak.
"""

import asyncio
import json
import subprocess
import sys
from pathlib import Path
from time import perf_counter, process_time

import uvloop

from benchmarks.rig import require
from benchmarks.services.archive import Count, CountShelf, Folder, Letters
from bus import Bus
from bus.features.projections.rebuild import rebuild, targets
from tests.support.service import ROOT

_MB = 1_000_000
SIZES = {"usual": 0.1, "large": 1}
# Streams, events in each, and letters in each event.
_SHAPES = {"wide": (300, 100, 10_000), "deep": (1, 150, _MB), "many": (300, 2000, 10), "long": (1, 200_000, 10)}
CASES = {
    "cache": ("300 states of 1 MB", "wide"),
    "snapshots": ("Making 300 snapshots of 1 MB", "wide"),
    "snapshotted": ("Loading 300 snapshots", "wide"),
    "large": ("150 events of 1 MB", "deep"),
    "boundary": ("A boundary of 150 MB", "deep"),
    "projection": ("Projecting 150 MB", "deep"),
    "tags": ("Tagging 150 MB", "deep"),
    "cold": ("300 streams of 2,000", "many"),
    "long": ("A stream of 200,000", "long"),
}
"""In the order in which they run: the snapshots are made between the two readings of the same states."""

_SEED = """
    INSERT INTO streams (id, aggregate, version) SELECT s, '{aggregate}', {events} FROM generate_series(1, {streams}) s;
    INSERT INTO events (stream_id, version, number, "timestamp", type, data)
    SELECT s, v, nextval('event_numbers'), now(), 'Filed',
           json_build_object('shelf', 'all', 'text', repeat('x', {letters}))
    FROM generate_series(1, {streams}) s, generate_series(1, {events}) v;
"""
_SEED_INDEXES = """
    INSERT INTO event_tags SELECT 'shelf:all', number, type, stream_id, version FROM events;
    INSERT INTO event_log_start (is_gathered) VALUES (true);
    INSERT INTO event_log SELECT number, stream_id, version FROM events;
"""


def loads(rig):
    figures = {}
    for shape, (streams, events, letters) in _SHAPES.items():
        for size, part in SIZES.items():
            scaled = rig.scaled((streams if streams > 1 else events) * part, 1)
            counts = {"streams": scaled, "events": events} if streams > 1 else {"streams": 1, "events": scaled}
            with rig.schema() as schema:
                config = rig.config(schema, "archive", limits={"memory": 16 * 2**20})
                uvloop.run(_make_schema(config))
                seed = _SEED.format(**counts, letters=letters, aggregate="Folder" if shape == "wide" else "Count")
                seed += _SEED_INDEXES if shape == "deep" else ""
                with rig.db.transaction():
                    rig.db.execute(f"SET LOCAL search_path = {schema}; {seed}")
                for case in (case for case, (_, its_shape) in CASES.items() if its_shape == shape):
                    found = _in_new_process(config, case, counts["streams"])
                    read = found.pop("letters") or rig.value(_LETTERS_STORED[case].format(schema, letters))
                    require(read == counts["streams"] * counts["events"] * letters, f"{case} read {read} letters")
                    figures |= {f"{case}_{size}_{name}": value for name, value in found.items()}
    return figures


_LETTERS_STORED = {
    "snapshots": "SELECT sum(length(text)) FROM {}.snapshots, json_array_elements_text(state->'texts') text",
    "tags": "SELECT count(*) * {1} FROM {0}.event_tags",
}


def _in_new_process(config, case, streams):
    command = [sys.executable, "-m", "benchmarks.loading", str(config), case, str(streams)]
    ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    require(ended.returncode == 0, f"{case} failed: {ended.stderr[-3000:]}")
    return json.loads(ended.stdout.splitlines()[-1])


async def _make_schema(config):
    async with Bus.from_config(config) as bus:
        await bus.invoke(CountShelf("all"))


async def _read(bus, case, ids):
    """How many letters it read, or 0 if they are to be counted in the database."""

    async def latest(aggregate, id):
        async with bus.session() as session:
            return await session.events.fetch_latest(aggregate, id)

    if case in ("cache", "snapshotted"):
        return sum([sum(map(len, (await latest(Folder, id)).texts)) for id in ids])
    if case == "boundary":
        return await bus.invoke(CountShelf("all"))
    if case in ("snapshots", "projection", "tags"):
        [target] = [target for target in targets(bus._application) if target.kind == case]
        await rebuild(bus._node, target, lambda done, total: None)
        return Letters.seen
    return sum(count.letters for count in await asyncio.gather(*(latest(Count, id) for id in ids)))


def _peak_megabytes():
    # Not getrusage, whose peak includes that of the parent process.
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / _MB


async def _measure(config, case, streams):
    pause = 0.0

    async def watch():
        nonlocal pause
        while True:
            before = perf_counter()
            await asyncio.sleep(0.005)
            pause = max(pause, perf_counter() - before - 0.005)

    async with Bus.from_config(config) as bus:
        await bus.invoke(CountShelf("none"))
        watcher = asyncio.create_task(watch())
        idle, cpu, began = _peak_megabytes(), process_time(), perf_counter()
        letters = await _read(bus, case, [str(number + 1) for number in range(int(streams))])
        figures = {"cpu": process_time() - cpu, "seconds": perf_counter() - began, "peak": _peak_megabytes()}
        await asyncio.sleep(0.01)  # So that the watcher sees a pause at the very end.
        watcher.cancel()
    return figures | {"letters": letters, "added": figures["peak"] - idle, "pause": 1000 * pause}


if __name__ == "__main__":
    print(json.dumps(uvloop.run(_measure(*sys.argv[1:]))))
