"""Whether a command slows down as its stream, or the whole store, grows.

The two sides of a comparison take turns command by command, so that a noisy moment falls on both.
"""

import hashlib
import random
import statistics
from pathlib import Path
from time import perf_counter

import uvloop

from benchmarks.rig import require
from benchmarks.services.bank import Account, Credit, CreditSavings, Deposited, Savings
from benchmarks.services.cards import Card, ChargeById, ChargeByNumber, ChargeByTag
from bus import Bus

STORES = {"small": 200_000, "large": 2_000_000}
_LENGTHS = {"short": 10, "long": 10_000}
_NO_CACHE = {"cache_size": 0}
_CHARGES = {"stream": ChargeById, "key": lambda card: ChargeByNumber(f"no-{card}"), "boundary": ChargeByTag}


async def _take_turns(sides):
    """Median milliseconds for each side, which is a Bus and its commands."""
    times = {name: [] for name in sides}
    order = list(sides)
    for turn in range(min(len(commands) for _, commands in sides.values())):
        order.reverse()
        for name in order:
            bus, commands = sides[name]
            began = perf_counter()
            await bus.invoke(commands[turn])
            times[name].append(1000 * (perf_counter() - began))
    return {name: statistics.median(each) for name, each in times.items()}


def long_stream(rig, *, snapshotted):
    aggregate, command = (Savings, CreditSavings) if snapshotted else (Account, Credit)
    turns = rig.scaled(500, 50)
    # Many short streams, so that the commands of the trial do not make them long.
    streams = {"short": [f"short-{turn // 2}" for turn in range(turns)], "long": ["long"] * turns}

    async def run(config):
        async with Bus.from_config(config) as bus:
            for name, ids in streams.items():
                for stream in set(ids):
                    async with bus.session() as session:
                        events = (Deposited(1, balance) for balance in range(1, _LENGTHS[name]))
                        session.events.start_stream(aggregate, stream, *events)
                        await session.save_changes()
                    await bus.invoke(command(stream, 1))
            return await _take_turns({name: (bus, [command(s, 1) for s in ids]) for name, ids in streams.items()})

    with rig.schema() as schema:
        figures = uvloop.run(run(rig.config(schema, "bank", service=_NO_CACHE if snapshotted else None)))
        right = rig.value(f"SELECT count(*) FROM {schema}.events WHERE (data->>'balance')::bigint = version")
        wanted = sum(_LENGTHS[name] * len(set(ids)) + turns for name, ids in streams.items())
        require(right == wanted, "A balance is wrong")
    return figures


class Store:
    """A schema filled by seed.sql, and checked by loading from it through the product."""

    def __init__(self, rig, schema, events):
        self.schema = schema
        self.config = rig.config(self.schema, "cards", service=_NO_CACHE)
        count = events // 20
        self.cards = [hashlib.md5(str(number).encode()).hexdigest() for number in range(count)]
        random.Random(1).shuffle(self.cards)
        self._used = 0
        uvloop.run(self._load([]))  # The product makes the schema, and declares its indexes while it is empty.
        script = Path(__file__).with_name("seed.sql").read_text()
        with rig.db.transaction():
            rig.db.execute(script.replace("{schema}", self.schema).replace("{cards}", str(count)))
        tables = rig.db.execute("SELECT tablename FROM pg_tables WHERE schemaname = %s", [schema]).fetchall()
        rig.db.execute("VACUUM ANALYZE " + ", ".join(f"{schema}.{table}" for (table,) in tables))
        rig.db.execute("CHECKPOINT")
        uvloop.run(self._load(self.cards[-50:]))

    @classmethod
    def of(cls, rig, size):
        """Seeded once, and shared by the rounds."""
        if size not in rig.stores:
            rig.stores[size] = cls(rig, rig.new_name(), rig.scaled(STORES[size], STORES[size] // 100))
        return rig.stores[size]

    def take(self, count):
        """Cards that no trial has used, as long as there are any."""
        self._used += count
        return [self.cards[place % len(self.cards)] for place in range(self._used - count, self._used)]

    async def _load(self, cards):
        async with Bus.from_config(self.config) as bus, bus.session() as session:
            for card in cards:
                state = await session.events.fetch_latest(Card, card)
                require(state == Card(card, f"no-{card}", 19), f"seed.sql does not match the schema: {state}")


def store_size(rig):
    stores = {size: Store.of(rig, size) for size in STORES}
    turns, figures = rig.scaled(600, 30), {}
    heads = {size: rig.value(f"SELECT last_value FROM {store.schema}.event_numbers") for size, store in stores.items()}

    async def run():
        async with Bus.from_config(stores["small"].config) as small, Bus.from_config(stores["large"].config) as large:
            for way, command in _CHARGES.items():
                sides = {
                    f"{way}_{size}": (bus, [command(card) for card in stores[size].take(turns)])
                    for size, bus in (("small", small), ("large", large))
                }
                figures.update(await _take_turns(sides))

    uvloop.run(run())
    for size, store in stores.items():
        right = (
            f"SELECT count(*) FROM {store.schema}.events WHERE number > %s AND (data->>'balance')::int = version - 1"
        )
        require(rig.value(right, heads[size]) == turns * len(_CHARGES), f"A balance is wrong in the {size} store")
    return figures
