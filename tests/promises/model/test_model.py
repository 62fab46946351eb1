"""A short run of the model. `python -m tests.promises.model --seed 1` shrinks a failure to its fewest steps."""

from collections import Counter

from tests.promises.model.machine import explore
from tests.promises.model.world import World


def test_the_service_stores_sends_and_answers_what_the_model_does(postgres_url, tmp_path):
    with World(postgres_url, tmp_path) as world:
        explore(world, 1, Counter(), shrink=False)
