"""What the faults of the workers, of PostgreSQL and of RabbitMQ have in common."""

import asyncio


class Family:
    KINDS = ()
    """The names of its methods that are faults."""

    def __init__(self, chance, topology, workers, watch):
        self.chance, self.topology, self.workers, self.watch = chance, topology, workers, watch

    async def prepare(self, kind):
        """A fault may return before its repair, so that others overlap it. This waits for those that `kind` needs."""

    async def finish(self):
        """Wait for every repair."""

    def figures(self):
        return {}

    async def last(self, shortest, longest):
        await asyncio.sleep(self.chance.uniform(shortest, longest))

    async def change_servers(self, change):
        await asyncio.to_thread(change)
        for worker in self.workers:
            worker.follow_servers()
