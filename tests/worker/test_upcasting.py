"""Messages that waited through a deployment are read by its upcasters."""

import sys
from datetime import timedelta

import pytest

from tests.support.waiting import eventually

OLD = """
from msgspec import Struct

class Charge(Struct):
    dollars: int

def handle(command: Charge):
    raise ValueError
"""
NEW = """
from typing import Any
from msgspec import Struct
from bus import upcaster

calls = []

class {name}(Struct):
    cents: int = 0

@upcaster("Charge")
def from_dollars(old: dict[str, Any]) -> {name}:
    return {name}(old["dollars"] * 100)

def handle(command: {name}):
    calls.append(command.cents)
"""


@pytest.mark.parametrize("name", ["ChargeCents", "Charge"])
async def test_scheduled_queued_and_dead_messages_are_upcast(service, db, name):
    named = '\nfrom bus import handler\nhandle = handler(name="charge")(handle)'
    old, new = service(source=OLD + named), service(source=NEW.format(name=name) + named)
    async with old.worker() as bus:
        charge = bus._application.class_named("Charge")
        await bus.send(charge(1))
        await eventually(lambda: db.fetchval("SELECT count(*) FROM dead_letters"))
    async with old.client() as bus:
        await bus.send(charge(2))
        await bus.schedule(charge(3), delay=timedelta(0))
    assert await new.spawn("dead-letters", "replay", "--all").exited() == 0
    async with new.worker() as bus:
        code = sys.modules[new.sections["service"]["handlers"][0]]
        await bus.send(getattr(code, name)(4))
        await eventually(lambda: len(code.calls) == 4)
    assert sorted(code.calls) == [4, 100, 200, 300]
