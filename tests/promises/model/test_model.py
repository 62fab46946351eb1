"""A short run of the model. `python -m tests.promises.model --help` tells how to narrow a failure down."""

from collections import Counter

from tests.promises.model.explore import explore
from tests.promises.model.world import World


def test_the_service_stores_sends_and_answers_what_the_model_does(postgres_url, tmp_path):
    with World(postgres_url, tmp_path) as world:
        explore(world, 1, Counter(), shrink_seconds=30, sequences=60)
