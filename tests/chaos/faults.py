"""What goes wrong during a run. Each fault repairs only what it broke; the workers must do the rest."""

import asyncio
import signal

from tests.support.waiting import eventually

KINDS = (
    "kill_worker",
    "freeze_worker",
    "restart_postgres",
    "kill_postgres",
    "restart_rabbitmq",
    "kill_rabbitmq",
    "cut_postgres",
    "cut_rabbitmq",
    "lose_commit_answer",
)
# Past the lease of 10 s, and at the long end past the broker's patience with missed heartbeats too.
_FROZEN_SECONDS = (12, 18)


def deal(chance, count):
    """From shuffled decks, so that every kind has its turn however few are dealt."""
    dealt = []
    while len(dealt) < count:
        dealt += chance.sample(KINDS, len(KINDS))
    return dealt[:count]


class Faults:
    def __init__(self, chance, postgres, rabbitmq, workers):
        self._chance = chance
        self._postgres, self._rabbitmq, self._workers = postgres, rabbitmq, workers
        self._frozen = {}
        self._traps = []

    @property
    def answers_lost(self):
        return sum(trap.is_set() for trap in self._traps)

    async def kill_worker(self):
        worker = self._awake_worker()
        worker.kill()
        worker.start()
        await worker.ready()

    async def freeze_worker(self):
        """Returns at once, so the faults that follow overlap it."""
        worker = self._awake_worker()
        worker.process.send_signal(signal.SIGSTOP)
        seconds = self._chance.uniform(*_FROZEN_SECONDS)
        self._frozen[worker] = asyncio.get_running_loop().call_later(seconds, self._thaw, worker)

    async def restart_postgres(self):
        await self._outage(self._postgres, self._postgres.stop)

    async def kill_postgres(self):
        await self._outage(self._postgres, self._postgres.kill)

    async def restart_rabbitmq(self):
        await self._outage(self._rabbitmq, self._rabbitmq.stop)

    async def kill_rabbitmq(self):
        await self._outage(self._rabbitmq, self._rabbitmq.kill)

    async def cut_postgres(self):
        for worker in self._some_workers():
            worker.to_postgres.cut()

    async def cut_rabbitmq(self):
        for worker in self._some_workers():
            worker.to_rabbitmq.cut()

    async def lose_commit_answer(self):
        """Each worker's next commit reaches PostgreSQL, and the connection breaks in place of the answer."""
        self._traps += [worker.to_postgres.cut_after(rb"Credited.{0,40}attempt") for worker in self._workers]

    async def thawed(self, but=0):
        await eventually(lambda: len(self._frozen) <= but, 2 * max(_FROZEN_SECONDS))

    def close(self):
        for timer in self._frozen.values():
            timer.cancel()

    def _thaw(self, worker):
        del self._frozen[worker]
        worker.process.send_signal(signal.SIGCONT)

    async def _outage(self, server, end):
        await asyncio.to_thread(end)
        await asyncio.sleep(self._chance.uniform(0, 1))
        await asyncio.to_thread(server.start)

    def _awake_worker(self):
        # Shuffled whole, so that who happens to be frozen does not change the seed's later draws.
        worker = next(w for w in self._chance.sample(self._workers, len(self._workers)) if w not in self._frozen)
        worker.require_alive()
        return worker

    def _some_workers(self):
        return self._chance.sample(self._workers, self._chance.randint(1, len(self._workers)))
