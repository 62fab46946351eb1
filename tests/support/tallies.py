"""The handlers under test. Each command appends its number to a stream and announces it.

A gate is a folder, so that a test can hold a handler in any process at a known point.
"""

import asyncio
import os
from pathlib import Path
from typing import Annotated, Any

import asyncpg
from msgspec import Struct

from bus import Events, OutgoingMessages, WriteAggregate, on_error


class Added(Struct):
    n: int


class Tally(Struct):
    total: int = 0

    def apply(self, event: Added) -> None:
        self.total += event.n


class Notice(Struct):
    tally_id: str
    n: int
    padding: str = ""


class Command(Struct):
    tally_id: str
    n: int
    gate: str = ""
    text: str = ""
    extra: Any = None


class Add(Command): ...


class AddSlowly(Command): ...


class AddLocked(Command): ...


class AddWithSql(Command): ...


class AddAndLinger(Command): ...


class Exit(Command): ...


class Fail(Command): ...


class Flood(Command): ...


COMMANDS = {cls.__name__: cls for cls in Command.__subclasses__()}
Writing = Annotated[Tally | None, WriteAggregate()]
Result = tuple[Events, OutgoingMessages]


def added(command: Command) -> Result:
    return Events([Added(command.n)]), OutgoingMessages([Notice(command.tally_id, command.n)])


def sign(command: Command) -> None:
    with Path(command.gate, "arrivals").open("a") as arrivals:
        arrivals.write(f"{os.getpid()}\n")


async def pass_gate(command: Command) -> None:
    if command.gate:
        sign(command)
        while not Path(command.gate, "open").exists():
            await asyncio.sleep(0.02)


def handle_add(command: Add, tally: Writing) -> Result:
    return added(command)


async def handle_slowly(command: AddSlowly, tally: Writing) -> Result:
    await pass_gate(command)
    return added(command)


async def handle_locked(command: AddLocked, tally: Annotated[Tally | None, WriteAggregate(exclusive=True)]) -> Result:
    await pass_gate(command)
    return added(command)


async def handle_with_sql(command: AddWithSql, tally: Writing, connection: asyncpg.Connection) -> Result:
    await connection.execute(command.text or "SELECT 1")
    return added(command)


class LingerHandler:
    def handle(self, command: AddAndLinger, tally: Writing) -> Result:
        return added(command)

    async def after_commit(self, command: AddAndLinger) -> None:
        await pass_gate(command)


async def handle_exit(command: Exit) -> None:
    await pass_gate(command)
    os._exit(70)


@on_error(LookupError, retry=[0.01], schedule=[0.05, 0.05])
def handle_fail(command: Fail) -> None:
    if command.gate:
        sign(command)
        raise LookupError("again")
    raise ValueError(command.text * command.n)


def handle_flood(command: Flood, tally: Writing) -> Result:
    """`n` events, or with `extra` that many messages."""
    if command.extra:
        return Events(), OutgoingMessages([Notice(command.tally_id, 0, command.text * command.extra)] * command.n)
    return Events([Added(n) for n in range(command.n)]), OutgoingMessages()
