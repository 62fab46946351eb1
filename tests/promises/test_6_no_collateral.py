"""Promise 6: a message that is broken, slow or deadly keeps its trouble to itself."""

import json
import pickle
from collections import Counter

import pytest

from tests.promises.bodies import body
from tests.support.rig import adds
from tests.support.tallies import Add, AddSlowly, AddWithSql, Exit, Tally
from tests.support.waiting import eventually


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


async def test_a_handler_that_breaks_its_own_connection_is_not_retried_for_ever(rig):
    rig = rig()
    async with rig.service.worker():
        await rig.send([AddWithSql("t", 1, text="SELECT pg_terminate_backend(pg_backend_pid())"), Add("t", 2)])
        await rig.completed([Add("t", 2)], dead=1)
    [(error,)] = await rig.fetch("SELECT error FROM dead_letters")
    assert "broke 5 times running" in error


async def test_a_message_that_ends_the_process_is_dead_lettered_without_its_neighbours(rig):
    rig = rig()
    gate = rig.gate()
    # They are in hand at each of the first two deaths, so they too fall under suspicion.
    neighbours = adds(20, kinds=["AddSlowly"], gate=gate.path)
    killer = rig.gate()
    killer.open()
    await rig.send([*neighbours, Exit("t", 99, killer.path)])
    exits = []

    async def settled():
        return await rig.count("dead_letters") and not await rig.count("queued")

    async def ended(worker):
        return worker.popen.poll() is not None or await settled()

    while not await settled():
        if len(exits) == 2:
            gate.open()
        assert len(exits) < 10
        worker = rig.service.spawn()
        await eventually(lambda worker=worker: ended(worker))
        exits.append(worker.popen.poll())

    await rig.completed(neighbours, dead=1)
    # More than four only if a death cut off the ack that followed its move to the table, leaving two copies.
    assert set(exits[:-1]) == {70} and len(exits[:-1]) >= 4 and exits[-1] is None
    [letter] = await rig.fetch("SELECT message_id, error_type FROM dead_letters")
    assert tuple(letter) == ("m-99", "WorkerCrashed")


@pytest.mark.parametrize("cause", ["slow", "locked"])
async def test_a_stuck_stream_with_two_windows_behind_it_holds_up_no_other(rig, broker, cause):
    rig = rig(broker=broker, listen={"prefetch": 10}, postgres={"lock_timeout": 100})
    gate = rig.gate()
    head = AddSlowly("stuck", 0, gate.path) if cause == "slow" else Add("stuck", 0)
    commands = [head, *(Add("stuck", n) for n in range(1, 25)), *adds(50, start=100)]
    async with rig.service.worker() as bus:
        async with bus.session() as session:
            if cause == "locked":
                await session.events.fetch_for_exclusive_writing(Tally, "stuck")
            await rig.send(commands)
            await rig.has(50, "events")
            assert await rig.count("events WHERE stream_id = 'stuck'") == 0
        gate.open()
        await rig.completed(commands, in_order=True)


async def test_large_messages_behind_a_slow_stream_hold_up_no_other(rig):
    rig = rig(limits={"memory": 100_000}, rabbitmq={"hold": 600})
    gate = rig.gate()
    large = [Add("stuck", n, text="x" * 30_000) for n in range(1, 6)]
    commands = [AddSlowly("stuck", 0, gate.path), *large, *adds(20, start=100)]
    await rig.send(commands)
    async with rig.service.worker():
        await rig.has(20, "events")
        gate.open()
        await rig.completed(commands, in_order=True)
