"""What goes wrong during a run. Each fault repairs only what it broke; the workers must do the rest."""

import itertools

from tests.chaos.faults.postgres import PostgresFaults
from tests.chaos.faults.rabbitmq import RabbitFaults
from tests.chaos.faults.workers import WorkerFaults

_FAMILIES = (WorkerFaults, PostgresFaults, RabbitFaults)
KINDS = tuple(kind for family in _FAMILIES for kind in family.KINDS)
_SLOW = ("restart_rabbitmq", "kill_rabbitmq")
"""Only in every third deck, since nothing happens while a whole cluster boots."""


def deal(chance, count, kinds=KINDS):
    """From shuffled decks, so that every kind has its turn however few are dealt."""
    dealt, decks = [], itertools.cycle([kinds, *[[kind for kind in kinds if kind not in _SLOW]] * 2])
    while len(dealt) < count:
        deck = next(decks)
        dealt += chance.sample(deck, len(deck))
    return dealt[:count]


class Faults:
    def __init__(self, chance, topology, workers, watch):
        self._families = [family(chance, topology, workers, watch) for family in _FAMILIES]

    @property
    def figures(self):
        return {name: value for family in self._families for name, value in family.figures().items()}

    async def prepare(self, kind):
        """Wait until this kind may strike, and give the function that does."""
        [family] = [family for family in self._families if kind in family.KINDS]
        await family.prepare(kind)
        return getattr(family, kind)

    async def finish(self):
        for family in self._families:
            await family.finish()
