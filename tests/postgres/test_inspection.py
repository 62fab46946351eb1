"""What the command line, the console and the metrics read from the database."""

from datetime import timedelta

import pytest
from msgspec import Struct

from bus import Outgoing, OutgoingMessages, StartStream
from bus.postgres.tables.dead_letters import (
    LetterFilter,
    count_letters,
    discard_letters,
    list_letters,
    read_letter,
    replay_letters,
)
from bus.postgres.tables.status import status, stream_page
from bus.postgres.tables.trace import trace
from tests.support.waiting import eventually

broken = set()
handled = []


class Noted(Struct):
    text: str


class Notes(Struct):
    def apply(self, event: Noted) -> None:
        pass


class Fan(Struct):
    name: str
    width: int = 0


class Fragile(Struct):
    name: str


class Echo(Struct):
    pass


def handle_fan(command: Fan) -> tuple[StartStream, OutgoingMessages]:
    later = Outgoing(Fragile("later"), delay=timedelta(hours=1))
    messages = OutgoingMessages([*(Fragile(f"{command.name}-{n}") for n in range(command.width)), later])
    return StartStream(Notes, command.name, Noted("a"), Noted("b\0"), Noted("c")), messages


def handle_fragile(command: Fragile) -> None:
    if command.name in broken:
        raise ValueError(f"100% of {command.name} broke")
    handled.append(command.name)


def handle_echo(command: Echo) -> Outgoing:
    return Outgoing(Echo(), message_id="echo")


@pytest.fixture(autouse=True)
def reset():
    broken.clear()
    handled.clear()


async def dead(database, count):
    async def enough():
        return (await status(database)).dead_letters == count

    await eventually(enough)


async def test_status_counts_what_waits(service, db):
    async with service(route=[{"message": "Echo", "exchange": "news"}]).client() as bus:
        await db.execute("SELECT position_events(1)")
        await bus.invoke(Fan("f", 3))
        await bus.send(Echo())
        await bus.send(Echo())
        await db.execute("UPDATE outbox SET error = 'refused ' || id")
        await db.execute("INSERT INTO event_log SELECT n, 's', n FROM generate_series(1, 10) n")
        await db.execute("INSERT INTO checkpoints (name, position, error) VALUES ('totals', 4, 'stuck')")
        await db.execute("INSERT INTO indexes VALUES ('tags of X', '{}', false), ('tags of Y', '{}', true)")

        found = await status(bus._node.database)

    assert [(q.name, q.depth, q.held) for q in found.queues] == [("test (local)", 3, 0)]
    assert [(o.destination, o.depth, o.error) for o in found.outbox] == [("exchange:news|", 2, "refused 2")]
    assert [(c.name, c.lag, c.error) for c in found.checkpoints] == [("totals", 6 + 3, "stuck")]
    assert (found.scheduled, found.incomplete_indexes, found.workers) == (1, ["tags of X"], [])
    assert 3500 < found.next_due <= 3600


async def test_a_stream_is_read_in_pages(bus):
    await bus.invoke(Fan("f"))
    database = bus._node.database

    first = await stream_page(database, "f", limit=2)
    rest = await stream_page(database, "f", after=2, limit=10**30)

    assert [e.data for e in first.events + rest.events] == ['{"text":"a"}', '{"text":"b\\u0000"}', '{"text":"c"}']
    assert (first.aggregate, first.version, first.more, rest.more) == ("Notes", 3, True, False)
    assert [await stream_page(database, id) for id in ("g", "f\0", "\udc80")] == [None] * 3


async def test_dead_letters_are_filtered_replayed_and_discarded(service, monkeypatch):
    monkeypatch.setattr("bus.postgres.tables.dead_letters._BATCH", 2)
    broken.update("abcde")
    async with service().worker() as bus:
        database = bus._node.database
        for count, name in enumerate("abcde", 1):
            await bus.send(Fragile(name), message_id=name)
            await dead(database, count)

        async def names(before=None, limit=100, **conditions):
            letters = await list_letters(database, LetterFilter(**conditions), before=before, limit=limit)
            return "".join(letter.message_id for letter in letters)

        e, d, *_ = await list_letters(database, LetterFilter())
        assert (await names(limit=2), await names(before=d.id)) == ("ed", "cba")
        assert (await names(error="OF B"), await names(error="0%_of"), await names(message_id="c")) == ("b", "", "c")
        assert (await names(since=d.failed_at), await names(until=d.failed_at)) == ("ed", "cba")
        assert (await names(up_to=d.id), await names(up_to=10**30, before=-5)) == ("dcba", "")
        assert (await names(ids=()), await names(ids=(e.id, 10**30)), await names(handler="\0")) == ("", "e", "")
        assert [(g.error_type, g.count) for g in await count_letters(database, LetterFilter())] == [("ValueError", 5)]
        whole = await read_letter(database, e.id)
        assert (whole.envelope.body, whole.attempts, "in handle_fragile" in whole.traceback) == (
            b'{"name":"e"}',
            1,
            True,
        )

        # Each fails again, and is not replayed a second time.
        assert await replay_letters(database, LetterFilter()) == 5
        await dead(database, 5)
        broken.clear()
        assert await discard_letters(database, LetterFilter(message_id="c")) == 1
        assert await replay_letters(database, LetterFilter(message_type="Fragile")) == 4
        await eventually(lambda: sorted(handled) == ["a", "b", "d", "e"])
        assert await read_letter(database, e.id) is None


async def test_a_trace_shows_what_a_message_caused_and_is_bounded(service):
    broken.add("f-1")
    async with service().worker() as bus:
        database = bus._node.database
        await bus.send(Fan("f", 2), message_id="root")
        await bus.send(Echo(), message_id="echo")

        async def settled():
            return not (await status(database)).queues

        await eventually(settled)
        root = await trace(database, "root")

        [fate] = root.fates
        assert [(s.stream_id, s.first_version, s.last_version) for s in fate.streams] == [("f", 1, 3)]
        assert [[f.outcome for f in m.fates] for m in root.caused] == [["handled"], ["dead-lettered"], ["scheduled"]]
        for child in root.caused:
            alone = await trace(database, child.message_id)
            assert (alone.cause, alone.message_type) == ("root", "Fragile")
        short = await trace(database, "root", limit=2)
        assert (len(short.caused), short.omitted) == (1, 2)
        assert (await trace(database, "echo")).caused == []
        assert await trace(database, "unknown") is None
