"""The cache weighs what a state holds, however it came to hold it."""

from collections import OrderedDict, deque
from dataclasses import dataclass

import pydantic
import pytest
from msgspec import Struct

from bus import Lifecycle, snapshot
from bus.model.unit import StreamState
from bus.store import cache as cache_module
from bus.store.cache import Cache, StreamRef
from bus.store.weighing import weigh
from tests.support.bank import append, latest, start

MEMORY = 1_000_000
TEXT = "x" * 100_000


class Wrote(Struct):
    text: str
    times: int = 1


class Book(Struct):
    lines: list[str] = []

    def apply(self, event: Wrote):
        self.lines.append(event.text * event.times)


@snapshot(Lifecycle.INLINE)
class Bound(Book):
    pass


class Length(Struct):
    letters: int = 0

    def apply(self, event: Wrote):
        self.letters += len(event.text)


class Untracked(Struct, gc=False):
    held: object


@dataclass
class Plain:
    held: object


@dataclass(slots=True)
class Slotted:
    held: object


class Model(pydantic.BaseModel):
    held: object


def cached(bus, aggregate, ids):
    store = bus._store
    return [id for id in ids if store.aggregates.cache.get(store.ref(store.catalog.aggregate(aggregate), id)).version]


@pytest.mark.parametrize("aggregate", [Book, Bound])
@pytest.mark.parametrize(
    "events", [[Wrote("x" * 1000)] * 200, [Wrote("x", 200_000)]], ids=["many small events", "one tiny event"]
)
async def test_only_as_many_large_states_stay_as_fit(service, aggregate, events):
    ids = list("abcdefgh")
    async with service(limits={"memory": MEMORY}).client() as bus:
        for id in ids:
            await start(bus, aggregate, id, *events)
        assert cached(bus, aggregate, ids) == ids[-4:]
        bus._store.aggregates.cache.clear()
        for id in ids:
            await latest(bus, id, aggregate)
        assert cached(bus, aggregate, ids) == ids[-4:]


async def test_a_small_state_of_a_long_stream_stays_and_an_oversized_one_pushes_nothing_out(service):
    async with service(limits={"memory": MEMORY}).client() as bus:
        await start(bus, Length, "long", Wrote(TEXT))
        await append(bus, "long", *[Wrote(TEXT)] * 20)
        assert await latest(bus, "long", Length) == Length(21 * len(TEXT))
        await start(bus, Book, "huge", Wrote("x", 2 * MEMORY))
        assert (cached(bus, Length, ["long"]), cached(bus, Book, ["huge"])) == (["long"], [])


@pytest.mark.parametrize(
    "state",
    [
        Untracked(TEXT),
        Plain([Slotted(TEXT)]),
        Model(held={"key": TEXT}),
        {TEXT: 1},
        OrderedDict({TEXT: 1}),
        deque([{TEXT}]),
        [TEXT] * 50,
        bytearray(len(TEXT)),
        Plain([TEXT, pytest, Plain, cached]),
    ],
    ids=lambda state: type(state).__name__,
)
def test_a_value_counts_once_wherever_it_is_held(state):
    loop = [state]
    loop.append(loop)
    assert len(TEXT) < weigh(loop, MEMORY)[0] < len(TEXT) + 3000


def test_a_state_that_grows_step_by_step_is_seldom_weighed_whole_yet_leaves_at_the_limit(monkeypatch):
    whole = []

    def counting(state, most_bytes, *most_objects):
        whole.append(not most_objects)
        return weigh(state, most_bytes, *most_objects)

    monkeypatch.setattr(cache_module, "weigh", counting)
    cache, ref, lines = Cache(10, MEMORY), StreamRef(None, "a"), []
    while not lines or cache.get(ref).version:
        lines.append(f"{len(lines):1000}")
        cache.put(ref, StreamState("a", len(lines), Book(list(lines)), weight=1000 * len(lines)))
    assert 900 < len(lines) < 1000
    assert sum(whole) < len(lines) / 15
