"""Committing a unit of work, and what follows when the commit refuses it."""

from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from functools import partial

from bus.errors import ConcurrencyException, DuplicateNaturalKeyException, KeyTakenMeanwhile
from bus.model.unit import UnitOfWork
from bus.store.cache import StreamRef
from bus.store.changes import Changes
from bus.store.own_commits import report_own_commit
from bus.store.stage import stage
from bus.store.writes import KeyChange


async def save(changes: Changes) -> None:
    """Stage and commit, for a caller who waits."""
    unit = await stage(changes, in_place=True)
    await commit(changes, unit, changes.store.config.postgres.timeout, partial(stage, changes))


async def commit(
    changes: Changes, unit: UnitOfWork, patience: float | None, stage_again: Callable[[], Awaitable[UnitOfWork]]
) -> None:
    """`stage_again` is used if another writer has moved a stream or a document that this unit writes unread."""
    store = changes.store
    if not store.indexes_are_declared:
        await store.declare_indexes()
    try:
        await store.storage.commit(unit, changes.transaction or changes.shared_lock, patience)
    except DuplicateNaturalKeyException as error:
        if changes.documents.sought.intersection(error._claims) or await _lost_race_for_key(changes, unit):
            raise KeyTakenMeanwhile(str(error)) from None
        raise
    except ConcurrencyException as error:
        if not _writes_unread(changes, error):
            if error._hopeless:
                await store.storage.explain(error)
            raise
        within = changes.transaction
        # A lock lasts as long as its transaction, and a caller's connection may be in none.
        async with within.all_or_nothing() if within and within.callers else nullcontext():
            # A plain append depends on no version. Lock the streams, and stage it again after their newest events.
            documents = list(changes.documents.changed())
            streams = [StreamRef(None, stream_id) for stream_id in unit.streams]
            await changes.lock(streams, [(each.kind.name, each.id) for each in documents])
            for each in documents:
                each.base = None if each.is_blind else each.base
            for stream in changes.streams.values():
                if not stream.decided_on and not stream.started_as:
                    stream.head = None
            await store.storage.commit(unit := await stage_again(), changes.transaction, patience)
    if changes.has_documents:
        changes.documents.is_committed = True
    report_own_commit(changes, unit)
    if changes.transaction is None or not changes.transaction.callers:
        changes.transaction = None
        for (aggregate, stream_id), latest in unit.states.items():
            store.aggregates.cache.put(StreamRef(aggregate, stream_id), latest)


async def _lost_race_for_key(changes: Changes, unit: UnitOfWork) -> bool:
    """Whether the key that the commit refused is one that this unit had looked up and found free."""
    wanted = {(w.aggregate, w.new_key) for w in unit.writes.values() if isinstance(w, KeyChange) and w.new_key}
    missed = [ref for ref, found in changes.keys.found.items() if not found]
    raced_for = [ref for ref in missed if ref.aggregate and (ref.aggregate.name, ref.id) in wanted]
    if len(raced_for) in (0, len(wanted)):
        return bool(raced_for)
    holders, _ = await changes.store.aggregates.read(raced_for, (), changes.transaction)
    return any(holder.stream_id for holder in holders)


def _writes_unread(changes: Changes, conflict: ConcurrencyException) -> bool:
    if conflict._document and (document := changes.documents.opened.get(conflict._document)):
        conflict._hopeless = not (document.is_blind or conflict.expected_version or _has_read(changes))
        return document.is_blind
    stream = changes.streams.get(conflict.stream_id or "")
    if stream is None or stream.decided_on:
        return False
    if stream.started_as:
        # With nothing else read, another attempt would only start the same stream again.
        conflict._hopeless = not _has_read(changes)
    return not stream.started_as


def _has_read(changes: Changes) -> bool:
    others = changes.writes or changes.keys.found or changes.transaction or changes.documents.has_read
    return bool(others) or any(each.decided_on for each in changes.streams.values())
