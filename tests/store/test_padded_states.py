"""The padding in other tests' aggregates is enough for what it is there for."""

import pytest

from bus.model.unit import StreamState
from bus.store.cache import Cache, StreamRef
from tests.chaos.service import bank as chaos
from tests.promises.model import domain as model


@pytest.mark.parametrize(
    ("state", "is_large"),
    [
        (chaos.Account(), True),
        (model.Account([10]), True),
        (model.Invoice([10], None), True),
        (model.Account([30]), False),
    ],
)
def test_the_chaos_run_and_the_model_have_states_that_take_events_in_place(state, is_large):
    cache, ref = Cache(10, 10**6), StreamRef(None, "a")
    claim = cache.put(ref, StreamState("a", 5, state, weight=500)).claim
    assert bool(claim and cache.give_up(ref, claim)) is is_large
