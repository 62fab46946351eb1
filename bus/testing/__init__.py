"""Testing handlers: as plain functions, as given/when/then with no server, or on a real bus of the test's own."""

from bus.testing.harness import Harness
from bus.testing.outcome import Outcome
from bus.testing.scenario import Scenario
from bus.testing.stubs import StubEventStream

__all__ = ["Harness", "Outcome", "Scenario", "StubEventStream"]
