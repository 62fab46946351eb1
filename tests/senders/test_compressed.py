"""A small compressed body may be a large message."""

import asyncio
import gzip
import json
import threading
import tracemalloc

import pytest
from msgspec import Struct

from bus import InvalidMessageException
from bus.senders import payload
from bus.senders.compression import inflate
from bus.worker.worker import Worker
from tests.support.waiting import eventually

calls = []
gates = []


class Upload(Struct):
    number: int
    text: str


async def handle(command: Upload):
    calls.append(command.number)
    await gates[-1].wait()


def test_inflating_stops_at_the_limit():
    bomb = gzip.compress(bytes(20_000_000))
    tracemalloc.start()
    try:
        with pytest.raises(InvalidMessageException, match="limits.body_size"):
            inflate(bomb, 100_000)
        allocated = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert allocated < 2_000_000
    assert inflate(gzip.compress(bytes(100_000)), 100_000) == bytes(100_000)


async def test_inflated_bytes_count_against_memory_and_stay_off_the_loop(
    service, rabbitmq_url, amqp, queue_name, monkeypatch
):
    threads = set()
    monkeypatch.setattr(payload, "inflate", lambda *given: threads.add(threading.current_thread()) or inflate(*given))
    gates.append(asyncio.Event())
    amqp.declare(queue := queue_name())
    limits = {"body_size": 500_000, "memory": 1_000_000}
    made = service(rabbitmq={"url": rabbitmq_url}, listen=[{"queue": queue}], limits=limits)
    for number in range(6):
        amqp.publish(queue, "Upload", gzip.compress(json.dumps({"number": number, "text": "x" * 400_000}).encode()))
    async with Worker(made.client()) as worker:

        def read():
            return [held for held in worker.intake.in_flight if held.envelope.payload_size]

        # By the time that the intake has polled again, a third would have started if it could.
        await eventually(lambda: len(calls) >= 2 and len(read()) >= 3)
        await worker.intake.claim()
        assert (sorted(calls), len(read())) == ([0, 1], 3)
        gates[-1].set()
        await eventually(lambda: sorted(calls) == list(range(6)))
    assert threads and threading.current_thread() not in threads
