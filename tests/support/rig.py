"""One service on given servers, with the means to feed it and to see what became of each command."""

import json
import tempfile
from collections import Counter, defaultdict
from itertools import islice
from pathlib import Path

import asyncpg

from tests.support.amqp import Amqp
from tests.support.tallies import COMMANDS
from tests.support.waiting import eventually

MIXED = ("Add", "AddSlowly", "AddLocked", "AddWithSql")
"""One kind of command for each way to a commit: chained, grouped, locked, and in a transaction."""


class Gate:
    def __init__(self, parent):
        self.path = tempfile.mkdtemp(dir=parent)
        Path(self.path, "arrivals").touch()

    @property
    def arrivals(self):
        """The process id of each attempt that has come this far."""
        return [int(line) for line in Path(self.path, "arrivals").read_text().split()]

    async def reached(self, times=1):
        await eventually(lambda: len(self.arrivals) >= times)

    def open(self):
        Path(self.path, "open").touch()


def adds(count, *, streams=10, kinds=("Add",), start=0, **fields):
    """Commands numbered from `start`, dealt over the streams and the kinds."""
    numbers = range(start, start + count)
    return [COMMANDS[kinds[n // streams % len(kinds)]](f"t-{n % streams}", n, **fields) for n in numbers]


class Rig:
    """The rig's own connections go straight to the servers, whatever the service's sections say."""

    def __init__(self, make_service, schema, queue_name, postgres_url, rabbitmq_url, sections):
        self.schema = schema
        self.commands, self.out = queue_name("commands"), queue_name("out")
        self.postgres_url, self.rabbitmq_url = postgres_url, rabbitmq_url
        self._make_service = make_service
        self._sections = sections
        self._db = self._amqp = None
        self._notices = []
        self.service = self.variant()

    def variant(self, **changes):
        """The same service with some keys changed. `listen` and `out` are keys for its listener and its route."""
        sections = defaultdict(dict, postgres={"url": self.postgres_url})
        if self.rabbitmq_url:
            sections["rabbitmq"]["url"] = self.rabbitmq_url
        for name, keys in (*self._sections.items(), *changes.items()):
            sections[name] = _given(sections[name] | keys)
        sections["listen"] = [{"queue": self.commands} | sections["listen"]]
        out = sections.pop("out", {})
        sections["route"] = [{"message": "Notice"} | ({} if "exchange" in out else {"queue": self.out}) | out]
        sections["route"] += [{"message": name, "queue": self.commands} for name in COMMANDS]
        return self._make_service(["tests.support.tallies"], **sections)

    def gate(self):
        return Gate(self.service.folder)

    @property
    def amqp(self):
        if self._amqp is None:
            self._amqp = Amqp(self.rabbitmq_url)
            self._amqp.channel.confirm_delivery()
        return self._amqp

    def leave_broker(self):
        """Before it is stopped. The next use connects again."""
        amqp, self._amqp = self._amqp, None
        if amqp is not None:
            amqp.close()

    async def send(self, commands):
        """In order, each with an id made from its number. They are on the queue when this returns."""
        sender = self.variant(postgres={"url": self.postgres_url, "timeout": 10}, **self._direct())
        async with sender.client() as bus, bus.session() as session:
            for command in commands:
                session.send(command, message_id=f"m-{command.n}")
            await session.save_changes()
            await eventually(lambda: not self.rabbitmq_url or not bus._node.relay.senders)

    def _direct(self):
        return {"rabbitmq": {"url": self.rabbitmq_url, "timeout": 10}} if self.rabbitmq_url else {}

    async def connect(self):
        return await asyncpg.connect(self.postgres_url, server_settings={"search_path": self.schema})

    async def fetch(self, query, *arguments):
        if self._db is None or self._db.is_closed():
            self._db = await self.connect()
        return await self._db.fetch(query, *arguments)

    async def count(self, rows):
        return (await self.fetch(f"SELECT count(*) FROM {rows}"))[0][0]

    async def has(self, number, rows, *, or_more=False, timeout=60):
        async def counted():
            found = await self.count(rows)
            assert found >= number if or_more else found == number, f"{found} {rows}, not {number}"
            return True

        await eventually(counted, timeout)

    async def effects(self):
        """(stream, number) for each event, with each stream's in version order."""
        rows = await self.fetch("SELECT stream_id, data FROM events ORDER BY stream_id, version")
        return [(stream, json.loads(data)["n"]) for stream, data in rows]

    async def notices(self):
        """(message id, stream, number) for each arrival, in order."""
        if not self.rabbitmq_url:
            rows = await self.fetch("SELECT envelope, body FROM queued WHERE queue = $1 ORDER BY id", self.out)
            self._notices = [(json.loads(envelope)["message_id"], json.loads(body)) for envelope, body in rows]
        elif waiting := self.amqp.depth(self.out):
            channel = self.amqp.channel
            channel.basic_qos(prefetch_count=waiting)
            taken = list(islice(channel.consume(self.out), waiting))
            channel.cancel()
            channel.basic_ack(taken[-1][0].delivery_tag, multiple=True)
            self._notices += [(properties.message_id, json.loads(body)) for _, properties, body in taken]
        return [(message_id, body["tally_id"], body["n"]) for message_id, body in self._notices]

    async def completed(self, commands, *, in_order=False, dead=0):
        """Each command took effect once and was announced under one id, and nothing else happened."""
        expected = [(command.tally_id, command.n) for command in commands]
        await self.has(len(expected), "events", or_more=True)
        await self.has(dead, "dead_letters")
        await self.has(0, f"queued WHERE queue <> '{self.out}'")
        await self.has(0, "outbox")
        effects = await self.effects()
        announced = [(stream, n) for _, stream, n in dict.fromkeys(await self.notices())]
        assert Counter(effects) == Counter(expected)
        assert Counter(announced) == Counter(expected)
        if in_order:
            assert effects == _by_stream(expected)
            assert _by_stream(announced) == effects

    async def close(self):
        self.leave_broker()
        if self._db is not None:
            self._db.terminate()


def _given(keys):
    return {key: value for key, value in keys.items() if value is not None}


def _by_stream(pairs):
    return sorted(pairs, key=lambda pair: pair[0])
