"""The broadcast messages that each service takes, or once took."""

from collections.abc import Collection
from contextlib import suppress

import asyncpg

from bus.postgres.outages import Outage
from bus.postgres.statements import Statements

_INSERT = """INSERT INTO {schema}.broadcast_subscribers
    SELECT message, $1, now() + make_interval(secs => $3) FROM unnest($2::text[]) message ORDER BY message
    ON CONFLICT (message, service) DO """


async def keep(db: Statements, service: str, messages: Collection[str], seconds: float) -> None:
    """Subscribe, or renew. No other release may end these subscriptions for that long."""
    if messages:
        await db.fetch(_INSERT + "UPDATE SET kept_until = excluded.kept_until", service, list(messages), seconds)


async def add_if_allowed(db: Statements, service: str, messages: Collection[str], seconds: float) -> None:
    """For a client, which may have a standby or a role that only reads. It revives nothing that has ended."""
    with suppress(Outage, asyncpg.InsufficientPrivilegeError):
        if messages and (missing := set(messages) - (await of_service(db, service)).keys()):
            await db.fetch(_INSERT + "NOTHING", service, list(missing), seconds)


async def end_lapsed(db: Statements, service: str, *, apart_from: Collection[str]) -> list[str]:
    sql = """UPDATE {schema}.broadcast_subscribers SET kept_until = NULL
    WHERE service = $1 AND message = ANY (ARRAY(
        SELECT message FROM {schema}.broadcast_subscribers
        WHERE service = $1 AND kept_until < now() AND message <> ALL ($2) FOR UPDATE SKIP LOCKED
    )) RETURNING message"""
    return await db.column(sql, service, list(apart_from))


async def of_service(db: Statements, service: str) -> dict[str, bool]:
    """Each message that it has ever subscribed to, and whether it still does."""
    sql = "SELECT message, kept_until IS NOT NULL FROM {schema}.broadcast_subscribers WHERE service = $1"
    return dict(await db.fetch(sql, service))
