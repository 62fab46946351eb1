"""A document class, and its model. A document is its latest fact: a Card, or None once it is deleted."""

import asyncio
from contextlib import nullcontext, suppress
from typing import Annotated, NamedTuple

from hypothesis import strategies as st
from msgspec import Struct
from msgspec.structs import replace

from bus import (
    ConcurrencyException,
    Delete,
    DuplicateNaturalKeyException,
    Entity,
    Indexed,
    Insert,
    Range,
    Save,
    document,
)
from tests.promises.model.domain import Notice
from tests.promises.model.model import Fact

WAYS = ("session", "committed", "rolled back", "invoke", "queue")
_REFUSALS = (ConcurrencyException, DuplicateNaturalKeyException)
_rivals = {}
"""By the number of a command, what to run between the load and the commit of its first attempt."""


@document
class Card(Struct):
    id: str
    slot: Annotated[int | None, Indexed(unique=True)]
    marks: list[int]
    revision: int = 0


class Edit(NamedTuple):
    action: str
    id: str
    slot: int | None


slots = st.sampled_from([None, 9, 10, 11])
edit = st.builds(Edit, st.sampled_from(["save", "save", "insert", "delete"]), st.sampled_from("abc"), slots)
edits = st.lists(edit, min_size=1, max_size=2, unique_by=lambda each: each.id)


class EditCards(Struct):
    n: int
    first_id: str
    last_id: str
    edits: list[Edit]


def _decide(edits, cards, n):
    """Each action with the instance to give it. There is nothing to delete of a missing card."""
    for action, id, slot in edits:
        card = cards[id]
        if action == "delete":
            yield from [(action, card)] if card else []
        elif action == "save" and card:
            yield action, replace(card, slot=slot, marks=[*card.marks, n])
        else:
            yield action, Card(id, slot, [n])


async def handle(
    command: EditCards,
    first: Annotated[Card | None, Entity("first_id")],
    last: Annotated[Card | None, Entity("last_id")],
):
    if rival := _rivals.pop(command.n, None):
        await rival()
    results = {"save": Save, "insert": Insert, "delete": Delete}
    writes = _decide(command.edits, {command.first_id: first, command.last_id: last}, command.n)
    return *(results[action](card) for action, card in writes), Notice(command.n)


def _latest(store):
    return {fact.key: fact for fact in store.rows("documents")}


def cards(store):
    return {id: fact.value for id, fact in _latest(store).items() if fact.value}


def _commit(store, edits, n, seen, *, retries):
    """Gives the name of the error that a decision on the facts `seen` must end in, or None."""
    had = {each.id: seen[each.id].value if each.id in seen else None for each in edits}
    writes, now = list(_decide(edits, had, n)), cards(store)
    if any(action == "insert" and had[card.id] for action, card in writes):
        return "ConcurrencyException"
    if any(had[card.id] is not now.get(card.id) for _, card in writes):
        return _commit(store, edits, n, _latest(store), retries=False) if retries else "ConcurrencyException"
    new = {card.id: None if do == "delete" else replace(card, revision=card.revision + 1) for do, card in writes}
    taken = [card.slot for card in (now | new).values() if card and card.slot is not None]
    if len(set(taken)) < len(taken):
        return "DuplicateNaturalKeyException"
    store.facts += [*(Fact("documents", id, card) for id, card in new.items()), Fact("sent", None, n)]
    return None


async def _error_of(call):
    try:
        await call
    except _REFUSALS as error:
        return type(error).__name__
    return None


async def _in_session(bus, connection, edits, n, rival):
    async with bus.session(connection) as session:
        loaded = {each.id: await session.documents.load(Card, each.id) for each in edits}
        await rival()
        for action, card in _decide(edits, loaded, n):
            getattr(session.documents, action)(card)
        session.send(Notice(n))
        await session.save_changes()


async def play(sequence, bus, way, edits, rival=None):
    """`rival` is a bus and its edits, which come between the load and the commit."""
    world, store, n, seen = sequence.world, sequence.store, sequence.serial(), _latest(sequence.store)
    bus, connection = world.buses[bus], world.connections[0] if way in ("committed", "rolled back") else None

    async def interfere():
        if rival:
            await play(sequence, rival[0], "session", rival[1])

    async def deliver():
        command = EditCards(n, edits[0].id, edits[-1].id, edits)
        if way == "invoke":
            return await _error_of(bus.invoke(command, message_id=f"m-{n}"))
        await bus.send(command, message_id=f"m-{n}")
        return (await world.queue_emptied()).get(f"m-{n}")

    if is_handled := way in ("invoke", "queue"):
        _rivals[n] = interfere
        error = await deliver()
    else:
        with suppress(InterruptedError):
            async with connection.transaction() if connection else nullcontext():
                error = await _error_of(_in_session(bus, connection, edits, n, interfere))
                if way == "rolled back":
                    raise InterruptedError
    before = list(store.facts)
    assert error == (due := _commit(store, edits, n, seen, retries=is_handled)), f"Got {error}, not {due}"
    sequence.count(f"documents: {error or 'saved'}")
    if way == "rolled back":
        store.facts = before
    if is_handled and error is None:
        assert await deliver() is None  # A duplicate, which must leave the tables as they are.


async def race(sequence, id):
    """Any order is right, so the model is told the order that was stored."""
    world, edits = sequence.world, [Edit("save", id, None)]
    racers = {sequence.serial(): bus for bus in world.buses.values()}
    await asyncio.gather(*(bus.invoke(EditCards(n, id, id, edits)) for n, bus in racers.items()))
    sql = "SELECT n::int FROM documents, json_array_elements_text(body->'marks') n WHERE type = 'Card' AND id = $1"
    stored = [n for (n,) in await world.db.fetch(sql, id)]
    for n in sorted(racers, key=lambda n: stored.index(n) if n in stored else len(stored)):
        _commit(sequence.store, edits, n, _latest(sequence.store), retries=False)


async def find(sequence, bus, low, descending, limit):
    due = [card for card in cards(sequence.store).values() if low is None or (card.slot or 0) >= low]
    due.sort(key=lambda card: (card.slot is None, card.slot, card.id), reverse=descending)
    found, after = [], None
    async with sequence.world.buses[bus].session() as session:
        for _ in range(0, len(due) or 1, limit):
            where, order = {"slot": Range(low)} if low else {}, "-slot" if descending else "slot"
            page = await session.documents.find(Card, where, order_by=order, limit=limit, after=after)
            found, after = found + page.items, page.next
    assert (found, after) == (due, None), f"Found {found} and then {after}, not {due}"
