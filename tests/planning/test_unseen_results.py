"""What start-up cannot read from the source is refused, or warned of once, when it happens."""

import pytest
from structlog.testing import capture_logs

from bus import BusException, ProblemException, RequiredDataMissingException
from tests.planning.programs import module_of, program
from tests.support.bank import Credited, Notice, Opened, history, notices, open_account

WRITES = "\ndef handle(command: Do, account: Written): return Credited(1)"


@pytest.mark.parametrize("annotation", ["", " -> object", " -> list[str]", " -> Stray | None", " -> bool"])
@pytest.mark.parametrize("value", ["['bad']", "'bad'", "{'error': 1}", "ValueError()", "[Stray()]", "(False, 'bad')"])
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


@pytest.mark.parametrize(
    ("rest", "what"),
    [
        (": return ProblemDetails", "the class ProblemDetails"),
        (": return ['bad']", "a list with a str"),
        (" -> Stray | None: return Stray()", "a Stray"),
        (" -> Verdict: return Verdict(False)", "a Verdict"),
    ],
)
async def test_the_failure_says_what_was_returned(service, rest, what):
    made = program(service, f"class Verdict(Struct):\n    ok: bool\ndef validate(){rest}{WRITES}")
    async with made.client() as bus:
        await open_account(bus)
        with pytest.raises(BusException, match=f"validate returned {what}, which stops nothing"):
            await bus.invoke(module_of(made).Do("a"))


WEB = "from starlette.exceptions import HTTPException\nfrom starlette.responses import Response\n"


@pytest.mark.parametrize(
    ("step", "status"),
    [
        ("before(): return Response('no', 401)", 401),
        ("validate() -> Response | None: return Response('no', 409)", 409),
        ("load() -> Response: return Response('no', 307)", 403),
        ("before(): return HTTPException(401, 'no')", 401),
        ("after(): return Response('no', 500)", 500),
    ],
)
async def test_a_returned_error_response_stops_the_message(service, step, status):
    made = program(service, f"{WEB}def {step}{WRITES}")
    async with made.client() as bus:
        await open_account(bus)
        with pytest.raises(ProblemException) as stop:
            await bus.invoke(module_of(made).Do("a"))
        assert (stop.value.problem.status, stop.value.problem.detail) == (status, "no")
        assert await history(bus) == [Opened()]


async def test_an_error_response_that_a_later_step_takes_is_data(service):
    source = "def load() -> Response: return Response('no', 404)\ndef after(found: Response): ..."
    made = program(service, WEB + source + WRITES)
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
        (f"def validate(): return 403{WRITES}", "validate returned an int, which is dropped"),
        (f"def validate(): return object(){WRITES}", "validate returned an object, which is dropped"),
        (f"import enum\ndef validate(): return enum.Enum('Why', 'NO').NO{WRITES}", "returned a Why, which is dropped"),
        (f"def validate(): return dict(checked=True){WRITES}", "validate returned a dict, which is dropped"),
        (f"def validate() -> Stray: return Stray(){WRITES}", "validate returned a Stray, which is dropped"),
        (f"def after(): return {UNSEEN}{WRITES}", "after returned a Notice, which is dropped"),
        (f"def after_commit(): return {UNSEEN}{WRITES}", "after_commit returned a Notice, which is dropped"),
        (f"def before(): return eval('[str(1)]'){WRITES}", "before returned a list with a str, which is dropped"),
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
