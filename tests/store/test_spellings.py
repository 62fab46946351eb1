"""An id that is not spelt as it is stored gets the same checks as one that is."""

from uuid import UUID, uuid4

import pytest
from msgspec import Struct

from bus import ConcurrencyException
from tests.support.bank import append, history


class Stamped(Struct):
    pass


class Card(Struct):
    id: UUID | None = None
    stamps: int = 0

    def apply(self, event: Stamped):
        self.stamps += 1


pytestmark = pytest.mark.parametrize("spell", [str, lambda id: str(id).upper(), lambda id: id.hex])


async def test_a_stream_that_has_been_appended_to_cannot_be_started(bus, spell):
    id = uuid4()
    async with bus.session() as session:

        async def start():
            session.events.start_stream(Card, id, Stamped())
            await session.save_changes()

        session.events.append(spell(id), Stamped())
        with pytest.raises(ConcurrencyException, match="not to exist"):
            await start()
    assert await history(bus, id) == []


async def test_a_stream_that_has_been_started_can_be_appended_to(bus, spell):
    id = uuid4()
    async with bus.session() as session:
        session.events.start_stream(Card, id, Stamped())
        session.events.append(spell(id), Stamped())
        await session.save_changes()
    assert await history(bus, id) == [Stamped(), Stamped()]


async def test_an_append_conflicts_if_the_stream_was_read_as_missing_and_has_begun_since(bus, spell):
    id = uuid4()
    async with bus.session() as session:
        assert await session.events.fetch_stream(spell(id)) == []
        await append(bus, id, Stamped())
        session.events.append(spell(id), Stamped())
        with pytest.raises(ConcurrencyException, match="not to exist"):
            await session.save_changes()
    assert await history(bus, id) == [Stamped()]
