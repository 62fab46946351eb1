"""A connection that several tasks can share. asyncpg's own fails a statement that meets another."""

import asyncio

import asyncpg


def _in_turn(method):
    async def call(self, *arguments, **options):
        if self._holder is asyncio.current_task():  # asyncpg calls these itself, to look up a type.
            return await method(self, *arguments, **options)
        async with self._turn:
            self._holder = asyncio.current_task()
            try:
                return await method(self, *arguments, **options)
            finally:
                self._holder = None

    return call


class TakingTurns(asyncpg.Connection):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self._turn, self._holder = asyncio.Lock(), None

    execute = _in_turn(asyncpg.Connection.execute)
    executemany = _in_turn(asyncpg.Connection.executemany)
    fetch = _in_turn(asyncpg.Connection.fetch)
    fetchrow = _in_turn(asyncpg.Connection.fetchrow)
    fetchval = _in_turn(asyncpg.Connection.fetchval)
