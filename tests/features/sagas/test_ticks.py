"""A recurring message that starts a saga."""

import asyncio
from datetime import datetime, timedelta
from typing import Self

from msgspec import Struct

from bus import recurring, saga
from tests.support.waiting import eventually

calls = []


@recurring(timedelta(seconds=0.1), missed="all")
class Close(Struct):
    due_at: datetime


@saga(by="period")
class Closing(Struct):
    period: str

    @classmethod
    async def start(cls, tick: Close) -> Self:
        calls.append(tick.due_at)
        await asyncio.sleep(0.2)  # Longer than a period.
        calls.append(tick.due_at)
        return cls(tick.due_at.isoformat())


async def test_a_saga_may_be_a_ticks_only_handler_and_takes_them_one_at_a_time(service, db):
    async with service().worker():
        await eventually(lambda: db.fetchval("SELECT count(*) >= 4 FROM documents"))
    assert calls == sorted(calls)
