"""(a) FastStream with a hand-written asyncpg inbox and outbox, and a transaction for each message."""

import asyncio
import json
import sys
import uuid

import asyncpg
import uvloop
from faststream import AckPolicy, FastStream
from faststream.rabbit import Channel, RabbitBroker, RabbitMessage, RabbitQueue
from pydantic import BaseModel

CONNECTIONS = 16
"""As many as the product may open."""
TABLES = """
    CREATE TABLE inbox (message_id text COLLATE "C" PRIMARY KEY, handled_at timestamptz NOT NULL DEFAULT now());
    CREATE TABLE events (
        stream_id text COLLATE "C", version bigint, type text NOT NULL, data json NOT NULL,
        "timestamp" timestamptz NOT NULL DEFAULT now(), PRIMARY KEY (stream_id, version)
    );
    CREATE TABLE outbox (id uuid PRIMARY KEY, body bytea NOT NULL, created_at timestamptz NOT NULL DEFAULT now())
"""
APPEND = """
    WITH appended AS (INSERT INTO events (stream_id, version, type, data) VALUES ($1, $2, 'Deposited', $3))
    INSERT INTO outbox (id, body) VALUES ($4, $5)
"""


class Deposit(BaseModel):
    account_id: str
    amount: int


async def store(pool, message_id, command):
    """The outbox row, or None for a duplicate."""
    async with pool.acquire() as db, db.transaction():
        if not await db.fetchval("INSERT INTO inbox VALUES ($1) ON CONFLICT DO NOTHING RETURNING true", message_id):
            return None
        events = await db.fetch("SELECT data FROM events WHERE stream_id = $1 ORDER BY version", command.account_id)
        balance = sum(json.loads(data)["amount"] for (data,) in events)
        event = json.dumps({"amount": command.amount, "balance": balance + command.amount})
        row = uuid.uuid4(), command.model_dump_json().encode()
        await db.execute(APPEND, command.account_id, len(events) + 1, event, *row)
        return row


async def keep_session(_connection):
    """In place of the pool's reset, which costs a round trip at each release."""


async def main(rabbitmq_url, commands, receipts, prefetch, postgres_url, schema):
    pool = await asyncpg.create_pool(
        postgres_url,
        min_size=CONNECTIONS,
        max_size=CONNECTIONS,
        reset=keep_session,
        server_settings={"search_path": schema},
    )
    await pool.execute(f"CREATE SCHEMA {schema}; {TABLES}")
    # With no logger, since the default one writes two lines for each message.
    broker = RabbitBroker(rabbitmq_url, logger=None, default_channel=Channel(on_return_raises=True))
    confirmed = []

    async def send(row_id, body):
        await broker.publish(
            body,
            receipts,
            persist=True,
            message_id=str(row_id),
            message_type="Receipt",
            content_type="application/json",
        )
        confirmed.append(row_id)

    @broker.subscriber(
        RabbitQueue(commands, declare=False),
        channel=Channel(prefetch_count=int(prefetch)),
        ack_policy=AckPolicy.NACK_ON_ERROR,
        no_reply=True,
    )
    async def deposit(command: Deposit, message: RabbitMessage) -> None:
        while True:
            try:
                row = await store(pool, message.message_id, command)
                break
            except asyncpg.UniqueViolationError:
                pass  # Another message took that version.
        if row:
            await send(*row)

    async def tend_outbox():
        """Deletes in batches, off each message's path, and sends what a crash has left."""
        while True:
            await asyncio.sleep(0.5)
            done, confirmed[:] = confirmed[:], []
            await pool.execute("DELETE FROM outbox WHERE id = ANY ($1)", done)
            for row in await pool.fetch("SELECT id, body FROM outbox WHERE created_at < now() - interval '1 minute'"):
                await send(*row)

    tending = asyncio.create_task(tend_outbox())
    await FastStream(broker, logger=None).run()
    tending.cancel()
    await pool.close()


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
