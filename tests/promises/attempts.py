"""Handlers whose attempts fail after they have published."""

import contextlib
from typing import Annotated

import asyncpg
from msgspec import Struct

from bus import Bus, Envelope, Events, Options, OutgoingMessages, Session, WriteAggregate
from tests.support.tallies import Added, Notice, Tally

rivals = []


class Contend(Struct):
    tally_id: str


class Regret(Struct):
    pass


class Swallow(Struct):
    table: str


class Mailer:
    def __init__(self, bus: Bus):
        self.bus = bus


def configure(options: Options):
    options.provide(Mailer, Mailer)


async def handle_contend(
    command: Contend, tally: Annotated[Tally | None, WriteAggregate()], envelope: Envelope, session: Session
) -> tuple[Events, OutgoingMessages]:
    session.publish(Notice("session", envelope.attempts))
    if envelope.attempts == 1:
        async with rivals[0].session() as rival:
            rival.events.append(command.tally_id, Added(0))
            await rival.save_changes()
    return Events([Added(envelope.attempts)]), OutgoingMessages([Notice("returned", envelope.attempts)])


class RegretHandler:
    def before(self, command: Regret, session: Session) -> OutgoingMessages:
        session.publish(Notice("before", 1))
        return OutgoingMessages([Notice("before", 2)])

    async def handle(self, command: Regret, mailer: Mailer) -> None:
        await mailer.bus.publish(Notice("service", 3))
        raise ValueError("on second thoughts")


async def handle_swallow(command: Swallow, connection: asyncpg.Connection) -> OutgoingMessages:
    await connection.execute(f"INSERT INTO {command.table} VALUES (1)")
    with contextlib.suppress(asyncpg.UniqueViolationError):
        await connection.execute(f"INSERT INTO {command.table} VALUES (1)")
    return OutgoingMessages([Notice("swallowed", 1)])
