"""Waiting for a projection."""

import asyncio
from datetime import timedelta

import asyncpg
import pytest

from bus import ConfigurationException
from bus.features.projections import waiting
from bus.sync import SyncBus
from tests.support.ledger import amounts, append, caught_up, ledger, recorder, working


@pytest.fixture(autouse=True)
def _time_for_one_look(monkeypatch):
    """With the shortest timeouts, the outcome rests on one look at PostgreSQL, however slow that is."""
    monkeypatch.setattr(waiting, "_LAST_LOOK", 60.0)


async def test_it_waits_for_events_that_have_no_position_yet_but_not_for_gaps(service, db, postgres_url):
    made = ledger(service, recorder("ASYNC"), recorder("INLINE", "Now"))
    code, held = made.code, await asyncpg.connect(postgres_url)
    try:
        async with made.client() as bus:
            await bus.caught_up(code.Seen, timeout=0)
            await held.execute("BEGIN")
            await append(bus, "undone", code.Added(1), connection=held)
            await held.execute("ROLLBACK; BEGIN")
            await append(bus, "open", code.Added(2), connection=held)
            await append(bus, "s", code.Added(3), code.Noted())
            await bus.caught_up(code.Now, timeout=0)
            with pytest.raises(TimeoutError, match="2 behind. Is a worker running"):
                await bus.caught_up(code.Seen, timeout=timedelta(milliseconds=50))
            async with working(made):
                await bus.caught_up(code.Seen, timeout=30)
                assert await amounts(db) == [3]
                await held.execute("COMMIT")
                with SyncBus.from_config(made.config) as blocking:
                    await asyncio.to_thread(blocking.caught_up, code.Seen, timeout=30)
                assert await amounts(db) == [3, 2]
    finally:
        await held.close()


async def test_it_says_why_it_cannot_be_satisfied(service):
    made = ledger(service, recorder("ASYNC"))
    made.code.refused.add(1)
    async with working(made) as worker:
        await append(worker.bus, "s", made.code.Added(1))
        with pytest.raises(TimeoutError, match="no 1"):
            await caught_up(worker)
        with pytest.raises(TimeoutError, match="paused. At Added, version 1"):
            await worker.bus.caught_up(made.code.Seen, timeout=0.05)
        for wrong in (made.code.Counter, "Seen"):
            with pytest.raises(ConfigurationException, match="follows no events"):
                await worker.bus.caught_up(wrong)
        for timeout in (-1, None, float("nan")):
            with pytest.raises(ValueError, match="timeout="):
                await worker.bus.caught_up(made.code.Seen, timeout=timeout)
    newer = ledger(service, recorder("INLINE", "Now"))
    async with newer.client() as bus:
        with pytest.raises(ConfigurationException, match="bus rebuild"):
            await bus.caught_up(newer.code.Now)
