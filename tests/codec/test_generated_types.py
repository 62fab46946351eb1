"""For any event type: a value comes back equal and of the same types or is refused, and all its tags are stored."""

import dataclasses
import sys
from collections import Counter
from types import ModuleType
from uuid import uuid4

import attrs
import pydantic
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from msgspec import Struct, structs

from bus import InvalidMessageException
from bus.model.catalog import Catalog
from bus.model.events import StoredEvent
from bus.model.fingerprint import fingerprint
from bus.model.tags import tag_text
from tests.codec.generated_types import HEADER, cases
from tests.support.bank import append, history

SEEDED = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))


def spelt_out(value):
    """Every class and every scalar in a value, in a form that `==` compares exactly."""
    if isinstance(value, Struct):
        inside = structs.asdict(value)
    elif dataclasses.is_dataclass(value) or isinstance(value, pydantic.BaseModel):
        inside = vars(value)
    elif attrs.has(type(value)):
        inside = attrs.asdict(value, recurse=False)
    elif isinstance(value, dict | list | tuple | frozenset):
        items = value.items() if isinstance(value, dict) else sorted(value) if type(value) is frozenset else value
        return type(value), [spelt_out(item) for item in items]
    else:
        return type(value), value, str(value)
    return type(value), {name: spelt_out(member) for name, member in inside.items()}


def test_a_value_comes_back_with_its_tags_or_is_refused_by_name(monkeypatch):
    outcomes = Counter()

    @settings(SEEDED, max_examples=500)
    @given(cases())
    def check(case):
        module = ModuleType(f"generated_{uuid4().hex}")
        monkeypatch.setitem(sys.modules, module.__name__, module)
        exec(HEADER + case.source, vars(module))
        event, catalog, warnings = eval(case.value, vars(module)), Catalog(), []
        catalog.add_event(type(event))
        if case.faulty:
            with pytest.raises(InvalidMessageException, match="|".join(case.faulty)):
                catalog.write(event, warnings.append)
            outcomes["refused"] += 1
            return
        name, data, _ = catalog.write(event, warnings.append)
        read = catalog.read(StoredEvent("s", 1, name, data.decode(), None, None, None)).data
        assert spelt_out(read) == spelt_out(event)
        assert {tag_text(f.tag.name, v) for f in catalog.events[type(event)] for v in f.values(read)} == case.tags
        assert warnings == catalog.drift(name, data.decode()) == []
        assert fingerprint([type(event)]) == fingerprint([type(event)])
        outcomes["tagged" if case.tags else "plain"] += 1

    check()
    assert min(outcomes["refused"], outcomes["tagged"]) >= 40, outcomes


async def test_postgresql_holds_each_value_and_exactly_its_tags(service, db):
    drawn = []

    @settings(SEEDED, max_examples=60, phases=[Phase.generate])
    @given(cases("PREFIX", faults=False))
    def collect(case):
        own = {part: getattr(case, part).replace("PREFIX", str(len(drawn))) for part in ("name", "source", "value")}
        drawn.append(dataclasses.replace(case, **own))

    collect()
    made = service(source=HEADER + "".join(case.source for case in drawn))
    async with made.client() as bus:
        scope = vars(sys.modules[made.sections["service"]["handlers"][0]])
        events = [eval(case.value, scope) for case in drawn]
        await append(bus, "a", *events)
        assert spelt_out(await history(bus)) == spelt_out(events)
    stored = {tuple(row) for row in await db.fetch("SELECT version, tag FROM event_tags")}
    assert stored == {(version, tag) for version, case in enumerate(drawn, 1) for tag in case.tags}
    assert len(stored) > 60
