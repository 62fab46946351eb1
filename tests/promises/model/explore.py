"""Runs the machine under Hypothesis, and reports the shortest sequence that failed."""

import time

import hypothesis
from hypothesis.stateful import run_state_machine_as_test

from tests.promises.model.machine import Machine
from tests.promises.model.strategies import GROUPS

_SETTINGS = hypothesis.settings(
    stateful_step_count=25,
    database=None,
    deadline=None,
    derandomize=False,
    report_multiple_bugs=False,
    suppress_health_check=list(hypothesis.HealthCheck),
    phases=[hypothesis.Phase.generate, hypothesis.Phase.shrink],
)


class _ShrunkEnough(BaseException):
    """Not an Exception, which Hypothesis would take for one more failure."""


def explore(world, seed, counts, groups=frozenset(GROUPS), *, shrink_seconds, sequences=80):
    """Hypothesis's own report is not used: it has no steps for a race that does not fail again, and no time limit."""
    failures = []

    def failed(error, rules):
        steps = [f"  {name}({', '.join(f'{k}={v!r}' for k, v in arguments.items())})" for name, arguments in rules]
        failures.append((time.monotonic(), "\n".join(steps), error))

    def machine():
        if failures and time.monotonic() - failures[0][0] >= shrink_seconds:
            raise _ShrunkEnough
        return Machine(world, groups, counts, failed)

    try:
        settings = hypothesis.settings(_SETTINGS, max_examples=sequences)
        run_state_machine_as_test(hypothesis.seed(seed)(machine), settings=settings)
    except (Exception, _ShrunkEnough):
        if not failures:
            raise
    if failures:
        _, steps, error = min(failures, key=lambda failure: len(failure[1]))
        error.__notes__ = [f"With seed {seed}, at the last of these rules:", steps]
        raise error
