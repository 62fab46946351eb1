"""Commands that a queue's reader has asked other workers to run."""

from typing import NamedTuple
from uuid import UUID

import msgspec

from bus.model.envelope import Envelope
from bus.postgres.envelopes import from_columns, to_columns
from bus.postgres.statements import Statements

EARLY = -1
"""In place of the number handled: none was, since the first one's stream has not started."""
Command = tuple[str | None, Envelope]
"""The handler to run, or None for all, and the message."""


class Loan(NamedTuple):
    reader: UUID
    number: int
    commands: list[Command]


async def exchange(db: Statements, reader: UUID, new: list[tuple[int, UUID, list[Command]]]) -> dict[int, int]:
    """Store new loans, each with its number and its helper. Returns, for each that is done, how many were handled."""
    sql = """WITH lent AS (
        INSERT INTO {schema}.loans (reader, number, helper, commands)
        SELECT $1, * FROM unnest($2::bigint[], $3::uuid[], $4::bytea[])
    ) DELETE FROM {schema}.loans WHERE reader = $1 AND handled IS NOT NULL RETURNING number, handled"""
    columns = [each[0] for each in new], [each[1] for each in new], [_encode(each[2]) for each in new]
    return dict(await db.fetch(sql, reader, *columns))


async def numbers(db: Statements, reader: UUID) -> set[int]:
    return set(await db.column("SELECT number FROM {schema}.loans WHERE reader = $1", reader))


async def call_in(db: Statements, reader: UUID, keep: list[int]) -> None:
    await db.fetch("DELETE FROM {schema}.loans WHERE reader = $1 AND number <> ALL ($2::bigint[])", reader, keep)


async def finish(db: Statements, done: list[tuple[UUID, int, int]]) -> None:
    """Each with its reader, its number and how many of its commands were handled."""
    sql = """UPDATE {schema}.loans l SET handled = d.handled, commands = ''
        FROM unnest($1::uuid[], $2::bigint[], $3::integer[]) d (reader, number, handled)
        WHERE l.reader = d.reader AND l.number = d.number"""
    await db.fetch(sql, *zip(*done, strict=True))


async def give_back(db: Statements, helper: UUID) -> None:
    await db.fetch("UPDATE {schema}.loans SET handled = 0 WHERE helper = $1 AND handled IS NULL", helper)


async def read(db: Statements, helper: UUID, after: dict[UUID, int], size: int) -> list[Loan]:
    """From each reader, those above the number given, up to `size` bytes. Reading changes nothing."""
    sql = """SELECT reader, number, commands FROM (
        SELECT l.*, sum(l.size) OVER (ORDER BY l.number, l.reader) - l.size AS before
        FROM unnest($2::uuid[], $3::bigint[]) a (reader, number), LATERAL (
            SELECT reader, number, commands, octet_length(commands) AS size FROM {schema}.loans
            WHERE helper = $1 AND reader = a.reader AND number > a.number AND handled IS NULL ORDER BY number LIMIT 200
        ) l
    ) sized WHERE before < $4 ORDER BY number"""
    found = await db.fetch(sql, helper, list(after), list(after.values()), size)
    return [Loan(reader, number, _decode(commands)) for reader, number, commands in found]


def _encode(commands: list[Command]) -> bytes:
    return msgspec.msgpack.encode([(handler, *to_columns(envelope)) for handler, envelope in commands])


def _decode(stored: bytes) -> list[Command]:
    return [(handler, from_columns(envelope, body)) for handler, envelope, body in msgspec.msgpack.decode(stored)]
