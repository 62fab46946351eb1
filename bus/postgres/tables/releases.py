"""Every release of every service that has used the schema."""

from contextlib import suppress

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
