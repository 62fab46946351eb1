"""Ordinary Python that says the same thing another way works too."""

import sys
import textwrap

import pytest

from bus import InvalidMessageException
from tests.support.bank import Account, Credited, Notice, Opened, count, history, latest, open_account, start

PRELUDE = """
from __future__ import annotations
from typing import Annotated, Generic, TypeVar
from msgspec import Struct
from bus import *
from tests.support.bank import Account, Credited, Notice, Opened

class Do(Struct):
    account_id: str

Written = Annotated[Account, WriteAggregate()]
"""
CREDITING = {
    "a marked function": """
        @aggregate_handler
        def credit(command: Do, account: Account): return Credited(1)
    """,
    "a marked method": """
        class Accounts:
            @consistent_aggregate_handler
            def credit(self, command: Do, account: Account): return Credited(1)
    """,
    "a nested class": """
        class DoHandler:
            class Fee(Struct):
                amount: int
            def load(self) -> Fee: return self.Fee(1)
            def handle(self, command: Do, account: Written, fee: Fee): return Credited(fee.amount)
    """,
    "a generic parent": """
        M, A = TypeVar("M"), TypeVar("A")
        class Crediting(Generic[M, A]):
            def handle(self, command: M, account: Annotated[A, WriteAggregate()]): return Credited(1)
        class OfAccounts(Crediting[M, Account]): ...
        class DoHandler(OfAccounts[Do]): ...
    """,
    "an ignored parent": """
        @ignore
        class ParentHandler:
            def handle(self, command: Do, account: Written): return Credited(1)
        class DoHandler(ParentHandler): ...
    """,
    "methods whose names are near a step's": """
        class DoHandler:
            def upload(self): return 1
            def invalidate_cache(self): ...
            def handle(self, command: Do, account: Written):
                self.invalidate_cache()
                return [Credited(self.upload()) for _ in range(1)]
    """,
    "a bool that is passed on": """
        def load(command: Do) -> bool: return True
        def handle(command: Do, account: Written, wanted: bool): return Credited(int(wanted))
    """,
}


def module_of(made):
    return sys.modules[made.sections["service"]["handlers"][0]]


@pytest.mark.parametrize("form", CREDITING)
async def test_a_handler_may_be_written_with(service, form):
    made = service(source=PRELUDE + textwrap.dedent(CREDITING[form]))
    async with made.client() as bus:
        await open_account(bus)
        await bus.invoke(module_of(made).Do("a"))
        assert (await history(bus), bus._application.warnings) == ([Opened(), Credited(1)], [])


async def test_a_step_may_return_either_its_data_or_a_stop_with_messages(service, db):
    source = """
        def load(command: Do) -> int | tuple[HandlerContinuation, OutgoingMessages]:
            return 1 if command.account_id == "a" else (HandlerContinuation.STOP, OutgoingMessages([Notice("no")]))
        def handle(command: Do, amount: int): return Reply(amount)
    """
    made = service(source=PRELUDE + textwrap.dedent(source), route=[{"message": "Notice", "queue": "out"}])
    async with made.client() as bus:
        assert [await bus.invoke(module_of(made).Do(id)) for id in "ab"] == [1, None]
    assert await count(db, "queued") == 1


async def test_a_returned_aggregate_is_never_stored_as_an_event(service):
    source = "def handle(command: Do, account: Written) -> tuple[Account, Credited]: return account, Credited(1)"
    made = service(source=PRELUDE + source)
    async with made.client() as bus:
        await open_account(bus)
        await bus.invoke(module_of(made).Do("a"), Account)
        with pytest.raises(InvalidMessageException, match=r"add UpdatedAggregate\(\)"):
            await bus.invoke(module_of(made).Do("a"))
        assert await history(bus) == [Opened(), Credited(1)]


@pytest.mark.parametrize("letters", ["", "a", "ab"])
async def test_a_list_that_was_asked_for_is_the_response(service, db, letters):
    made = service(source=PRELUDE + "def handle(query: Do): return [Notice(c) for c in query.account_id]")
    async with made.client() as bus:
        for _first_and_repeat in range(2):
            answer = await bus.invoke(module_of(made).Do(letters), list[Notice], message_id="m")
            assert answer == [Notice(letter) for letter in letters]
    assert await count(db, "dead_letters") == 0


async def test_a_list_can_be_asked_of_another_service(service, rabbitmq_url, queue_name):
    broker, queue = {"url": rabbitmq_url}, queue_name()
    source = PRELUDE + "def handle(query: Do): return [Notice(c) for c in query.account_id]"
    theirs = service(source=source, rabbitmq=broker, listen=[{"queue": queue}])
    ours = service(source=PRELUDE, rabbitmq=broker, route=[{"message": "Do", "queue": queue}])
    async with theirs.worker(), ours.client() as bus:
        assert await bus.invoke(module_of(ours).Do("ab"), list[Notice]) == [Notice("a"), Notice("b")]


@pytest.mark.parametrize(("own_id", "id"), [(None, "t"), (7, 7)])
async def test_a_plain_class_may_declare_its_id_and_version_in_its_constructor(service, own_id, id):
    source = f"""
        class Till:
            def __init__(self):
                self.id, self.version = {own_id}, 0
            def apply(self, event: Credited): ...
            @ignore
            def apply_discount(self, percent: int): ...
    """
    made = service(source=PRELUDE + textwrap.dedent(source))
    async with made.client() as bus:
        await start(bus, module_of(made).Till, "t", Credited(1), Credited(2))
        assert vars(await latest(bus, "t", module_of(made).Till)) == {"id": id, "version": 2}
