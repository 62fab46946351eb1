"""Messages that are broken, odd or doomed, among good ones."""

import json
import pickle
from collections import Counter

from tests.support.rig import adds
from tests.support.tallies import Add
from tests.support.waiting import eventually


def body(n, tally_id="t", **fields):
    return {"tally_id": tally_id, "n": n, **fields}


async def test_undecodable_messages_become_dead_letters_with_their_bytes(rig):
    rig = rig()
    await rig.service.start()
    bad = {
        "not UTF-8": ("Add", b'{"tally_id": "caf\xe9", "n": 1}'),
        "broken": ("Add", b'{"tally_id": "t", "n": '),
        "unknown": ("Subtract", b'{"n": 1}'),
        "deep": ("Add", b'{"tally_id": "t", "n": 1, "extra": ' + b"[" * 5000 + b"]" * 5000 + b"}"),
    }
    for message_id, (kind, raw) in bad.items():
        rig.amqp.publish(rig.commands, kind, raw, message_id=message_id)
    rig.amqp.publish(rig.commands, "Add", body(7))

    await rig.completed([Add("t", 7)], dead=4)
    letters = await rig.fetch("SELECT message_id, message_type, body FROM dead_letters")
    assert {message_id: (kind, raw) for message_id, kind, raw in letters} == bad


async def test_nul_and_huge_texts_reach_an_end_and_their_group_commits(rig):
    rig = rig()
    rig.amqp.declare(rig.commands)
    nul = {"message_id": "a\0b", "correlation_id": "\0", "reply_to": "x\0", "headers": {"k\0": "v\0"}}
    messages = [
        ("Add", body(100, text="\0"), {}),
        ("Add", body(101), nul),
        ("Fail", body(1, text="in\0side"), nul | {"message_id": "failing\0"}),
        ("Fail", body(1_000_000, text="x"), {"message_id": "huge error"}),
        ("Add", body(102, "s" * 5000), {"message_id": "long id"}),
        ("Add", body(103, "s\0"), {"message_id": "NUL id"}),
        ("A\0dd", body(104), {"message_id": "NUL type"}),
    ]
    good = adds(len(messages))
    for (kind, content, properties), command in zip(messages, good, strict=True):
        rig.amqp.publish(rig.commands, kind, content, **properties)
        rig.amqp.publish(rig.commands, "Add", body(command.n, command.tally_id))

    worker = await rig.service.start()

    await rig.completed([*good, Add("t", 100), Add("t", 101)], dead=5)
    assert await worker.stop() == 0
    assert rig.amqp.depth(rig.commands) == 0
    errors = dict(await rig.fetch("SELECT message_id, error FROM dead_letters"))
    assert "limits.id_length" in errors["long id"] and "NUL" in errors["NUL id"]
    assert errors["huge error"].startswith("xxx") and len(errors["huge error"]) < 5000


async def test_properties_that_are_not_text_leave_the_connection_up(rig):
    rig = rig()
    worker = await rig.service.start()
    odd = [{"headers": {b"\xff\xfe": "v"}}, {"correlation_id": b"\xff" * 255}, {"timestamp": 1_700_000_000_000_000}, {}]
    for n, properties in enumerate(odd):
        rig.amqp.publish(rig.commands, "Add", body(n), **properties)

    await rig.completed([Add("t", n) for n in range(4)], in_order=True)
    assert not worker.logged("Not consuming")


async def test_a_failing_message_with_no_id_has_a_bounded_number_of_attempts(rig):
    rig = rig()
    gate, workers = rig.gate(), [await rig.service.start(), await rig.service.start()]
    rig.amqp.publish(rig.commands, "Fail", body(1, gate=gate.path))

    await rig.completed([], dead=1)

    assert [await worker.stop() for worker in workers] == [0, 0]
    assert len(gate.arrivals) == 4  # The first, one retry in place and two from the schedule.
    assert await rig.count("dead_letters WHERE attempts = 4") == 1
    assert (await rig.count("scheduled"), rig.amqp.depth(rig.commands)) == (0, 0)


async def test_a_row_that_postgres_refuses_fails_alone_in_its_group(rig):
    rig = rig()
    await rig.send(commands := adds(100, streams=100))
    await rig.fetch("ALTER TABLE events ADD CHECK (stream_id <> 't-37')")
    async with rig.service.worker():
        await rig.completed(commands[:37] + commands[38:], dead=1)


async def test_a_queued_row_spoilt_by_hand_does_not_block_its_queue(rig):
    rig = rig(broker=None)
    await rig.send(commands := adds(3))
    await rig.fetch("UPDATE queued SET envelope = 'oops' WHERE id = 1")
    async with rig.service.worker():
        await rig.completed(commands[1:], dead=1)
    [(kept,)] = await rig.fetch("SELECT body FROM dead_letters")
    assert json.loads(kept)["n"] == 0


async def test_no_name_on_the_wire_or_in_a_table_causes_an_import(rig, tmp_path):
    rig = rig()
    imported = tmp_path / "imported"
    # Beside config.toml, so the worker could import it.
    (rig.service.folder / "bait.py").write_text(f"open({str(imported)!r}, 'w').close()\nclass Thing: ...\n")
    worker = await rig.service.start()
    await rig.send([Add("event", 1), Add("aggregate", 2)])
    await rig.has(2, "events")
    assert await worker.stop() == 0

    await rig.fetch("UPDATE events SET type = 'bait.Thing' WHERE stream_id = 'event'")
    await rig.fetch("UPDATE streams SET aggregate = 'bait.Thing' WHERE id = 'aggregate'")
    stored = {"message_id": "row", "message_type": "bait.Thing", "failures": ["bait.Thing"]}
    for subscriber, envelope in [
        (None, stored),
        ("(routing)", stored | {"message_id": "reroute"}),
        ("bait.Thing", stored | {"message_type": "Add"}),
    ]:
        insert = "INSERT INTO queued (queue, subscriber, envelope, body) VALUES ($1, $2, $3, '{}')"
        await rig.fetch(insert, rig.commands, subscriber, json.dumps(envelope))
    pickled = pickle.GLOBAL + b"bait\nThing\n" + pickle.STOP
    rig.amqp.publish(rig.commands, "bait.Thing", {})
    rig.amqp.publish(rig.commands, "Add", pickled, content_type="application/x-python-serialize")
    rig.amqp.publish(rig.commands, "Add", body(3, "charset"), content_type="application/json; charset=bait")
    rig.amqp.publish(rig.commands, "Add", body(4, "encoding"), content_encoding="bait")
    rig.amqp.publish(rig.commands, "Add", body(5, "hints", extra={"$type": "bait.Thing", "py/object": "bait.Thing"}))
    rig.amqp.publish(rig.commands, "Add", body(6, "event"))
    rig.amqp.publish(rig.commands, "Add", body(7, "aggregate"))

    worker = await rig.service.start()

    async def ended():
        return await rig.count("dead_letters") + await rig.count("events") == 2 + 10

    await eventually(ended)
    assert not imported.exists()
    errors = Counter(kind for (kind,) in await rig.fetch("SELECT error_type FROM dead_letters"))
    assert errors["UnknownEventException"] == 1
