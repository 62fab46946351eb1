"""The commands of a run, and a producer that sends each until the broker has confirmed it."""

import asyncio
import contextlib
import json
from collections import deque

import aio_pika

_BATCH = 100
_BUSY_ACCOUNTS = 10


def make_commands(chance, count):
    """By message id, each command's type and body."""
    accounts = max(2 * _BUSY_ACCOUNTS, count // 5)

    def account():
        return f"account-{chance.randrange(_BUSY_ACCOUNTS if chance.random() < 0.02 else accounts)}"

    commands = {}
    for number in range(count):
        [kind] = chance.choices(["Deposit", "Transfer", "LockedTransfer"], [50, 47, 3])
        body = {"command": f"command-{number}", "to_id": account(), "amount": chance.randint(1, 1000)}
        while kind != "Deposit" and body.setdefault("from_id", account()) == body["to_id"]:
            del body["from_id"]
        commands[body["command"]] = (kind, body)
    return commands


def sending_order(chance, commands):
    """A tenth go twice: half of those side by side, so that two workers race, and half much later."""
    places = []
    for place, message_id in enumerate(commands):
        places.append((place, message_id))
        if chance.random() < 0.1:
            places.append((chance.choice([place, chance.uniform(place, len(commands))]), message_id))
    return [message_id for _, message_id in sorted(places)]


class Producer:
    def __init__(self, url, queue, commands):
        self.confirmed = set()
        self.sent = 0
        self.released_events = 0
        """How many events the commands released so far will append."""
        self._url, self._queue, self._commands = url, queue, commands
        self._released = set()
        self._waiting = deque()

    @property
    def idle(self):
        return not self._waiting

    def release(self, message_ids):
        self._waiting.extend(message_ids)
        for message_id in set(message_ids) - self._released:
            self._released.add(message_id)
            self.released_events += 1 if self._commands[message_id][0] == "Deposit" else 2

    async def run(self):
        while True:
            # The broker is being restarted. RuntimeError is the client's word for a closed channel.
            with contextlib.suppress(aio_pika.exceptions.AMQPError, OSError, RuntimeError):
                await self._send_until_refused()
            await asyncio.sleep(0.2)

    async def _send_until_refused(self):
        async with await aio_pika.connect(self._url, timeout=10) as connection:
            channel = await connection.channel(on_return_raises=True)
            while True:
                batch = [self._waiting[place] for place in range(min(_BATCH, len(self._waiting)))]
                if not batch:
                    await asyncio.sleep(0.01)
                outcomes = await asyncio.gather(*(self._send(channel, each) for each in batch), return_exceptions=True)
                if any(outcomes):
                    return  # The whole batch goes again, as from a producer that cannot know what arrived.
                for _ in batch:
                    self._waiting.popleft()

    async def _send(self, channel, message_id):
        kind, body = self._commands[message_id]
        message = aio_pika.Message(json.dumps(body).encode(), type=kind, message_id=message_id, delivery_mode=2)
        await channel.default_exchange.publish(message, self._queue, timeout=15)
        self.confirmed.add(message_id)
        self.sent += 1
