"""Faults of the workers, and of their connections."""

import asyncio

from tests.chaos.faults.family import Family
from tests.support.waiting import eventually

# Past the lease of 10 s, and at the long end past the broker's patience with missed heartbeats too.
_FROZEN_SECONDS = (12, 18)


class WorkerFaults(Family):
    KINDS = ("kill_worker", "freeze_worker", "cut_postgres", "cut_rabbitmq", "lose_commit_answer")

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._traps = []

    async def kill_worker(self):
        worker = self._awake_worker()
        worker.kill()
        worker.start()
        await worker.ready()

    async def freeze_worker(self):
        worker = self._awake_worker()
        worker.freeze()
        asyncio.get_running_loop().call_later(self.chance.uniform(*_FROZEN_SECONDS), worker.thaw)

    async def cut_postgres(self):
        for worker in self._some_workers():
            worker.to_postgres.cut()

    async def cut_rabbitmq(self):
        for worker in self._some_workers():
            worker.to_rabbitmq.cut()

    async def lose_commit_answer(self):
        """Each worker's next commit reaches PostgreSQL, and the connection breaks in place of the answer."""
        for worker in self.workers:
            proxy = worker.to_postgres.proxy_of(self.topology.postgres.primary)
            self._traps.append(proxy.cut_after(rb"Credited.{0,40}attempt"))

    async def prepare(self, kind):
        if kind == "freeze_worker":
            await self._thawed(but=len(self.workers) - 2)

    async def finish(self):
        await self._thawed(but=0)

    def figures(self):
        return {"commit answers lost": sum(trap.is_set() for trap in self._traps)}

    async def _thawed(self, but):
        await eventually(lambda: sum(worker.frozen for worker in self.workers) <= but, 2 * max(_FROZEN_SECONDS))

    def _awake_worker(self):
        # Shuffled whole, so that who happens to be frozen does not change the seed's later draws.
        worker = next(w for w in self.chance.sample(self.workers, len(self.workers)) if not w.frozen)
        worker.require_alive()
        return worker

    def _some_workers(self):
        return self.chance.sample(self.workers, self.chance.randint(1, len(self.workers)))
