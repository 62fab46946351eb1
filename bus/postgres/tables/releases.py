"""Every release of every service that has used the schema."""

from contextlib import suppress
from datetime import datetime

import asyncpg
import msgspec

from bus.model.release import Release
from bus.postgres.outages import Outage
from bus.postgres.statements import Statements


async def declare(db: Statements, release: Release) -> None:
    sql = "INSERT INTO {schema}.releases VALUES ($1, $2, $3) ON CONFLICT (digest) DO NOTHING"
    await db.fetch(sql, release.digest, release.service, msgspec.json.encode(release).decode())


async def declare_if_allowed(db: Statements, release: Release) -> None:
    """For a client, which may have a standby or a role that only reads."""
    with suppress(Outage, asyncpg.InsufficientPrivilegeError):
        if not await db.fetch("SELECT FROM {schema}.releases WHERE digest = $1", release.digest):
            await declare(db, release)


async def read(db: Statements, *, apart_from: list[str]) -> dict[str, Release]:
    """By digest, oldest first. A row never changes, so the caller names those that it has."""
    sql = "SELECT digest, declared FROM {schema}.releases WHERE digest <> ALL ($1) ORDER BY declared_at"
    return {digest: msgspec.json.decode(text, type=Release) for digest, text in await db.fetch(sql, apart_from)}


async def note_worker(db: Statements, release: Release) -> None:
    """Not more than once a second, however many workers it has."""
    sql = """UPDATE {schema}.releases SET worked_at = now() WHERE digest = (
        SELECT digest FROM {schema}.releases WHERE digest = $1 AND coalesce(worked_at < now() - interval '1 s', true)
        FOR UPDATE SKIP LOCKED
    )"""
    await db.fetch(sql, release.digest)


async def activity(db: Statements) -> tuple[dict[str, float | None], set[str]]:
    """The seconds since each release had a worker, and the services that have one now."""
    sql = """SELECT ARRAY(SELECT (digest, extract(epoch FROM now() - worked_at)::float8) FROM {schema}.releases),
        ARRAY(SELECT service FROM {schema}.nodes WHERE is_worker AND seen_at > now() - interval '10 s')"""
    [(idle, working)] = await db.fetch(sql)
    return dict(idle), set(working)


async def origin_of(db: Statements, stream_id: str) -> tuple[str | None, str | None]:
    """The aggregate that a stream is recorded under, and the name of its first event."""
    sql = """SELECT (SELECT aggregate FROM {schema}.streams WHERE id = $1),
        (SELECT type FROM {schema}.events WHERE stream_id = $1 AND version = 1)"""
    [(aggregate, first)] = await db.fetch(sql, stream_id)
    return aggregate, first


async def first_declared(db: Statements, release: Release) -> datetime:
    at: datetime = await db.value("SELECT declared_at FROM {schema}.releases WHERE digest = $1", release.digest)
    return at
