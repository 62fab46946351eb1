"""Waiting until a projection has taken the events that are stored so far."""

import asyncio
from contextlib import suppress

from bus.codec.annotations import name_of
from bus.errors import ConfigurationException
from bus.features.projections import queries
from bus.features.projections.declare import Projection
from bus.handling.feature import Process
from bus.loops import Backoff
from bus.postgres.loader import incomplete_index
from bus.postgres.outages import Outage
from bus.postgres.tables.indexes import incomplete_among

_LAST_LOOK = 1.0
"""How long a look that is under way may outlast the timeout."""


async def caught_up(process: Process, cls: type, seconds: float) -> None:
    if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not seconds >= 0:
        raise ValueError(f"caught_up() got timeout={seconds!r}. Give seconds or a timedelta, and not below zero.")
    projection = next((each for each in process.application.each(Projection) if each.cls is cls), None)
    if projection is None:
        raise ConfigurationException(
            f"caught_up() got {name_of(cls) if isinstance(cls, type) else repr(cls)}, which follows no events here. "
            "Give it a class with @projection, @subscription or @snapshot(Lifecycle.ASYNC), from service.handlers."
        )
    database = process.database
    if projection.checkpoint is None:
        if incomplete := await incomplete_among(database, projection.indexes(process.store.catalog)):
            raise incomplete_index(incomplete[0])
        return
    head, why = None, "PostgreSQL has not answered."
    backoff = Backoff(seconds, first=0.01, longest=0.1)
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds + _LAST_LOOK):
            while True:
                try:
                    # An event has no position until somebody gives it one, so the log's end alone could be too early.
                    head = await queries.position_all(database) if head is None else head
                    found = await queries.checkpoints(database, [projection.checkpoint], process.id)
                except Outage as outage:
                    why = str(outage)
                else:
                    if (position := found[0].position if found else 0) >= head:
                        return
                    why = f"It is {head - position:,} behind. Is a worker running?"
                    if found and found[0].error:
                        why = f"It is paused. {found[0].error}"
                if not await backoff.wait():
                    break
    raise TimeoutError(f"The {projection.title} has not caught up within {seconds:g} s. {why}")
