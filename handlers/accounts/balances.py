import asyncpg

from bus import Event, Lifecycle, projection
from handlers.accounts.account import AccountOpened, Deposited, Withdrawn


@projection(Lifecycle.ASYNC)
class Balances:
    """Every account's balance in one table, for queries across accounts."""

    async def setup(self, connection: asyncpg.Connection) -> None:
        await connection.execute(
            "CREATE TABLE IF NOT EXISTS balances (account_id text PRIMARY KEY, balance numeric NOT NULL DEFAULT 0)"
        )

    async def reset(self, connection: asyncpg.Connection) -> None:
        await connection.execute("DELETE FROM balances")

    async def apply_opening(self, event: Event[AccountOpened], connection: asyncpg.Connection) -> None:
        await connection.execute("INSERT INTO balances VALUES ($1) ON CONFLICT DO NOTHING", event.stream_id)

    async def apply_movement(self, event: Event[Deposited | Withdrawn], connection: asyncpg.Connection) -> None:
        change = event.data.amount if isinstance(event.data, Deposited) else -event.data.amount
        await connection.execute(
            "UPDATE balances SET balance = balance + $2 WHERE account_id = $1", event.stream_id, change
        )
