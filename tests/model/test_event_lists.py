"""The lists that a handler fills or reads never lose or misread an event."""

import copy
import operator
from dataclasses import dataclass

import msgspec
import pydantic
import pytest

from bus import Events, OutgoingMessages
from bus.codec.round_trip import round_trip
from bus.model.streams import EventStream
from tests.support.bank import Credited


class Model(pydantic.BaseModel):
    amount: int


@dataclass
class Batch:
    items: list[Credited]

    def __iter__(self):
        return iter(self.items)


@pytest.mark.parametrize("cls", [Events, OutgoingMessages])
@pytest.mark.parametrize("record", [Model(amount=1), Credited(1)])
def test_one_record_is_taken_wherever_several_are(cls, record):
    found = cls(record)
    found.extend(record)
    found += record
    found += Batch([record])
    assert found == cls(record for _ in range(4)) == [record] * 4


@pytest.mark.parametrize(
    "change",
    [
        lambda events: events.append(Credited(2)),
        lambda events: events.extend([Credited(2)]),
        lambda events: events.insert(0, Credited(2)),
        lambda events: operator.iadd(events, [Credited(2)]),
        lambda events: operator.setitem(events, 0, Credited(2)),
        lambda events: events.clear(),
    ],
)
def test_a_streams_events_refuse_a_change(change):
    with pytest.raises(TypeError, match=r"stream.append\(event\)"):
        change(EventStream("s", 0, None, [].append).events)


def test_a_streams_events_read_as_a_list():
    stream = EventStream("s", 0, None, [].append)
    stream.append(Credited(1))
    assert stream.events == copy.deepcopy(stream.events) == [stream.events[0]] == [Credited(1)]
    assert msgspec.json.encode(stream.events) == msgspec.json.encode([Credited(1)])
    assert round_trip(Batch(stream.events), pytest.fail)[1] == Batch([Credited(1)])
