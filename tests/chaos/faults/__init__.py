"""What goes wrong during a run. Each fault repairs only what it broke; the workers must do the rest."""

from tests.chaos.faults.postgres import PostgresFaults
from tests.chaos.faults.rabbitmq import RabbitFaults
from tests.chaos.faults.workers import WorkerFaults

_FAMILIES = (WorkerFaults, PostgresFaults, RabbitFaults)
KINDS = tuple(kind for family in _FAMILIES for kind in family.KINDS)


def deal(chance, count, kinds=KINDS):
    """From shuffled decks, so that every kind has its turn however few are dealt."""
    dealt = []
    while len(dealt) < count:
        dealt += chance.sample(kinds, len(kinds))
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
