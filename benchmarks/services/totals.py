"""A projection as a user would write it: one statement for each event."""

import asyncpg

from benchmarks.services.cards import Charged
from bus import Lifecycle, projection


@projection(Lifecycle.ASYNC)
class CardTotals:
    async def setup(self, db: asyncpg.Connection) -> None:
        await db.execute("CREATE TABLE IF NOT EXISTS totals (card_id text PRIMARY KEY, total bigint NOT NULL)")

    async def apply(self, event: Charged, db: asyncpg.Connection) -> None:
        await db.execute(
            "INSERT INTO totals VALUES ($1, $2) ON CONFLICT (card_id) DO UPDATE SET total = totals.total + $2",
            event.card_id,
            event.amount,
        )
