"""One run: start the workers, strike while they work, wait for the backlog to drain, and call the checker."""

import asyncio
import contextlib
import random
import time
import uuid
from collections import Counter
from dataclasses import dataclass

from tests.chaos import checker, checkouts, evidence
from tests.chaos.broker import Broker
from tests.chaos.faults import KINDS, Faults, deal
from tests.chaos.load import Producer, make_commands, sending_order
from tests.chaos.receipts import Receipts
from tests.chaos.sabotage import damage_schema, worker_module
from tests.chaos.ticks import Ticks
from tests.chaos.watch import STALL, Watch
from tests.chaos.workers import Worker
from tests.support.service import Service

WORKERS = 3
RESUME_SECONDS = 15
CONNECTIONS = WORKERS * (10 + 9 + 2 + 2 + 2)
"""As docs/postgresql.md counts them: handlers, own work, async projections, shared transactions, a missing standby."""
_JOURNAL = "CREATE TABLE journal (command text, attempt text, account text, amount bigint)"
_LOGGED = {
    "duplicates ignored": "Ignored a duplicate",
    "messages that came before their saga": "A command waits for",
    "attempts retried": '"Retrying"',
    "workers taken over": "taking over its work",
    "queues that changed readers": "Reading a queue that another worker read",
    "pauses": "Paused a handler",
    "errors logged": '"level": "error"',
}


@dataclass
class Outcome:
    findings: dict
    """By the name of each check, what it found wrong."""
    faults: Counter
    """Those that struck while commands were waiting to be handled."""
    figures: dict

    @property
    def failed(self):
        return {name: found for name, found in self.findings.items() if found}


class Run:
    """On a private topology, which it breaks and mends. The config file and the workers' logs go in `folder`."""

    def __init__(
        self,
        topology,
        folder,
        *,
        seed,
        commands,
        faults,
        only=KINDS,
        order="stream",
        sabotage=None,
        workers_from=None,
        say=print,
    ):
        self._topology, self._folder = topology, folder
        self._sabotage, self._workers_from, self._say = sabotage, workers_from, say
        self._is_ordered = order != "none" and sabotage != "order" and not workers_from
        self._checks_order = self._is_ordered or sabotage == "order"
        chance = self._chance = random.Random(seed)
        self._commands = make_commands(chance, commands, is_older_release=bool(workers_from))
        self._order = sending_order(chance, self._commands)
        self._dealt = deal(chance, faults, only)
        self._name = f"chaos_{uuid.uuid4().hex[:8]}"  # Of its queues and its role, and so of the default schema too.
        self._began = time.monotonic()
        self._workers = []
        self._struck = Counter()
        self._broker = Broker(topology.rabbitmq, self._name)
        self._producer, self._receipts = Producer(self._broker, self._commands), Receipts(self._broker)
        # Its commands send no receipts, so they have a producer of their own. An older release may have no sagas.
        self._checkouts = {} if workers_from else checkouts.make_checkouts(chance, max(40, commands // 50))
        self._shoppers, self._shopping = Producer(self._broker, self._checkouts), sending_order(chance, self._checkouts)
        deadline = self._began + 2 * STALL + commands / 200 + 20 * faults
        self._watch = Watch(topology.postgres, self._name, self._broker, self._workers, self._receipts, deadline, say)
        self._ticks = Ticks(self._watch, is_on=not workers_from)  # Another checkout may have no @recurring.
        self._faults = Faults(chance, topology, self._workers, self._watch)

    async def run(self):
        async with contextlib.AsyncExitStack() as exits:
            await self._start_workers(exits)
            background = await exits.enter_async_context(asyncio.TaskGroup())
            for part in (self._producer, self._shoppers, self._receipts, self._watch):
                exits.callback(background.create_task(part.run()).cancel)
            exits.push_async_callback(self._broker.whole)  # Or a node might start after the servers are closed.
            await self._load_and_strike()
            await self._faults.finish()
            calm = time.monotonic()
            await self._ticks.end()
            drained = await self._watch.wait_for(self._drained, pause=0.25)
            draining = time.monotonic() - calm
            await asyncio.gather(*(worker.stop() for worker in self._workers))
        return await self._judge(drained, draining)

    async def _start_workers(self, exits):
        async with self._watch.database() as db:
            # No superuser, who would still be let in when other clients are refused.
            await db.execute(f"CREATE ROLE {self._name} LOGIN; GRANT CREATE ON DATABASE postgres TO {self._name}")
        modules = ["tests.chaos.service"]
        if not self._workers_from:
            modules += ["tests.chaos.read_models", "handlers.checkout"]
        sections = {
            "service": {"name": "bank", "handlers": [*modules, *await self._ticks.prepare()]},
            "postgres": {"schema": self._name},
            "listen": [{"queue": self._broker.commands}],
            "route": [{"message": "Receipt", "queue": self._broker.receipts}],
        }
        ending = {"retry": ["10ms"] * 2} if self._workers_from else {"then": "pause"}  # An older release cannot pause.
        sections["on_error"] = [{"exception": "GatewayDown", **ending}]
        if not self._is_ordered and not self._workers_from:
            sections["listen"][0]["order"] = "none"
        self._watch.has_one_reader = self._is_ordered
        config, module = Service(self._folder, sections).config, worker_module(self._sabotage)
        if self._workers_from:
            (self._folder / "bus").symlink_to(self._workers_from.resolve() / "bus")
        for number in range(WORKERS):
            worker = Worker(number, module, config, self._topology, self._name, one_address=bool(self._workers_from))
            exits.callback(worker.close)
            self._workers.append(worker)
            worker.start()
        for worker in self._workers:
            await worker.ready()
        await self._broker.settle()
        async with self._watch.database() as db:
            await db.execute(f"SET ROLE {self._name}; {_JOURNAL}")
            if self._workers_from:
                await db.execute("CREATE TABLE IF NOT EXISTS set_aside ()")  # The checker counts its rows.
            await damage_schema(db, self._sabotage)
        await self._ticks.begin()

    async def _load_and_strike(self):
        """The load goes in shares, one to a fault, so that it outlasts the faults on a machine of any speed."""
        shares = len(self._dealt) + 1
        bounds = [len(self._order) * number // shares for number in range(shares + 1)]
        cuts = [len(self._shopping) * number // shares for number in range(shares + 1)]
        for number, kind in enumerate(self._dealt):
            strike = await self._faults.prepare(kind)
            handled, before = len(self._receipts.commands), len(self._producer.released)
            self._producer.release(self._order[bounds[number] : bounds[number + 1]])
            self._shoppers.release(self._shopping[cuts[number] : cuts[number + 1]])
            share = len(self._producer.released) - before
            # The workers must be seen at work again since the last fault, and be near this share.
            near = before + self._chance.uniform(-0.5, 0.4) * share
            mark = max(handled + 0.1 * share, 0 if self._sabotage else near)  # What a sabotage loses never comes.

            async def busy(mark=mark):
                return len(self._receipts.commands) >= mark

            if not await self._watch.wait_for(busy, pause=0.01):
                self._say(f"The workers have stalled, so the last {len(self._dealt) - number} faults are left out")
                self._producer.release(self._order[bounds[number + 1] :])
                self._shoppers.release(self._shopping[cuts[number + 1] :])
                return
            waiting = len(self._producer.released) - len(self._receipts.commands)
            self._say(f"{time.monotonic() - self._began:6.1f} s  {number + 1:3}  {kind:32} {waiting} commands to go")
            with self._producer.trickle():
                await strike()
            self._struck[kind] += waiting > 0
        self._producer.release(self._order[bounds[-2] :])
        self._shoppers.release(self._shopping[cuts[-2] :])

    async def _drained(self):
        # The tables again, since a worker may have moved a delivery there while the broker was being asked.
        return (
            self._producer.idle
            and self._shoppers.idle
            and await self._tables_are_empty()
            and await self._broker.is_empty()
            and await self._tables_are_empty()
            and await self._broker.is_empty()
        )

    async def _tables_are_empty(self):
        async with self._watch.database() as db:
            return not any(await db.fetchrow(evidence.BACKLOG))

    async def _judge(self, drained, draining):
        confirmed = {message_id: self._commands[message_id] for message_id in self._producer.confirmed}
        receipts, watch = self._receipts.arrived, self._watch
        async with watch.database() as db:
            shop = await checkouts.gather(db, {id: self._checkouts[id] for id in self._shoppers.confirmed})
            depths = await self._broker.depths()
            found = await evidence.gather(db, confirmed, self._producer.places, receipts, depths, shop)
            if not self._workers_from:
                found.views |= await evidence.views(db, evidence.DOCUMENT_VIEWS)
        found.ticks, found.ticking = await self._ticks.runs(), self._ticks.seconds
        findings = checker.judge(found)
        if not self._checks_order:
            del findings["in_the_queues_order"]
        if not drained:
            findings["backlog_drained"].append("The run gave up waiting for the workers")
        findings["work_resumed_in_time"] = [
            f"Work took {seconds:.1f} s or more to resume after {what}"
            for what, times in watch.resumed.items()
            for seconds in times
            if seconds > RESUME_SECONDS
        ]
        too_many = f"The workers held {watch.most_connections} connections, not {CONNECTIONS} or fewer, {watch.peak}"
        findings["connections_bounded"] = [too_many] if watch.most_connections > CONNECTIONS else []
        logs = "".join(worker.log.read_text(errors="replace") for worker in self._workers)
        figures = {
            "commands confirmed": len(confirmed),
            "commands with no events": len(confirmed.keys() - {entry.command for entry in found.entries}),
            "sent again": self._producer.sent - len(confirmed),
            "events": len(found.entries),
            "ticks": len(found.ticks),
            "receipts": len(set(receipts)),
            "receipts repeated": len(receipts) - len(set(receipts)),
            **{f"checkouts {ending}": count for ending, count in sorted(checkouts.endings(shop).items())},
            "refunds": sum(kind == "BillRefunded" for _, kind, _ in shop.events),
            "restarts of a wedged broker": watch.wedged,
            **self._faults.figures,
            **{name: logs.count(text) for name, text in _LOGGED.items()},
            "connections to PostgreSQL, at most": watch.most_connections,
            **{f"seconds to resume after {what}, at worst": round(max(t), 1) for what, t in watch.resumed.items()},
            "seconds to drain after the last fault": round(draining),
            "seconds in all": round(time.monotonic() - self._began),
        }
        return Outcome(findings, +self._struck, figures)
