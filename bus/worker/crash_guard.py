"""Finding the message that keeps killing its worker, without blaming those that were beside it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from bus.errors import UnavailableException
from bus.postgres.database import Database, Patience
from bus.worker.in_flight import Ticket


class Suspects:
    """Suspects run one at a time, each counted first. One that has a count runs with nothing else at all."""

    def __init__(self, database: Database) -> None:
        self.others_may_run = asyncio.Event()
        self.others_may_run.set()
        self._database = database
        self._turn = asyncio.Lock()
        self._others = 0
        self._no_others = asyncio.Event()

    def __enter__(self) -> None:
        """Around the run of any message that is not a suspect."""
        self._others += 1

    def __exit__(self, *_: object) -> None:
        self._others -= 1
        if not self._others:
            self._no_others.set()

    @asynccontextmanager
    async def watching(self, ticket: Ticket) -> AsyncIterator[None]:
        async with self._turn:
            try:
                if ticket.crashes:
                    self.others_may_run.clear()
                    while self._others:
                        self._no_others.clear()
                        await self._no_others.wait()
                await self._count(ticket, ticket.crashes + 1, Patience(None))
                try:
                    yield
                finally:
                    # It did not kill the process, even if the process is now being stopped.
                    with suppress(UnavailableException):
                        await self._count(ticket, ticket.crashes, Patience(0))
            finally:
                self.others_may_run.set()

    async def _count(self, ticket: Ticket, crashes: int, patience: Patience) -> None:
        while True:
            try:
                await self._database.fetch("count_crash", ticket.row, crashes)
                return
            except UnavailableException:
                if not await patience.pause():
                    raise
