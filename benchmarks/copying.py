"""What a command costs as its aggregate holds more items, mutable or frozen.

A figure is the mean CPU time of this process, so it includes what only some commands pay, such as weighing the state
or collecting garbage. The cases take turns, so that a noisy moment falls on all.
"""

from collections import Counter
from datetime import UTC, datetime
from decimal import Decimal
from time import process_time
from uuid import uuid4

import uvloop

from benchmarks.rig import require
from benchmarks.services.baskets import Basket, Fill, Filled, Freeze, Frozen, FrozenLine, Line
from bus import Bus

SIZES = (10, 200, 10_000)
_KINDS = {"mutable": (Line, Filled, Fill), "frozen": (FrozenLine, Frozen, Freeze)}
_PER_EVENT = 1000
_PER_TURN = 10


def _line(cls):
    return cls(uuid4(), Decimal("9.99"), datetime.now(UTC))


async def _start(bus, kind, size, id):
    line, event, command = _KINDS[kind]
    async with bus.session() as session:
        starts = range(0, size, _PER_EVENT)
        events = [event([_line(line) for _ in range(min(size, _PER_EVENT))], had) for had in starts]
        session.events.start_stream(Basket, id, *events)
        await session.save_changes()
    await bus.invoke(command(id, _line(line)))


def commands(rig):
    """Milliseconds for one `invoke`, as `mutable_10`, `frozen_10000` and so on."""
    turns = rig.scaled(30, 3)

    async def run(config):
        seconds = Counter()
        async with Bus.from_config(config) as bus:
            for turn in range(turns):
                for kind, (line, _, command) in _KINDS.items():
                    for size in SIZES:
                        # A small one is new at each turn, so that the commands of the trial do not make it large.
                        is_small = size < _PER_EVENT
                        id = f"{kind}-{size}-{turn if is_small else 0}"
                        if is_small or not turn:
                            await _start(bus, kind, size, id)
                        waiting = [command(id, _line(line)) for _ in range(_PER_TURN)]
                        began = process_time()
                        for each in waiting:
                            await bus.invoke(each)
                        seconds[f"{kind}_{size}"] += process_time() - began
        return {name: 1000 * total / (turns * _PER_TURN) for name, total in seconds.items()}

    with rig.schema() as schema:
        figures = uvloop.run(run(rig.config(schema, "baskets")))
        wrong = rig.value(f"""
            SELECT count(*) FROM (
                SELECT (data->>'had')::int AS had, json_array_length(data::json->'lines') AS added,
                    sum(json_array_length(data::json->'lines')) OVER (PARTITION BY stream_id ORDER BY version) AS total
                FROM {schema}.events
            ) counted WHERE had + added <> total
        """)
        require(wrong == 0, "A handler was given the wrong number of lines")
    return figures
