"""Telling an outage from a bad message, with no worker and no clock."""

import pytest

from bus.features.pauses.probing import Probing
from bus.features.pauses.set_aside import Waiting


def dead_letters(waiting, fails, *, has_later_success):
    probing, dead, waiting = Probing(), [], list(waiting)
    for _ in range(100):
        if not waiting:
            break
        if (trial := probing.choose(waiting, has_later_success=has_later_success, skips=False)) is None:
            continue
        at = [each.place for each in waiting].index(trial.place)
        assert not any(set(each.lanes) & set(waiting[at].lanes) for each in waiting[:at]), "It overtook its stream"
        trial.outcome = "failed" if fails(trial.place) else "handled"
        if trial.outcome == "failed" and not trial.is_last_try:
            waiting[at] = waiting[at]._replace(is_tried=True)
        else:
            dead += [waiting.pop(at).place] * (trial.outcome == "failed")
        if probing.note(trial):
            break
    return dead


def line(size, streams):
    return [Waiting(n, [n % streams], is_tried=n == 0) for n in range(size)]


@pytest.mark.parametrize(("size", "streams"), [(1, 1), (4, 1), (4, 4), (40, 7)])
def test_an_outage_blames_no_message(size, streams):
    assert dead_letters(line(size, streams), lambda _: True, has_later_success=False) == []


@pytest.mark.parametrize(("size", "streams"), [(2, 2), (40, 7)])
def test_a_message_that_fails_while_others_succeed_is_blamed(size, streams):
    assert dead_letters(line(size, streams), lambda place: place == 0, has_later_success=False) == [0]


def test_a_success_as_the_outage_began_does_not_count_against_messages_that_had_not_been_tried():
    assert dead_letters(line(4, 1), lambda _: True, has_later_success=True) == [0]
    assert dead_letters(line(4, 4), lambda _: True, has_later_success=True) == []
