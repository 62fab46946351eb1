"""What the tests wait for, and look at."""

from tests.features.sagas.shop import Deal
from tests.support.waiting import eventually


async def state(bus, id, cls=Deal):
    async with bus.session() as session:
        return await session.documents.load(cls, id)


async def notes_reach(bus, id, notes):
    async def check():
        assert (deal := await state(bus, id)) and deal.notes == notes
        return True

    await eventually(check)


async def drained(db):
    """In one look, since a message moves between these tables."""
    waiting = "SELECT FROM queued UNION ALL SELECT FROM set_aside UNION ALL SELECT FROM scheduled WHERE due_at < now()"
    await eventually(lambda: db.fetchval(f"SELECT NOT EXISTS ({waiting})"), 60)


async def dead_letters(db):
    return [tuple(row) for row in await db.fetch("SELECT error_type, error FROM dead_letters ORDER BY id")]
