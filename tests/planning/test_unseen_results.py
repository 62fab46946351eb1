"""What start-up cannot read from the source is refused, or warned of once, when it happens."""

import pytest
from structlog.testing import capture_logs

from bus import BusException, RequiredDataMissingException
from tests.planning.programs import module_of, program
from tests.support.bank import Credited, Notice, Opened, history, notices, open_account

WRITES = "\ndef handle(command: Do, account: Written): return Credited(1)"


@pytest.mark.parametrize("annotation", ["", " -> object", " -> list[str]", " -> Stray | None", " -> bool"])
@pytest.mark.parametrize("value", ["['bad']", "'bad'", "{'a': 1}", "ValueError()", "[Stray()]", "(False, 'bad')"])
async def test_a_complaint_from_validate_fails_the_attempt(service, annotation, value):
    made = program(service, f"def validate(){annotation}: return eval({value!r}){WRITES}")
    async with made.client() as bus:
        await open_account(bus)
        with pytest.raises(BusException, match="validate returned .*, which stops nothing"):
            await bus.invoke(module_of(made).Do("a"))
        assert await history(bus) == [Opened()]


@pytest.mark.parametrize(
    "rest",
    [
        *(f": return {value}" for value in ("[]", "''", "{}", "True", "True, 'fine'", "command")),
        " -> list[str]: return []",
        " -> Stray: return Stray()",
        " -> str: return 'note'\ndef after(note: str): ...",
    ],
)
async def test_what_is_no_complaint_lets_the_handler_run(service, rest):
    made = program(service, f"def validate(command: Do){rest}{WRITES}")
    async with made.client() as bus:
        await open_account(bus)
        await bus.invoke(module_of(made).Do("a"))
        assert await history(bus) == [Opened(), Credited(1)]


UNSEEN = "eval('Notice(str())')"


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (f"def handle(command: Do, account: Written): return {UNSEEN}", "stored as an event and never sent"),
        (f"def handle(command: Do): return HandlerContinuation.STOP, {UNSEEN}", "beside a stop"),
        (f"def after(): return {UNSEEN}{WRITES}", "after returned a Notice, which is dropped"),
        (f"def after_commit(): return {UNSEEN}{WRITES}", "after_commit returned a Notice, which is dropped"),
        (f"def before(): return eval('[str(1)]'){WRITES}", "before returned a str, which is dropped"),
        (
            "def after_commit(other: Account): 1 / 0\n"
            "def handle(command: Do, other: Annotated[Account | None, ReadAggregate('id')]): ...\n"
            "Do.id = property(lambda self: 'missing')",
            "after_commit was skipped, since there is no Account",
        ),
    ],
)
async def test_it_is_warned_of_once(service, source, expected):
    made = program(service, source)
    async with made.client() as bus:
        await open_account(bus)
        with capture_logs() as lines:
            for _ in range(2):
                await bus.invoke(module_of(made).Do("a"))
    [line] = [line for line in lines if line["log_level"] in ("warning", "error")]
    assert expected in line["event"]


async def test_a_step_never_gets_none_from_a_step_that_promised_a_value(service):
    made = program(service, "def load() -> Account: ...\ndef handle(command: Do, account: Account): ...")
    async with made.client() as bus:
        with pytest.raises(RequiredDataMissingException, match="load returned no Account"):
            await bus.invoke(module_of(made).Do("a"))


async def test_a_message_that_an_upcaster_gives_is_answered_with_and_not_stored(service, db):
    source = """
        @upcaster("Told")
        def told(old: dict) -> Notice: ...
        def handle(command: Do, account: Written): return Credited(1), Notice("done")
    """
    made = program(service, source)
    async with made.client() as bus:
        await open_account(bus)
        assert await bus.invoke(module_of(made).Do("a"), Notice) == Notice("done")
        assert (await history(bus), await notices(db)) == ([Opened(), Credited(1)], [])
