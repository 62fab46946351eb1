"""A recurring message. It is outside service/, so that workers of a release with no @recurring can leave it out."""

from datetime import datetime, timedelta

import asyncpg
from msgspec import Struct

from bus import recurring


@recurring(timedelta(seconds=1), missed="all")
class Tick(Struct):
    due_at: datetime


async def handle(tick: Tick, db: asyncpg.Connection) -> None:
    await db.execute("INSERT INTO ticks VALUES ($1)", tick.due_at.timestamp())  # With no key, like the journal.
