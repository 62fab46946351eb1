"""The commands of a run, and a producer that sends each until the broker has confirmed it."""

import asyncio
import contextlib
import itertools
import json
from collections import deque

import aio_pika

_BATCH = 100
_BUSY_ACCOUNTS = 10
_PERCENT = {
    "Deposit": 26,
    "LockedDeposit": 8,
    "NotedDeposit": 6,
    "TillDeposit": 10,
    "JournalledDeposit": 1.5,
    "OrmDeposit": 1.5,
    "Transfer": 25,
    "CountedTransfer": 6,
    "BranchTransfer": 8,
    "LockedTransfer": 3,
    "Book": 3,
    "CardDeposit": 2,
}
_FOR_OLDER_RELEASES = {
    "NotedDeposit": "Deposit",
    "TillDeposit": "AsyncDeposit",
    "OrmDeposit": "JournalledDeposit",
    "BranchTransfer": "Transfer",
}


def make_commands(chance, count, *, is_older_release=False):
    """By message id, each command's type and body."""
    accounts = max(2 * _BUSY_ACCOUNTS, count // 5)

    def account():
        return f"account-{chance.randrange(_BUSY_ACCOUNTS if chance.random() < 0.02 else accounts)}"

    def fields(kind, number):
        if kind == "Book":
            # About six bookings for four seats, and close together, so that workers race for them.
            return {"show": f"show-{number // 200}", "seats": 4}
        if kind == "CardDeposit":
            # At most two refusals: with three, while others succeed, a message is rightly a dead letter.
            [refusals] = chance.choices([0, 1, 2], [90, 8, 2])
            return {"to_id": f"card-{chance.randrange(8)}", "amount": chance.randint(1, 1000), "refusals": refusals}
        body = {"to_id": account(), "amount": chance.randint(1, 1000)}
        if kind == "TillDeposit":
            body["till_id"] = f"till-{number // 40}"  # About four deposits, close together.
        while kind.endswith("Transfer") and body.setdefault("from_id", account()) == body["to_id"]:
            del body["from_id"]
        return body

    kinds = chance.choices(list(_PERCENT), list(_PERCENT.values()), k=count)
    if is_older_release:
        kinds = [_FOR_OLDER_RELEASES.get(kind, kind) for kind in kinds]
    return {f"command-{n}": (kind, {"command": f"command-{n}", **fields(kind, n)}) for n, kind in enumerate(kinds)}


def sending_order(chance, commands):
    """A tenth go twice: half of those side by side, so that two workers race, and half much later."""
    places = []
    for place, message_id in enumerate(commands):
        places.append((place, message_id))
        if chance.random() < 0.1:
            places.append((chance.choice([place, chance.uniform(place, len(commands))]), message_id))
    return [message_id for _, message_id in sorted(places)]


class Producer:
    def __init__(self, broker, commands):
        self.released, self.confirmed = set(), set()
        self.sent = 0
        self.places = {}
        """For each command, where its first sending came, and whether the broker confirmed that very sending."""
        self._broker, self._commands = broker, commands
        self._waiting = deque()
        self._extras = itertools.count()

    @property
    def idle(self):
        return not self._waiting

    def release(self, message_ids):
        self._waiting.extend(message_ids)
        self.released.update(message_ids)

    @contextlib.contextmanager
    def trickle(self):
        """Extra deposits, so that the workers have something to try however long a fault lasts."""

        async def drip():
            while True:
                await asyncio.sleep(0.05)
                name = f"extra-{next(self._extras)}"
                self._commands[name] = ("Deposit", {"command": name, "to_id": name, "amount": 1})
                self.release([name])

        dripping = asyncio.create_task(drip())
        try:
            yield
        finally:
            dripping.cancel()

    async def run(self):
        await self._broker.keep_using(self._send_until_refused)

    async def _send_until_refused(self, channel):
        while True:
            batch = list(itertools.islice(self._waiting, _BATCH))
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
        if is_first := message_id not in self.places:
            self.places[message_id] = (place := len(self.places)), False
        await channel.default_exchange.publish(message, self._broker.commands, timeout=5)
        if is_first:
            self.places[message_id] = place, True
        self.confirmed.add(message_id)
        self.sent += 1
