"""A small service for the tests of the read side, in pieces that a test puts together as older or newer code."""

import asyncio
import contextlib
import sys
import textwrap

from bus.features.projections.rebuild import rebuild, targets
from bus.worker.worker import Worker
from tests.support.waiting import eventually

BASICS = """
import asyncio
import os
from typing import Annotated
import asyncpg
from msgspec import Struct
from bus import *

class Added(Struct):
    amount: int

class Noted(Struct):
    text: str = ""

class Add(Struct):
    id: str
    amount: int

class Counter(Struct):
    total: int = 0

    def apply(self, event: Added) -> None:
        self.total += event.amount

def handle(command: Add, counter: Annotated[EventStream[Counter], WriteAggregate(required=False)]) -> None:
    counter.append(Added(command.amount))

refused = set()
tried = []
gates = {}
"""


def recorder(lifecycle, name="Seen", takes="Added"):
    """A projection that would show an event which was lost, repeated or out of order.

    It fails on the amounts in the module's `refused`, and waits at those in `gates`.
    """
    return f"""
@projection(Lifecycle.{lifecycle})
class {name}:
    async def setup(self, connection: asyncpg.Connection) -> None:
        await connection.execute(
            "CREATE TABLE IF NOT EXISTS {name} (n serial, stream text, version int, amount int, pid int)"
        )

    async def reset(self, connection: asyncpg.Connection) -> None:
        await connection.execute("DELETE FROM {name}")

    async def apply(self, event: Event[{takes}], connection: asyncpg.Connection) -> None:
        amount = getattr(event.data, "amount", 0)
        await connection.execute(
            "INSERT INTO {name} VALUES (DEFAULT, $1, $2, $3, $4)", event.stream_id, event.version, amount, os.getpid()
        )
        tried.append(amount)
        if amount in gates:
            await gates[amount].wait()
        if amount in refused:
            raise TimeoutError(f"no {{amount}}")
"""


def ledger(service, /, *pieces, basics=BASICS, **sections):
    """A Service of these pieces, with the imported module as `.code`."""
    made = service(source="\n".join(map(textwrap.dedent, (basics, *pieces))), **sections)
    made.client()
    made.code = sys.modules[made.sections["service"]["handlers"][0]]
    return made


async def append(bus, stream, *events, connection=None):
    async with bus.session(connection) as session:
        session.events.append(stream, *events)
        await session.save_changes()


@contextlib.asynccontextmanager
async def working(made):
    async with Worker(made.client()) as worker:
        yield worker


async def caught_up(worker):
    await eventually(worker.caught_up)


async def amounts(db, table="seen"):
    return [amount for (amount,) in await db.fetch(f"SELECT amount FROM {table} ORDER BY n")]


async def rebuild_all(bus, progress=lambda done, total: None):
    for target in targets(bus._application):
        await rebuild(bus._node, target, progress)


@contextlib.asynccontextmanager
async def rebuilding_up_to(made, bus, amount):
    """A rebuild that is held inside the recorder's `apply` for this amount until the block ends. Gives its task."""
    gate = made.code.gates[amount] = asyncio.Event()
    made.code.tried.clear()
    task = asyncio.create_task(rebuild_all(bus))
    try:
        await eventually(lambda: amount in made.code.tried or task.done())
        assert not task.done(), task.result()
        yield task
    finally:
        gate.set()
        await asyncio.wait([task])
