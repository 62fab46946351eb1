"""How a message finds its instance, also through other services and releases, and the trace that it then joins."""

import pytest
from structlog.testing import capture_logs

from bus import InvalidMessageException
from bus.model.saga_headers import headers_for, path_in
from tests.features.sagas.looking import dead_letters, drained, notes_reach, state
from tests.features.sagas.shop import Aliased, Answer, Ask, Close, Deal, Delegate, Note, Open, Part, calls
from tests.support.otlp import Receiver
from tests.support.waiting import eventually

RELAY = """
    from msgspec import Struct

    class Question(Struct): ...
    class Answer(Struct): ...

    def handle(message: Question) -> Answer:
        return Answer()
"""
OLD = """
    from typing import Self
    from msgspec import Struct
    from bus import saga

    class Open(Struct):
        deal_id: str

    class Note(Struct):
        deal_id: str
        n: int

    @saga(by="deal_id")
    class Deal(Struct):
        deal_id: str
        notes: list[object]

        @classmethod
        def start(cls, message: Open) -> Self:
            return cls(message.deal_id, [0])

        def handle(self, message: Note) -> None:
            self.notes.append(message.n)
"""
ODD_ID = "a&b=c é%20/\n'"


async def test_handlers_pass_the_id_on_through_schedules_and_invoke(deals):
    async with deals().worker() as bus:
        await bus.invoke(Open(ODD_ID))
        await bus.send(Ask(ODD_ID), headers={"saga-id": "somebody else's"})
        await notes_reach(bus, ODD_ID, [0, "Answer"])
    assert calls == [("question", ODD_ID)]


async def test_the_id_comes_back_through_another_service(deals, service, rabbitmq_url, queue_name):
    def wired(listens, message, to):
        route = [{"message": message, "queue": queue_name(to)}]
        return {"rabbitmq": {"url": rabbitmq_url}, "listen": [{"queue": queue_name(listens)}], "route": route}

    other = service(source=RELAY, service={"name": "other"}, **wired("there", "Answer", "here"))
    async with deals(**wired("here", "Question", "there")).worker() as bus, other.worker():
        await bus.invoke(Open(ODD_ID))
        await bus.invoke(Ask(ODD_ID))
        await notes_reach(bus, ODD_ID, [0, "Answer"])
    assert calls == []


async def test_identity_beats_the_member_which_beats_the_header(deals):
    async with deals().client() as bus:
        for id in "abc":
            await bus.invoke(Open(id))
        await bus.invoke(Answer("a"), headers={"saga-id": "b"})
        await bus.invoke(Answer(""), headers={"saga-id": "b"})
        await bus.invoke(Aliased("a", real="c"), headers={"saga-id": "b"})
        # An id that is set on a send beats the path that was inherited.
        await bus.invoke(Answer(), headers=headers_for({}, "Deal", "a") | {"saga-id": "c"})
        with pytest.raises(InvalidMessageException, match="no `deal_id`, and no saga-id header"):
            await bus.invoke(Answer())

        notes = [(await state(bus, id)).notes[1:] for id in "abc"]
        assert notes == [["Answer"], ["Answer"], ["Aliased", "Answer"]]


async def test_children_get_their_own_answers_and_their_parent_gets_theirs(deals, db):
    async with deals().worker() as bus:
        # A deal has the id of a part, and both sagas take Pong.
        for id in ("d", "p1"):
            await bus.invoke(Open(id))
        await bus.send(Delegate("d", ["p1", "p2"]))
        await drained(db)

        assert [await state(bus, id) for id in ("d", "p1")] == [Deal("d", [0, "PartDone", "PartDone"]), Deal("p1", [0])]
        assert await state(bus, "d", Part) is None
    assert await db.fetchval("SELECT count(completed_at) FROM documents WHERE type = 'Part'") == 2
    assert await dead_letters(db) == []


def test_the_path_stays_small_and_ends_in_the_sender():
    for id in ("1", "é" * 500):
        headers = headers_for({f"S{n}": id for n in range(100)}, "Own", id)
        assert len(headers["saga-path"]) <= 8000 and len(path := path_in(headers)) <= 8 and [*path][-1] == "Own"


async def test_messages_that_only_a_new_release_takes_keep_their_place_in_the_saga(deals, service, db):
    async with service(source=OLD).worker(), (new := deals()).client() as bus:
        with capture_logs() as logs:
            await bus.send(Open("d"))
            await bus.send(Answer(), headers={"saga-id": "d"})
            for message in (Note("d", 1), Close("d"), Open("other"), Note("other", 2)):
                await bus.send(message)
            await notes_reach(bus, "other", [0, 2])
            await eventually(lambda: any("wait for a worker of another release" in each["event"] for each in logs))
        await notes_reach(bus, "d", [0])

        async with new.worker():
            await drained(db)
    assert (calls[-1], await dead_letters(db)) == (("close", [0, "Answer", 1]), [])


async def test_a_service_that_shares_the_schema_and_a_sagas_name_is_warned_of(deals, service):
    with capture_logs() as logs:
        async with service(source=OLD, service={"name": "other"}).worker(), deals().worker():
            assert any("has a saga called Deal too" in str(each) for each in logs)


async def test_a_saga_is_one_trace_whichever_its_messages_come_from(deals, db):
    service = deals()
    with Receiver() as otlp:
        worker = await service.start(env=otlp.env)
        async with service.client() as bus:
            await bus.send(Open("d", overdue_in=0))
            await notes_reach(bus, "d", [0, "overdue"])
            await bus.send(Ask("d"), headers={"traceparent": f"00-{7:032x}-{1:016x}-01"})
            await notes_reach(bus, "d", [0, "overdue", "Answer"])
            await bus.send(Close("d"))
            await drained(db)
        assert await worker.stop() == 0

    [(trace_id,)] = await db.fetch("SELECT DISTINCT trace_id FROM saga_steps")
    attempts = [span for span in otlp.spans if "bus.outcome" in span.attributes]
    inside = {span.attributes["bus.message.type"] for span in attempts if span.trace == trace_id}
    assert inside == {"Open", "Overdue", "Ask", "Question", "Forwarded", "Answer", "Close"}
    outside = [span for span in attempts if span.trace != trace_id]
    assert [span.attributes["bus.outcome"] for span in outside] == ["continued"] * 2
    assert outside[0].trace == f"{7:032x}"
