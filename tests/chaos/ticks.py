"""The run's side of the recurring message: its table, the span in which every tick must run, and its end."""

import math

_NOW = "SELECT extract(epoch FROM now())::float8"


class Ticks:
    def __init__(self, watch, *, is_on):
        self.seconds = range(0)
        self._watch, self._is_on = watch, is_on
        self._began = 0.0

    async def prepare(self):
        """Before the workers start, since they tick at once. Gives the modules that they need."""
        role = self._watch.role
        async with self._watch.database() as db:
            await db.execute(f"SET ROLE {role}; CREATE SCHEMA {role}; CREATE TABLE {role}.ticks (due float8)")
        return ["tests.chaos.ticking"] if self._is_on else []

    async def begin(self):
        if self._is_on:
            await self._wait_until_done(0)
            self._began = await self._value(_NOW)

    async def end(self):
        """Let the series catch up, and put its next tick far off, so that the queues can stay empty."""
        if self._is_on:
            last = math.ceil(await self._value(_NOW))
            self.seconds = range(math.floor(self._began) + 1, last + 1)
            await self._wait_until_done(last)
            await self._value("UPDATE recurring SET revision = DEFAULT, done_until = '2999-01-01'")

    async def runs(self):
        return await self._value("SELECT ARRAY(SELECT due FROM ticks)")

    async def _wait_until_done(self, second):
        """If the workers stall, the check finds the ticks missing."""
        sql = f"SELECT extract(epoch FROM done_until) >= {second} FROM recurring"
        await self._watch.wait_for(lambda: self._value(sql), pause=0.25)

    async def _value(self, sql):
        async with self._watch.database() as db:
            return await db.fetchval(sql)
