"""Real workers on a cluster of three nodes, which loses one of them while commands flow."""

import asyncio
import contextlib
import itertools
import json
import time

import pytest

from bus.config.settings import Listen, RabbitMQ
from bus.model.envelope import Destination, Envelope, new_id
from bus.rabbitmq.queues import queue_depths
from bus.rabbitmq.requests import Requester
from tests.rabbitmq.test_rabbitmq import Clients, ids, messages
from tests.support.amqp import Amqp
from tests.support.rig import Rig, adds
from tests.support.servers_rabbitmq import RabbitCluster
from tests.support.tallies import Add
from tests.support.waiting import eventually

pytestmark = pytest.mark.xdist_group("brokers")

RESUMES_WITHIN = 45
"""Far longer than it takes alone, since other tests share the machine. The long chaos run is held to 15 s."""
_numbers = itertools.count()


@pytest.fixture(scope="module")
def _cluster():
    # The settings that docs/rabbitmq-cluster.md asks for.
    with RabbitCluster(["net_ticktime = 6", "cluster_partition_handling = pause_minority"]) as cluster:
        yield cluster


@pytest.fixture
def cluster(_cluster):
    yield _cluster.start()
    for node in _cluster.nodes:
        if node.frozen:
            node.kill()


class Flow:
    """A worker and a client that both try `hosts` in order, on queues that `leader` leads."""

    def __init__(self, make_rig, cluster, hosts, leader):
        self.url = cluster.url_of(*hosts)
        self.rig = make_rig(self.url, hosts[-1].url)
        self.sent = []
        with contextlib.closing(Amqp(leader.url)) as amqp:
            for queue in (self.rig.commands, self.rig.out):
                amqp.declare(queue, **{"x-queue-type": "quorum", "x-delivery-limit": 2**31 - 1})
                cluster.wait_for_members(queue)
                assert cluster.leader_of(queue) is leader

    async def send(self, bus):
        commands = adds(20, start=len(self.sent))
        async with bus.session() as session:
            for command in commands:
                session.send(command)
            await session.save_changes()
        self.sent += commands

    async def caught_up(self):
        async def all_sent():
            assert await self.rig.count("events") >= len(self.sent)
            unsent = await self.rig.fetch("SELECT owner, destination, error, count(*) FROM outbox GROUP BY 1, 2, 3")
            assert not unsent, f"{self.rig.commands}, {len(self.sent)} sent: {unsent}"
            return True

        await eventually(all_sent, RESUMES_WITHIN)


@pytest.fixture
async def make_rig(service, schema, postgres_url, db):
    """Each rig has a schema of its own, so that no worker can send for another."""
    made = []

    def make(url, own_url):
        name, number = f"{schema}_{len(made)}", next(_numbers)
        sections = {"rabbitmq": {"url": url}, "postgres": {"schema": name}}
        made.append(Rig(service, name, lambda queue: f"{queue}-{number}", postgres_url, own_url, sections))
        return made[-1]

    yield make
    for rig in made:
        for process in rig.service.processes:
            process.kill()
        await rig.close()
        await db.execute(f"DROP SCHEMA IF EXISTS {rig.schema} CASCADE")


async def ask(requester, queue, number):
    body = json.dumps({"tally_id": "asked", "n": number}).encode()
    request = Envelope(message_id=new_id(), message_type="Add", body=body, correlation_id=new_id())
    assert (await requester.request(Destination("queue", queue), request, 30)).headers["outcome"] == "ok"
    return Add("asked", number)


@pytest.mark.parametrize("fault", ["drain", "stop", "kill", "freeze"])
async def test_work_resumes_in_order_when_a_node_is_lost(cluster, make_rig, fault):
    lost, second, third = cluster.nodes
    flows = {
        "our node": Flow(make_rig, cluster, [lost, second, third], leader=second),
        "the leader": Flow(make_rig, cluster, [second, lost, third], leader=lost),
        "both": Flow(make_rig, cluster, [lost, second, third], leader=lost),
    }
    both = flows["both"]
    await asyncio.gather(*(flow.rig.service.start() for flow in flows.values()))
    async with Clients(both.url) as clients:
        buses = {flow: await clients.enter_async_context(flow.rig.service.client()) for flow in flows.values()}
        requester = clients.closing(Requester(RabbitMQ(url=both.url)))
        asked = [await ask(requester, both.rig.commands, -1)]

        async def send():
            await asyncio.gather(*(flow.send(bus) for flow, bus in buses.items()))

        for _ in range(5):
            await send()
        losing = asyncio.create_task(asyncio.to_thread(getattr(lost, fault)))
        while not losing.done():
            await send()
            await asyncio.wait([losing], timeout=0.1)
        await losing
        lost_at = time.monotonic()
        await send()

        async def resumed(flow):
            await flow.caught_up()
            return round(time.monotonic() - lost_at, 1)

        try:
            both.sent += asked
            seconds = dict(zip(flows, await asyncio.gather(*map(resumed, flows.values())), strict=True))
            print(f"Caught up after {fault}: {seconds}")
            assert max(seconds.values()) < RESUMES_WITHIN, seconds

            both.sent.append(await ask(requester, both.rig.commands, -2))
            for flow in flows.values():
                await flow.rig.completed(flow.sent, in_order=True)
                # No ack went astray: with the worker gone, nothing returns to its queue.
                assert await flow.rig.service.processes[0].stop() == 0
                assert flow.rig.amqp.depth(flow.rig.commands) == 0

            late = f"declared-after-{fault}"
            assert await queue_depths(clients.settings(), [late]) == {late: None}
            _, got = await clients.consume(late)
            await clients.send(late, messages(3))
            await eventually(lambda: ids(got) == [0, 1, 2])
        finally:
            if fault == "drain":
                lost.revive()


async def test_a_node_that_returns_takes_no_messages_for_its_dead_consumer(cluster):
    lost, second, third = cluster.nodes
    async with Clients(cluster.url_of(lost, second, third)) as clients:
        _, got = await clients.consume(Listen(queue="returning", prefetch=3))
        await asyncio.to_thread(cluster.wait_for_members, "returning")
        await clients.send("returning", messages(12))
        await eventually(lambda: len(got) == 3)
        await asyncio.to_thread(lost.kill)
        await eventually(lambda: len(got) == 6, timeout=60)
        await asyncio.to_thread(cluster.start)  # While the window is full, so the rest would go to the dead one.

        def all_came():
            for delivery in got[3:]:
                delivery.ack()
            return len(got) >= 15

        await eventually(all_came, timeout=60)
        assert ids(got[3:]) == list(range(12))
        assert not any(delivery.redelivered for delivery in got[6:])
