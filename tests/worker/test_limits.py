"""Each limit: at it a message passes; past it a queued one is a dead letter and a caller is told the fix."""

import re

import msgspec
import pytest

from bus import InvalidMessageException
from bus.postgres import committer
from tests.support.tallies import Add, AddSlowly, Flood


def nested(depth):
    """An `extra` that makes its message `depth` deep."""
    return [] if depth == 2 else [nested(depth - 1)]


def sized(size):
    return Add("t", 1, text="x" * (size - len(msgspec.json.encode(Add("t", 1)))))


CASES = {
    "body_size": (1000, sized(1000), sized(1001)),
    "nesting": (10, Add("t", 1, extra=nested(10)), Add("t", 1, extra=nested(11))),
    "id_length": (20, Add("é" * 10, 1), Add("é" * 10 + "x", 1)),
    "events_per_commit": (5, Flood("t", 5), Flood("t", 6)),
    "messages_per_commit": (5, Flood("t", 5, extra=1), Flood("t", 6, extra=1)),
}


async def refuses(rig, command, error, reason):
    async with rig.service.worker() as bus:
        with pytest.raises(error, match=reason):
            await bus.invoke(command)
        rig.amqp.publish(rig.commands, type(command).__name__, raw := msgspec.json.encode(command))
        await rig.completed([], dead=1)
    [(text, kept)] = await rig.fetch("SELECT error, body FROM dead_letters")
    assert re.search(reason, text) and kept == raw


@pytest.mark.parametrize("limit", CASES)
async def test_a_limit_is_exact(rig, limit):
    value, within, past = CASES[limit]
    rig = rig(limits={limit: value})
    await refuses(rig, past, InvalidMessageException, f"raise (limits.|`){limit}")
    async with rig.service.client() as bus:
        await bus.invoke(within)
    assert await rig.count("inbox WHERE record IS NOT NULL") == 1


async def test_handler_time(rig):
    rig = rig(limits={"handler_time": 0.1})
    await refuses(rig, AddSlowly("t", 1, rig.gate().path), TimeoutError, "limits.handler_time")


async def test_the_bytes_of_one_commit(rig, monkeypatch):
    monkeypatch.setattr(committer, "_UNIT_BYTES", 100_000)
    await refuses(rig(), Flood("t", 11, text="x", extra=10_000), InvalidMessageException, "Split the work")


async def test_the_default_limits_admit_what_they_state(rig):
    rig = rig()
    async with rig.service.worker():
        for command in (sized(8 * 1024 * 1024), Add("i" * 1000, 1, extra=nested(100)), Flood("many", 10_000)):
            rig.amqp.publish(rig.commands, type(command).__name__, msgspec.json.encode(command))
        await rig.has(10_002, "events")
