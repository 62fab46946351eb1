"""Faults of the broker's nodes."""

import asyncio

from tests.chaos.faults.family import Family


class RabbitFaults(Family):
    KINDS = ("kill_leader", "kill_broker_node", "restart_rabbitmq", "kill_rabbitmq")

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._cluster, self._broker = self.topology.rabbitmq, self.watch.broker

    async def kill_leader(self):
        await self._lose(await asyncio.to_thread(self._cluster.leader_of, self.chance.choice(self._broker.queues)))

    async def kill_broker_node(self):
        await self._lose(self.chance.choice(self._cluster.nodes))

    async def restart_rabbitmq(self):
        await self._outage([node.stop for node in self._cluster.nodes])

    async def kill_rabbitmq(self):
        await self._outage([node.kill for node in self._cluster.nodes])

    async def prepare(self, kind):
        await self._broker.whole()

    async def finish(self):
        await self._broker.whole()

    async def _lose(self, node):
        # The node stays down until work has resumed without it. The next faults overlap its return.
        async with self.watch.timing("the loss of a broker node"):
            await self.change_servers(node.kill)
        self._broker.mend()

    async def _outage(self, ends):
        await asyncio.gather(*map(asyncio.to_thread, ends))
        self._broker.mend()
        await self._broker.whole()
