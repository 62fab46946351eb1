"""Reading any number of events while the process holds only a few pages of them, and goes on with its other work."""

import asyncio
from collections.abc import Sequence
from time import monotonic
from typing import Protocol

from bus.errors import UnknownEventException
from bus.postgres.loader import LoadRequest
from bus.postgres.transaction import Transaction
from bus.store.storage import Storage

_SLICE = 0.005
"""Seconds of work after which a reader lets other tasks run."""
_PAGES_AT_ONCE = 2
"""One can be fetched while the other is applied."""


class Pace:
    """For a loop that may have nothing to wait for: `if pace.is_due(): await pace.rest()`."""

    def __init__(self) -> None:
        self._until = monotonic() + _SLICE

    def is_due(self) -> bool:
        return monotonic() > self._until

    async def rest(self) -> None:
        await asyncio.sleep(0)
        self._until = monotonic() + _SLICE


class Reader(Protocol):
    """Of one stream or boundary. It is made with its first page, which may be empty."""

    def step(self) -> bool:
        """Use up one event or snapshot of the page in hand. False if none is left."""

    def drop_page(self) -> None: ...

    def next_request(self) -> LoadRequest | None:
        """For whatever follows the last step. None at the end."""

    def receive(self, answered: LoadRequest) -> None: ...


class Pages:
    """No reader keeps a page across a wait unless it has one of a few turns. That is what bounds the memory."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._turns = asyncio.Semaphore(_PAGES_AT_ONCE)
        # Apart, or transactions could hold every connection while they wait behind readers that need one.
        self._turns_in_transactions = asyncio.Semaphore(_PAGES_AT_ONCE)

    async def begin(self, readers: Sequence[Reader], within: Transaction | None) -> None:
        """Use up the first pages. Call it straight after the load that brought them."""
        pace, turns = Pace(), self._turns_for(within)
        if await self._use_up(readers, pace):
            return
        if turns.locked():
            for reader in readers:
                reader.drop_page()
            return
        async with turns:
            await pace.rest()
            for reader in readers:
                while not await self._use_up([reader], pace):
                    await pace.rest()

    async def finish(self, reader: Reader, within: Transaction | None) -> None:
        """A turn lasts for one page, so a short reader never waits for the whole of a long one."""
        while request := reader.next_request():
            request.alone = True
            async with self._turns_for(within):
                reader.receive(await self._storage.load(request, within))
                pace = Pace()
                while not await self._use_up([reader], pace):
                    await pace.rest()

    def _turns_for(self, within: Transaction | None) -> asyncio.Semaphore:
        return self._turns if within is None else self._turns_in_transactions

    async def _use_up(self, readers: Sequence[Reader], pace: Pace) -> bool:
        """False if the time ran out first. It waits for nothing, unless it is about to raise."""
        try:
            for reader in readers:
                while reader.step():
                    if pace.is_due():
                        return False
        except UnknownEventException as error:
            await self._storage.explain(error)
            raise
        return True
