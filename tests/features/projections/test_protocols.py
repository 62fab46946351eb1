"""Events are matched by class, so a Protocol takes only those that inherit from it."""

import pytest

from bus import ConfigurationException
from tests.planning.programs import module_of, program
from tests.support.bank import append

HAS_AMOUNT = """
from dataclasses import dataclass
class HasAmount(Protocol):
    amount: int
def handle(command: Do): ...
"""
PROJECTION = """
seen = []
@projection(Lifecycle.INLINE)
class Amounts:
    def apply(self, event: HasAmount): seen.append(event.amount)
"""
INHERITED = """
@dataclass
class Paid(HasAmount):
    amount: int
class Till(Struct):
    total: int = 0
    def apply(self, event: HasAmount): self.total += event.amount
    def apply_opened(self, event: Opened): ...
"""


@pytest.mark.parametrize(
    ("source", "error"),
    [
        (PROJECTION, "takes the Protocol HasAmount.*union of the event classes"),
        ("def configure(options: Options): options.forward_events(HasAmount)", "forward_events cannot match"),
    ],
)
def test_a_protocol_that_matches_no_event_is_refused_at_start_up(service, source, error):
    with pytest.raises(ConfigurationException, match=error):
        program(service, HAS_AMOUNT + source).client()


async def test_an_event_that_inherits_from_the_protocol_is_applied(service):
    made = program(service, HAS_AMOUNT + PROJECTION + INHERITED)
    async with made.client() as bus:
        module = module_of(made)
        await append(bus, "s", module.Paid(3))
        async with bus.session() as session:
            assert (await session.events.fetch_latest(module.Till, "s")).total == 3
    assert module.seen == [3]
