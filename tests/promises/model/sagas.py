"""A saga, and its model. An instance is its facts: each is the marks that it then had, and whether it had ended."""

import asyncio
from datetime import timedelta
from typing import Self

from msgspec import Struct

from bus import Completed, ProblemException, Timeout, saga
from tests.promises.model.domain import Notice
from tests.promises.model.model import Fact

MOVES = ("begin", "mark", "wait", "fail", "finish")


class BeginErrand(Struct):
    errand: str
    n: int


class RunErrand(Struct):
    errand: str
    n: int
    move: str


class ErrandDue(Struct):
    n: int


@saga(by="errand")
class Errand(Struct):
    errand: str
    marks: list[int]

    @classmethod
    def start(cls, message: BeginErrand) -> tuple[Self, Notice]:
        return cls(message.errand, [message.n]), Notice(message.n)

    async def handle(self, message: RunErrand) -> tuple[Notice, Timeout | Completed | None]:
        self.marks.append(message.n)
        await asyncio.sleep(0)
        if message.move == "fail":
            raise LookupError
        results = {"wait": Timeout(ErrandDue(message.n), delay=timedelta(days=1)), "finish": Completed()}
        return Notice(message.n), results.get(message.move)

    def handle_due(self, message: ErrandDue) -> None: ...

    def late(self, message: RunErrand) -> None:
        self.marks.append(-message.n)


def instances(store):
    return {fact.key: fact.value for fact in store.rows("sagas")}


def _apply(store, errand, n, move):
    """Gives the name of the error that the message must end in, or None."""
    marks, has_ended = instances(store).get(errand, (None, False))
    if (marks is None) != (move == "begin"):
        return "ProblemException" if marks is None else None
    if has_ended:
        store.facts.append(Fact("sagas", errand, ([*marks, -n], True)))
    elif move == "fail":
        return "LookupError"
    else:
        store.facts += [Fact("sagas", errand, ([*(marks or ()), n], move == "finish")), Fact("sent", None, n)]
        if move == "wait":
            store.facts.append(Fact("timeouts", errand, n))
        if move == "finish":
            store.facts = [fact for fact in store.facts if (fact.table, fact.key) != ("timeouts", errand)]
    return None


async def _invoke(bus, errand, n, move):
    try:
        await bus.invoke(_message(errand, n, move), message_id=f"m-{n}")
    except (ProblemException, LookupError) as error:
        return type(error).__name__
    return None


def _message(errand, n, move):
    return BeginErrand(errand, n) if move == "begin" else RunErrand(errand, n, move)


async def deliver(sequence, bus, errand, move, *, queued, twice):
    n, world = sequence.serial(), sequence.world
    due = _apply(sequence.store, errand, n, move)
    for _ in range(1 + twice):
        if queued and due != "ProblemException":  # From a queue, it would wait for the start.
            await world.buses[bus].send(_message(errand, n, move), message_id=f"m-{n}")
            assert (await world.queue_emptied()).get(f"m-{n}") == due
        else:
            assert await _invoke(world.buses[bus], errand, n, move) == due


async def race(sequence, errand, moves):
    """Any order is right, so the model is told the order that was stored."""
    world, has_begun = sequence.world, errand in instances(sequence.store)
    racers = {sequence.serial(): move if has_begun else "begin" for move in moves}
    calls = (_invoke(bus, errand, *racer) for bus, racer in zip(world.buses.values(), racers.items(), strict=False))
    assert await asyncio.gather(*calls) == [None] * len(racers)
    sql = (
        "SELECT abs(n::int) FROM documents, json_array_elements_text(body->'marks') n WHERE type = 'Errand' AND id = $1"
    )
    stored = [n for (n,) in await world.db.fetch(sql, errand)]
    for n in sorted(racers, key=lambda n: stored.index(n) if n in stored else len(stored)):
        _apply(sequence.store, errand, n, racers[n])
