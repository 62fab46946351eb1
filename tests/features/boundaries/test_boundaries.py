"""Dynamic consistency boundaries."""

import asyncio
import json
import random
from contextlib import AsyncExitStack
from typing import Annotated

import pytest
from msgspec import Struct, defstruct, field

from bus import (
    BoundaryModel,
    ConcurrencyException,
    ConfigurationException,
    EventBoundary,
    EventTagQuery,
    ProblemException,
    Reply,
    Tag,
)
from tests.support.bank import append, history

calls = []
NO_RETRY = [{"exception": "ConcurrencyException"}]


class Happened(Struct):
    name: str
    tags: list[Annotated[str, Tag("t")]]
    last_seen: str | None = None
    query: list[tuple[list[str], list[int]]] = field(default_factory=list)


TYPES = [defstruct(f"Type{n}", [], bases=(Happened,), module=__name__) for n in range(10)]
globals().update({cls.__name__: cls for cls in TYPES})


class Seen(Struct):
    names: list[str] = field(default_factory=list)

    def apply(self, event: Happened):
        self.names.append(event.name)


class Ask(Struct):
    query: list[tuple[list[str], list[int]]]
    """Items, each of tags and of types."""


class Decide(Ask):
    name: str = ""
    type: int = 0
    tags: list[str] = field(default_factory=list)


class AskOptional(Ask):
    pass


class AskRequired(Ask):
    pass


class Misspelt(Struct):
    pass


class BoundaryHandler:
    def load(self, command: Ask) -> EventTagQuery:
        query = None
        for (first, *more), types in command.query:
            query = query.or_tag("t", first) if query else EventTagQuery.for_tag("t", first)
            for tag in more:
                query = query.and_tag("t", tag)
            query = query.of_types(*(TYPES[n] for n in types))
        return query

    def before(self, command: Misspelt) -> EventTagQuery:
        return EventTagQuery.for_tag("tt", "a")

    def handle(self, command: Ask | Misspelt, seen: Annotated[Seen, BoundaryModel()]):
        return Reply(seen.names)

    def handle_optional(self, command: AskOptional, seen: Annotated[Seen | None, BoundaryModel()]):
        return Reply(seen is None)

    def handle_required(self, command: AskRequired, seen: Annotated[Seen, BoundaryModel(required=True)]): ...

    async def handle_decide(self, command: Decide, boundary: Annotated[EventBoundary[Seen], BoundaryModel()]):
        last = boundary.aggregate.names[-1] if boundary.aggregate.names else None
        boundary.append(TYPES[command.type](command.name, command.tags, last, command.query))
        for between_load_and_commit in calls:
            await between_load_and_commit()


async def clients(exits, service, count, **sections):
    made = service(**sections)
    return [await exits.enter_async_context(made.client()) for _ in range(count)]


async def test_any_item_may_match_and_needs_one_of_its_types_and_all_its_tags(bus):
    await append(bus, "s", TYPES[0]("0a", ["a"]), TYPES[1]("1ab", ["a", "b"]))
    await append(bus, "r", TYPES[2]("2b", ["b"]), TYPES[0]("0ab", ["b", "a"]), TYPES[0]("none", []))
    for query, names in [
        ([(["a"], [])], ["0a", "1ab", "0ab"]),
        ([(["a", "b"], [])], ["1ab", "0ab"]),
        ([(["b"], [0, 2])], ["2b", "0ab"]),
        ([(["b"], [2]), (["a"], [0]), (["b", "a"], [0])], ["0a", "2b", "0ab"]),
        ([(["c"], [])], []),
    ]:
        assert await bus.invoke(Ask(query)) == names


async def test_no_match_is_none_if_allowed_and_a_stop_if_required(bus):
    assert await bus.invoke(AskOptional([(["a"], [])])) is True
    with pytest.raises(ProblemException, match="Seen was not found"):
        await bus.invoke(AskRequired([(["a"], [])]))


async def test_a_tag_that_no_event_has_is_an_error_and_not_an_empty_state(bus):
    with pytest.raises(ConfigurationException, match="Did you mean 't'"):
        await bus.invoke(Misspelt())


@pytest.mark.parametrize(
    ("rival", "conflicts"),
    [((0, ["a", "b"]), True), ((1, ["a", "b"]), False), ((0, ["a"]), False), ((0, ["c"]), False)],
)
async def test_only_an_event_that_matches_the_query_is_a_conflict(service, rival, conflicts):
    async with AsyncExitStack() as exits:
        bus, other = await clients(exits, service, 2, on_error=NO_RETRY)
        calls.append(lambda: append(other, "s", TYPES[rival[0]]("rival", rival[1])))
        [result] = await asyncio.gather(bus.invoke(Decide([(["a", "b"], [0])], tags=["z"])), return_exceptions=True)
    assert type(result) is (ConcurrencyException if conflicts else type(None))


@pytest.mark.parametrize(("processes", "related"), [(16, True), (1, True), (16, False)])
async def test_of_sixteen_writers_that_read_an_empty_tag_one_wins_unless_their_tags_differ(service, processes, related):
    calls.append(asyncio.Barrier(16).wait)
    async with AsyncExitStack() as exits:
        writers = await clients(exits, service, processes, on_error=NO_RETRY) * (16 // processes)
        tags = [["a" if related else f"own-{n}"] for n in range(16)]
        work = (writer.invoke(Decide([(own, [])], tags=own)) for writer, own in zip(writers, tags, strict=True))
        results = await asyncio.gather(*work, return_exceptions=True)
    assert results.count(None) == (1 if related else 16)
    assert all(isinstance(result, ConcurrencyException | None) for result in results)


async def test_in_a_seeded_race_every_writer_saw_the_true_preceding_match(service, db):
    """Twenty boundary writers, and two that append the same tags to plain streams."""
    conflicts = []

    def some(chance, most, fewest=1):
        return chance.sample(range(10), chance.randint(fewest, most))

    async def write(number, bus):
        chance = random.Random(number)
        for turn in range(20):
            name, type, tags = f"{number}-{turn}", chance.randrange(10), [str(n) for n in some(chance, 3)]
            query = [([str(n) for n in some(chance, 2)], some(chance, 4, 0)) for _ in range(chance.randint(1, 3))]
            try:
                await (
                    bus.invoke(Decide(query, name, type, tags))
                    if number < 20
                    else append(bus, "s", TYPES[type](name, tags))
                )
            except ConcurrencyException:
                conflicts.append(name)

    async with AsyncExitStack() as exits:
        writers = await clients(exits, service, 22, on_error=NO_RETRY, postgres={"lock_timeout": "60s"})
        await asyncio.gather(*(write(number, bus) for number, bus in enumerate(writers)))

    rows = await db.fetch("SELECT type, data FROM events ORDER BY number")
    events = [{**json.loads(data), "type": int(type[4:])} for type, data in rows]
    for place, event in enumerate(events):
        matches = [
            earlier["name"]
            for earlier in events[:place]
            if any(
                set(tags) <= set(earlier["tags"]) and (not types or earlier["type"] in types)
                for tags, types in event["query"]
            )
        ]
        assert event["last_seen"] == (matches[-1] if matches else None)
    assert len(events) + len(conflicts) == 22 * 20
    assert conflicts and any(event["last_seen"] for event in events)


async def test_the_course_example_holds_both_its_rules_and_appends_to_the_bound_stream(service):
    from handlers.courses.course import CourseOffered, StudentSubscribed
    from handlers.courses.offer_course import OfferCourse
    from handlers.courses.subscribe_student import SubscribeStudent

    async with AsyncExitStack() as exits:
        buses = await clients(exits, service, 3, handlers=["handlers"])
        for course in "vwxyz":
            await buses[0].invoke(OfferCourse(course, seats=2))
        commands = [SubscribeStudent("v", f"s{n}") for n in range(6)] + [SubscribeStudent(c, "keen") for c in "wxyz"]
        results = await asyncio.gather(
            *(buses[n % 3].invoke(c) for n, c in enumerate(commands)), return_exceptions=True
        )
        assert sorted(str(r) for r in results if r) == ["A student may take 3 courses", *["The course is full"] * 4]
        assert [type(e) for e in await history(buses[0], "v")] == [CourseOffered, StudentSubscribed, StudentSubscribed]
