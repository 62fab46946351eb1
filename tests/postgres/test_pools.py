"""The pool for handlers, when the server refuses a connection."""

import asyncpg

from bus.postgres.outages import Refused
from bus.postgres.pools import HandlerPool


async def test_a_refusal_that_ends_at_once_does_not_overfill_the_pool(postgres_url):
    opened, refusals = [], []

    async def connect():
        if refusals:
            await pool.give_back(working)  # A handler ends meanwhile.
            raise refusals.pop()
        opened.append(await asyncpg.connect(postgres_url))
        return opened[-1]

    pool = HandlerPool(3, connect, lambda: None, 60)
    await pool.open()
    try:
        working = await pool.take(0)
        refusals.append(Refused("Too many connections", reason="full"))

        taken = await pool.take(0)
        answer = await taken.fetchval("SELECT pg_backend_pid()")
        await pool.give_back(taken)
        assert (answer, len(opened), refusals) == (opened[0].get_server_pid(), 1, [])
    finally:
        await pool.close()
