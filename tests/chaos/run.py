"""One run: start the workers, strike while they work, wait for the backlog to drain, and call the checker."""

import asyncio
import contextlib
import random
import time
import uuid
from collections import Counter
from dataclasses import dataclass

import aio_pika
import asyncpg

from tests.chaos import checker
from tests.chaos.faults import Faults, deal
from tests.chaos.load import Producer, make_commands, sending_order
from tests.chaos.sabotage import damage_schema, worker_module
from tests.chaos.workers import Worker
from tests.support.amqp import Amqp
from tests.support.service import Service

WORKERS = 3
_STALL = 90
"""Seconds with no progress after which a run gives up waiting, and lets the checker say what is missing."""
_PROBE_AFTER = 15
"""Seconds with no progress after which it checks that the broker serves its queues at all."""
_LOGGED = {
    "duplicates ignored": "Ignored a duplicate",
    "attempts retried": '"Retrying"',
    "workers taken over": "taking over its work",
}


@dataclass
class Outcome:
    findings: dict
    """By the name of each check, what it found wrong."""
    faults: Counter
    """Those that struck while commands were waiting to be handled."""
    figures: dict
    evidence: checker.Evidence

    @property
    def failed(self):
        return {name: found for name, found in self.findings.items() if found}


class Run:
    """On private servers, which it restarts. The config file and the workers' logs go in `folder`."""

    def __init__(self, postgres, rabbitmq, folder, *, seed, commands, faults, sabotage=None, say=print):
        self._postgres, self._rabbitmq, self._folder = postgres, rabbitmq, folder
        self._sabotage, self._say = sabotage, say
        self._chance = random.Random(seed)
        self._commands = make_commands(self._chance, commands)
        self._order = sending_order(self._chance, self._commands)
        self._dealt = deal(self._chance, faults)
        self._schema = f"chaos_{uuid.uuid4().hex[:8]}"
        self._queues = (f"{self._schema}.commands", f"{self._schema}.receipts")
        self._producer = Producer(rabbitmq.url, self._queues[0], self._commands)
        self._workers = []
        self._struck = Counter()
        self._wedged = 0
        self._db = None
        self._began = time.monotonic()
        self._deadline = self._began + 2 * _STALL + commands / 200 + 10 * faults

    async def run(self):
        async with contextlib.AsyncExitStack() as exits:
            exits.callback(lambda: self._db and self._db.terminate())
            await self._start_workers(exits)
            producing = asyncio.create_task(self._producer.run())
            exits.push_async_callback(asyncio.wait, [producing])
            exits.callback(producing.cancel)
            faults = Faults(self._chance, self._postgres, self._rabbitmq, self._workers)
            exits.callback(faults.close)
            await self._load_and_strike(faults)
            await faults.thawed()
            calm = time.monotonic()
            drained = await self._wait_for(self._drained, pause=0.25)
            draining = time.monotonic() - calm
            await asyncio.gather(*(worker.stop() for worker in self._workers))
        return await self._judge(drained, draining, faults.answers_lost)

    async def _start_workers(self, exits):
        commands, receipts = self._queues
        sections = {
            "service": {"name": "bank", "handlers": ["tests.chaos.bank"]},
            "postgres": {"schema": self._schema},
            "listen": [{"queue": commands}],
            "route": [{"message": "Receipt", "queue": receipts}],
        }
        config = Service(self._folder, sections).config
        module = worker_module(self._sabotage)
        for number in range(WORKERS):
            worker = Worker(f"worker-{number}", module, config, self._postgres.url, self._rabbitmq.url)
            exits.callback(worker.close)
            self._workers.append(worker)
            worker.start()
        for worker in self._workers:
            await worker.ready()
        if self._dealt:
            # RabbitMQ 3.10, if killed just after a quorum queue is declared, may never elect that queue a leader.
            await asyncio.to_thread(self._rabbitmq.restart)
        await damage_schema(await self._database(), self._sabotage)

    async def _load_and_strike(self, faults):
        """The load goes in shares, one to a fault, so that it outlasts the faults on a machine of any speed."""
        shares = len(self._dealt) + 1
        bounds = [len(self._order) * number // shares for number in range(shares + 1)]
        for number, kind in enumerate(self._dealt):
            if kind == "freeze_worker":
                await faults.thawed(but=WORKERS - 2)
            stored, before = await self._stored(), self._producer.released_events
            self._producer.release(self._order[bounds[number] : bounds[number + 1]])
            share = self._producer.released_events - before
            # The workers must be seen at work again since the last fault, and be near this share.
            mark = max(stored + 0.1 * share, before + self._chance.uniform(-0.5, 0.4) * share)

            async def busy(mark=mark):
                return await self._stored() >= mark

            if not await self._wait_for(busy, pause=0.02):
                self._say(f"The workers have stalled, so the last {len(self._dealt) - number} faults are left out")
                self._producer.release(self._order[bounds[number + 1] :])
                return
            waiting = self._producer.released_events - await self._stored()
            self._say(f"{time.monotonic() - self._began:6.1f} s  {number + 1:3}  {kind:20} {waiting} events to go")
            await getattr(faults, kind)()
            self._struck[kind] += waiting > 0
        self._producer.release(self._order[bounds[-2] :])

    async def _wait_for(self, condition, pause):
        progress, moved, probed = -1, time.monotonic(), False
        while not await condition():
            for worker in self._workers:
                worker.require_alive()
            if (now := await self._stored() + await self._value("SELECT min(position) FROM checkpoints")) != progress:
                progress, moved = now, time.monotonic()
            if not probed and time.monotonic() > moved + _PROBE_AFTER:
                probed = True
                await self._restart_broker_if_wedged()
            if time.monotonic() > min(moved + _STALL, self._deadline):
                return False
            await asyncio.sleep(pause)
        return True

    async def _restart_broker_if_wedged(self):
        """If another client cannot read the queues either, the stall is not the workers' doing."""
        async with await aio_pika.connect(self._rabbitmq.url, timeout=10) as connection:
            channel = await connection.channel()
            try:
                for name in self._queues:
                    # What it gets goes back to the queue when the connection closes.
                    await (await channel.get_queue(name, ensure=False)).get(fail=False, timeout=10)
                return
            except (TimeoutError, aio_pika.exceptions.AMQPError):
                self._say(f"The broker serves {name} to no client, so it is restarted")
                self._wedged += 1
                await asyncio.to_thread(self._rabbitmq.kill)
        await asyncio.to_thread(self._rabbitmq.start)

    async def _drained(self):
        # The tables again, since a worker may have moved a delivery there while the broker was being asked.
        return (
            self._producer.idle
            and await self._tables_are_empty()
            and await asyncio.to_thread(self._broker_is_empty)
            and await self._tables_are_empty()
        )

    async def _tables_are_empty(self):
        return not any(await (await self._database()).fetchrow(checker.BACKLOG))

    def _broker_is_empty(self):
        with contextlib.closing(Amqp(self._rabbitmq.url)) as amqp:
            if amqp.depth(self._queues[0]):
                return False
            unacked = self._rabbitmq.ctl("list_channels", "--no-table-headers", "messages_unacknowledged")
            return not any(map(int, unacked.split())) and not amqp.depth(self._queues[0])

    async def _stored(self):
        return await self._value("SELECT coalesce(sum(version), 0)::bigint FROM streams")

    async def _value(self, query):
        try:
            return await (await self._database()).fetchval(query)
        except (asyncpg.PostgresConnectionError, asyncpg.AdminShutdownError, asyncpg.InterfaceError, OSError):
            self._db.terminate()  # It dates from before a restart.
            return await (await self._database()).fetchval(query)

    async def _database(self):
        if self._db is None or self._db.is_closed():
            self._db = await asyncpg.connect(self._postgres.url, server_settings={"search_path": self._schema})
        return self._db

    async def _judge(self, drained, draining, answers_lost):
        confirmed = {message_id: self._commands[message_id] for message_id in self._producer.confirmed}
        evidence = await checker.gather(self._postgres.url, self._schema, self._rabbitmq.url, *self._queues, confirmed)
        findings = checker.judge(evidence)
        if not drained:
            findings["backlog_drained"].append("The run gave up waiting for the workers")
        logs = "".join(worker.log.read_text(errors="replace") for worker in self._workers)
        figures = {
            "commands confirmed": len(confirmed),
            "sent again": self._producer.sent - len(confirmed),
            "events": len(evidence.entries),
            "receipts": len(set(evidence.receipts)),
            "receipts repeated": len(evidence.receipts) - len(set(evidence.receipts)),
            "restarts of a wedged broker": self._wedged,
            "commit answers lost": answers_lost,
            **{name: logs.count(text) for name, text in _LOGGED.items()},
            "seconds to drain after the last fault": round(draining),
            "seconds in all": round(time.monotonic() - self._began),
        }
        return Outcome(findings, +self._struck, figures, evidence)
