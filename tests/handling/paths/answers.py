"""An answer from the table, as each kind of caller is told it."""

from bus.http import CreationResponse
from tests.handling.paths.case import NEEDS_HARNESS, STOPPED, Problem, Raises, plain, typed


def in_full(answer):
    match answer:
        case Problem():
            return ["problem", answer.status, answer.detail]
        case Raises():
            return ["error", answer.error.__name__]
    return answer if answer in (STOPPED, NEEDS_HARNESS) else typed(answer)


def to_a_caller(answer):
    """`invoke` and a reply give None for a stop."""
    return in_full(None if answer == STOPPED else answer)


def over_http(answer):
    match answer:
        case Problem():
            return [answer.status, answer.detail]
        case Raises():
            return [answer.status]
        case CreationResponse():
            return [201]
    return [204] if answer in (None, STOPPED) else [200, plain(answer)]


def on_record(answer):
    """Nobody waits for a queued message, but the inbox or a dead letter says how it ended."""
    match answer:
        case Problem():
            return ["rejected", answer.detail]
        case Raises():
            return in_full(answer)
    return ["stopped" if answer == STOPPED else "handled", None]


def to_the_harness(answer):
    """`Harness.send` raises a failure and lists a rejection."""
    return on_record(None if answer == STOPPED else answer)
