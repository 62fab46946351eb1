"""The same cases against PostgreSQL and against the test kit's memory."""

from datetime import UTC, datetime

import pytest

from bus import ConcurrencyException, DuplicateNaturalKeyException
from bus.features.boundaries.load import BoundaryGuard
from bus.handling.rejection import Rejection
from bus.model.events import StoredEvent
from bus.model.unit import InboxKey, InboxMark, StreamWrite, UnitOfWork, Write
from bus.postgres.committer import AlreadyHandled
from bus.postgres.loader import HEAD_ONLY, BoundaryRequest, LoadRequest, StreamRequest, TagRequest
from bus.store.writes import KeyChange, Snapshot
from bus.testing.memory_storage import MemoryStorage

NOW = datetime(2030, 1, 2, 3, 4, 5, 6, UTC)
KEY = InboxKey(b"m" * 16, "handler")


@pytest.fixture(params=["postgresql", "memory"])
async def storage(request, service):
    if request.param == "memory":
        yield MemoryStorage()
    else:
        async with service().client() as bus:
            yield bus._store.storage


def event(stream, version, name="Noted"):
    return StoredEvent(stream, version, name, f'{{"n": {version}, "text": "é\\u0000"}}', NOW, "cause", None)


def appending(stream, expected, count=1, *writes, name="Noted", tags=None, archive=False, unit=None, stamp=NOW):
    unit = unit or UnitOfWork()
    unit.streams[stream] = StreamWrite(stream, "Book", expected, expected + count, archive, stamp if expected else None)
    unit.events += [(event(stream, expected + n + 1, name), tags) for n in range(count)]
    for write in writes:
        unit.add(write)
    return unit


def marked(unit, keep=60, response=None):
    unit.marks.append(InboxMark(*KEY, keep, None, response))
    return unit


async def commit(storage, *units):
    for unit in units:
        await storage.commit(unit, None, 5)


async def read(storage, *arguments, **options):
    [rows] = (await storage.load(LoadRequest([StreamRequest(*arguments, **options)]))).rows
    rows.events = list(rows.events)
    return rows


async def holder_of(storage, key):
    return (await read(storage, "", "Book", key)).stream_id


async def matching(storage, tags, types=None):
    return dict((await storage.load(LoadRequest(boundary=BoundaryRequest([TagRequest(tags, types)])))).matches.events)


async def test_a_missing_stream_has_no_id_and_no_events(storage):
    rows = await read(storage, "a")
    assert (rows.stream_id, rows.version, rows.events) == (None, 0, [])


async def test_events_come_back_as_stored_from_any_version_on(storage):
    await commit(storage, appending("a", 0, 2), appending("b", 0), appending("a", 2, archive=True))
    rows = await read(storage, "a")
    assert (rows.stream_id, rows.aggregate, rows.version, rows.archived) == ("a", "Book", 3, True)
    assert sorted(rows.events) == [event("a", n) for n in (1, 2, 3)]
    later, head = await read(storage, "a", after=2), await read(storage, "a", after=HEAD_ONLY)
    assert (later.after, later.events, head.version, head.events) == (2, [event("a", 3)], 3, [])


@pytest.mark.parametrize("expected", [0, 1, 3])
@pytest.mark.parametrize("count", [0, 1], ids=["check", "append"])
async def test_a_wrong_version_refuses_the_whole_unit(storage, expected, count):
    await commit(storage, appending("a", 0, 2))
    unit = appending("a", expected, count, unit=appending("b", 0, 1, KeyChange("Book", "b", None, "k"), tags=["t:1"]))
    with pytest.raises(ConcurrencyException) as caught:
        await commit(storage, marked(unit))
    assert (caught.value.stream_id, caught.value.expected_version, caught.value.actual_version) == ("a", expected, 2)
    assert ((await read(storage, "b")).version, await holder_of(storage, "k")) == (0, None)
    assert (await matching(storage, ["t:1"]), (await storage.load(LoadRequest(inbox=[KEY]))).marks) == ({}, {})


async def test_checking_a_missing_stream_does_not_start_it(storage):
    await commit(storage, appending("a", 0, 0))
    assert (await read(storage, "a")).stream_id is None


async def test_a_duplicate_gets_the_first_response_even_if_it_also_conflicts(storage):
    await commit(storage, marked(appending("a", 0), response=b"1"))
    assert (await storage.load(LoadRequest(inbox=[KEY]))).marks[KEY].response == b"1"
    with pytest.raises(AlreadyHandled) as caught:
        await commit(storage, marked(appending("a", 0), response=b"2"))
    assert caught.value.mark.response == b"1"


async def test_a_rejection_is_stored_only_with_the_rest_of_its_unit(storage, db):
    def rejecting(detail, expected):
        names = {"service": "s", "message_id": "m", "message_type": "T", "handler": "H", "queue": None}
        row = Rejection(**names, keep=60, stream_id="a", status=404, detail=detail, answered=False, body=b"\0\xff")
        return marked(appending("a", expected, 0, row))

    with pytest.raises(ConcurrencyException):
        await commit(storage, rejecting("stale", 1))
    await commit(storage, rejecting("first", 0))
    with pytest.raises(AlreadyHandled):
        await commit(storage, rejecting("again", 0))
    if isinstance(storage, MemoryStorage):
        rows = [(row.detail, row.body) for unit in storage.units for row in unit.writes.values()]
    else:
        rows = list(map(tuple, await db.fetch("SELECT detail, body FROM rejections")))
    assert rows == [("first", b"\0\xff")]


async def test_a_mark_that_is_not_kept_only_checks(storage):
    await commit(storage, marked(UnitOfWork(), keep=0), marked(UnitOfWork()))
    with pytest.raises(AlreadyHandled):
        await commit(storage, marked(UnitOfWork(), keep=0))


async def test_a_natural_key_is_unique_and_can_be_changed_swapped_and_freed(storage):
    await commit(storage, *(appending(id, 0, 1, KeyChange("Book", id, None, f"k'{id}")) for id in "ab"))
    with pytest.raises(DuplicateNaturalKeyException, match="Book"):
        await commit(storage, appending("c", 0, 1, KeyChange("Book", "c", None, "k'a")))
    swap = appending("a", 1, 1, KeyChange("Book", "a", "k'a", "k'b"))
    await commit(storage, appending("b", 1, 1, KeyChange("Book", "b", "k'b", "k'a"), unit=swap))
    assert [await holder_of(storage, key) for key in ("k'a", "k'b")] == ["b", "a"]
    await commit(storage, appending("a", 2, 1, KeyChange("Book", "a", "k'b", None)))
    assert await holder_of(storage, "k'b") is None


async def test_a_cached_version_of_another_stream_does_not_hide_events_found_by_key(storage):
    await commit(storage, appending("a", 0, 2, KeyChange("Book", "a", None, "k")))
    same, other = await read(storage, "a", "Book", "k", 1), await read(storage, "b", "Book", "k", 1)
    assert (same.after, len(same.events), other.after, len(other.events)) == (1, 1, 0, 2)


async def test_tags_match_all_together_and_by_type_in_commit_order(storage):
    await commit(storage, appending("b", 0, tags=["x:1", "y:1"]), appending("a", 0, tags=["x:1"], name="Other"))

    async def streams(*query):
        return [found.stream_id for _, found in sorted((await matching(storage, *query)).items())]

    assert await streams(["x:1"]) == ["b", "a"]
    assert (await streams(["x:1", "y:1"]), await streams(["x:1"], ["Other"]), await streams(["z:1"])) == (
        ["b"],
        ["a"],
        [],
    )


async def test_a_boundary_refuses_only_after_a_later_match(storage):
    await commit(storage, appending("a", 0, tags=["x:1"]))
    guard = BoundaryGuard(["x:1"], ["Noted"], max(await matching(storage, ["x:1"])), NOW)
    await commit(storage, appending("a", 1, tags=["x:2"]), appending("a", 2, tags=["x:1"], name="Other"))
    await commit(storage, appending("b", 0, 1, guard, tags=["x:1"]))
    with pytest.raises(ConcurrencyException, match="tagged x:1"):
        await commit(storage, appending("c", 0, 1, guard))


async def test_a_snapshot_and_the_events_after_it_cover_the_stream(storage):
    await commit(storage, appending("a", 0, 2, Snapshot("a", "Book", "print", 2, '"\\u0000"', NOW)), appending("a", 2))
    rows = await read(storage, "a", "Book", fingerprint="print")
    assert (rows.snapshot_version, rows.snapshot) in [(2, '"\\u0000"'), (0, None)]
    assert sorted(rows.events) == [event("a", n) for n in range(rows.snapshot_version + 1, 4)]
    assert (await read(storage, "a", "Book", fingerprint="other code")).snapshot is None


async def test_a_kind_of_write_that_it_does_not_know_fails_the_commit(storage):
    class Novelty(Write, frozen=True):
        kind = "novelty"

    with pytest.raises(Exception, match="novelty"):
        await commit(storage, appending("a", 0, 1, Novelty()))
    assert (await read(storage, "a")).version == 0


async def test_a_version_with_another_stamp_is_another_state(storage):
    await commit(storage, appending("a", 0, 2, tags=["x:1"]))
    lost = NOW.replace(microsecond=7)
    for after, stamp, read_from in [(1, NOW, 1), (2, NOW, 2), (1, lost, 0), (2, lost, 0), (3, lost, 0)]:
        rows = await read(storage, "a", "Book", after=after, stamp=stamp)
        assert (rows.after, len(rows.events), rows.stamp) == (read_from, 2 - read_from, NOW)
    last = max(await matching(storage, ["x:1"]))
    guards = BoundaryGuard(["x:1"], None, last, lost), BoundaryGuard(["x:1"], None, last + 9, lost)
    for unit in (*(appending("a", 2, n, stamp=lost) for n in (0, 1)), *(appending("b", 0, 1, g) for g in guards)):
        with pytest.raises(ConcurrencyException):
            await commit(storage, unit)


async def test_a_key_can_be_checked_without_being_taken(storage):
    is_free = KeyChange("Book", None, None, "k")
    await commit(storage, appending("a", 0, 1, is_free))
    assert await holder_of(storage, "k") is None
    await commit(storage, appending("b", 0, 1, is_free, KeyChange("Book", "b", None, "k")))
    with pytest.raises(DuplicateNaturalKeyException):
        await commit(storage, appending("c", 0, 1, is_free))
