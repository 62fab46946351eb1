"""Code that starts, but would not do what its author meant, gets one warning with its place and its fix."""

import re
import textwrap

import pytest

from tests.planning.programs import program, warnings_of

NEVER_SENT = "Notice is stored as an event and never sent.*Return it in OutgoingMessages"
WRITES = "def handle(command: Do, account: Written)"
STREAMS = "def handle(command: Do, stream: Annotated[EventStream[Account], WriteAggregate()])"
HANDLE = "\ndef handle(command: Do): ..."

RESULTS = {
    f"{WRITES} -> tuple[Credited, Notice]: ...": NEVER_SENT,
    f"{WRITES} -> Events | Notice: ...": NEVER_SENT,
    f"{WRITES}: return Credited(1), Notice('')": NEVER_SENT,
    f"{WRITES} -> Iterator[object]:\n    yield Credited(1)\n    yield Notice('')": NEVER_SENT,
    f"{WRITES} -> Events: return Events([Credited(1), Notice('')])": NEVER_SENT,
    f"{WRITES}:\n    events = Events()\n    events += Notice('')\n    return events": NEVER_SENT,
    f"{WRITES}:\n    found = [Credited(1)]\n    found.append(Notice(''))\n    return Events(found)": NEVER_SENT,
    f"def _tell(): return Notice('')\n{WRITES}: return Credited(1), _tell()": NEVER_SENT,
    f"{STREAMS}: stream.append(Credited(1), Notice(''))": NEVER_SENT,
    "def handle(command: Do): return StartStream(Account, 'a', Opened(), Notice(''))": NEVER_SENT,
    "def handle(command: Do, session: Session): session.events.append('a', Notice(''))": NEVER_SENT,
    """
    async def handle(command: Do, session: Session):
        stream = await session.events.fetch_for_writing(Account, "a")
        stream.append(Notice(""))
    """: NEVER_SENT,
    "@post('/do')\ndef do(command: Do, account: Written) -> tuple[Credited, Notice]: ...": NEVER_SENT,
    f"@post('/do')\n{WRITES}: return Credited(1), Notice('')": NEVER_SENT,
    f"{WRITES}: return Stray()\ndef handle_stray(message: Stray): ...": "Stray is stored as an event",
    f"{WRITES}: return Events([Credited(1)]), Stray()": "no route and no handler.*Reply",
    f"{WRITES}: return Events([Opened()]), Credited(1)": "beside Events",
    "def handle(command: Do): return Reply(1), Stray()": "no route and no handler",
    "def handle(command: Do): return OutgoingMessages([Stray()])": "sends Stray, which has no route",
    "def handle(command: Do): return Outgoing(Stray())": "sends Stray, which has no route",
    "def handle(command: Do): return Credited(1)": "takes no one write aggregate",
    "@post('/do')\ndef do(command: Do) -> Credited: ...": "takes no one write aggregate",
    "def handle(command: Do): return ValueError()": "Raise it",
    "class Mail(SideEffect):\n    def exectue(self): ...\ndef handle(command: Do): return Mail()": "an `execute`",
    """
    class Mail(SideEffect):
        def execute(self): return Notice("")
    def handle(command: Do): return Mail()
    """: "execute returns a Notice, which is dropped",
    f"def after(): return Notice(''){HANDLE}": "dropped. Put it in OutgoingMessages",
    f"def before() -> Notice: ...{HANDLE}": "dropped. Put it in OutgoingMessages",
    f"def before(): return HandlerContinuation.STOP, Notice(''){HANDLE}": "dropped. Put it in OutgoingMessages",
    f"def after() -> Credited: ...\n{WRITES}: ...": "dropped. Put it in Events",
    f"def after_commit() -> Events: ...\n{WRITES}: ...": "the commit is over",
    f"def finally_(): return ProblemDetails(){HANDLE}": "the commit is over",
    "def after() -> Notice: ...\n@post('/do')\ndef do(command: Do): ...": "dropped",
}

COMPLAINTS = [
    *(f" -> {kind}: ..." for kind in ("list[str]", "str | None", "dict[str, str]", "list[Stray]", "Stray | None")),
    *(f" -> {kind}: ..." for kind in ("Iterator[str]", "tuple[bool, str]", "ValueError | None", "list", "set[str]")),
    *(f": return {value}" for value in ("['bad']", "'bad'", "f'{command}'", "{'a': 'bad'}", "ValueError()", "False")),
    *(f": return {value}" for value in ("[Stray()]", "command.account_id != ''", "ProblemDetails")),
    " -> Any: return ['bad']",
    " -> object: return ['bad']",
    " -> ProblemDetails | None: return 'bad' if command.account_id else None",
    ": yield 'bad'",
    ":\n    errors = []\n    errors.append('bad')\n    return errors or None",
    ":\n    errors = {}\n    errors['id'] = 'bad'\n    return errors",
    ":\n    try: int('')\n    except ValueError as error: return error",
]

ENDPOINT = "class PayEndpoint{}:\n    @post('/pay')\n    def pay(self, command: Do): ...\n"
IN_CLASS = "class DoHandler:\n    def handle(self, command: Do): ...\n"
MIDDLEWARE = f"def configure(options: Options): options.middleware(Guard){HANDLE}\nclass Guard:\n"
NAMES = {
    ENDPOINT.format("") + "    def validte(self, command: Do): ...": "Did you mean `validate`",
    ENDPOINT.format("") + "    def Validate(self): ...": "Did you mean `validate`",
    "class Checks:\n    def befor(self): ...\n" + ENDPOINT.format("(Checks)"): "Checks.befor would never run",
    "def validte(command: Do): ...\n@post('/do')\ndef do(command: Do): ...": "Did you mean `validate`",
    "def validate_funds(command: Do): ...\n@post('/do')\ndef do(command: Do): ...": "a step has no suffix",
    MIDDLEWARE + "    def before(self): ...\n    def finaly(self): ...": "Did you mean `finally_`",
    "class Some:\n    @handler\n    def do(self, command: Do): ...\n    def laod_fee(self, c: Do): ...": "`load`",
    f"def validate_(): ...{HANDLE}": "a step has no suffix",
    f"def Finally(): ...{HANDLE}": "Did you mean `finally_`",
    f"def validte(envelope: Envelope): ...{HANDLE}": "Did you mean `validate`",
    f"def validation(command: Do): ...{HANDLE}": "Did you mean `validate`",
    IN_CLASS + "    def _validate(self, command: Do): ...": "Did you mean `validate`",
    IN_CLASS + "    def run_the_validate_step(self, command: Do): ...": "Did you mean `validate`",
    IN_CLASS + "    def validateTheFunds(self, command: Do): ...": "Did you mean `validate`",
    IN_CLASS + "    def after_comit(self): ...": "runs before the commit",
    IN_CLASS + "def validate(command: Do): ...": "its module has no handler function",
    IN_CLASS + "    def validate(self, other: Stray): ...\ndef handle(other: Stray): ...": "serves no handler",
    f"from json import load{HANDLE}": "an imported function is not a step",
    "class DoHandler:\n    @singledispatchmethod\n    def handle(self, command): ...": "a plain def for each message",
    "def configur(options: Options): ...": "Name it `configure`",
    "class Till(Struct):\n    def apply(self, e: Opened): ...\n    def aply(self, e: Credited): ...": "mean `apply`",
}

OTHERS = {
    f"class Again(Do): ...{HANDLE}": r"never gets its subclass Again. Take Do \| Again",
    "class Move(Struct):\n    source: Annotated[str, Identity]": r"Write Identity\(\)",
    """
    class HasAmount(Protocol):
        amount: int
    class Till(Struct):
        def apply(self, event: Opened): ...
        def apply_any(self, event: HasAmount): ...
    """: "never gets Credited",
    """
    def validate(account: Account): ...
    def handle(command: Do, account: Annotated[Account | None, WriteAggregate()]): ...
    """: r"validate takes Account, which handle allows to be missing.*Account \| None",
    """
    def load() -> EventTagQuery: ...
    def handle(command: Do, account: Annotated[Account, BoundaryModel()]): ...
    """: "cannot be built with no events",
}

MEANT = [
    f"{WRITES}: return Events([Credited(1)]), Notice('')",
    f"{WRITES} -> tuple[Events, Notice]: ...",
    f"{WRITES}: return (Events(), Notice('')) if account.balance else Credited(1)",
    f"{WRITES}: return Credited(1), OutgoingMessages([Notice('')]), Outgoing(Notice('')), Reply(Stray())",
    f"{WRITES}: return Credited(1), Stray()",
    f"{WRITES}: return account.unknown(), Notice('')",
    f"{WRITES}: return Notice('')\ndef configure(options: Options): options.forward_events(Notice)",
    f"{WRITES}: return Notice('')\nclass Board(Struct):\n    def apply(self, event: Notice): ...",
    f"{WRITES}: return Notice('')\n@projection(Lifecycle.ASYNC)\nclass Board:\n    def apply(self, e: Notice): ...",
    "def handle(query: Do) -> Stray: return Stray()",
    "@post('/do')\ndef do(command: Do, account: Written) -> tuple[Events, Stray]: return Events(), Stray()",
    "@get('/do')\ndef do() -> Credited: return Credited(1)",
    "def validate() -> list[str]: return ['note']\ndef handle(command: Do, notes: list[str]): ...",
    f"def validate() -> list[ProblemDetails]: return [ProblemDetails()]{HANDLE}",
    f"def validate(command: Do): return command{HANDLE}",
    f"def validate(): return True{HANDLE}",
    f"def validate(command: Do): return ProblemDetails(detail='bad') if command.account_id == '' else None{HANDLE}",
    f"def load() -> Stray: return Stray(){HANDLE}",
    f"def load() -> str: ...\ndef handle_stray(message: Stray, name: str): ...{HANDLE}",
    f"def load_settings(): ...\ndef download(url: str): ...{HANDLE}",
    ENDPOINT.format("") + "    @ignore\n    def validte(self, command: Do): ...",
    ENDPOINT.format("") + "    @post('/upload')\n    def upload(self): ...",
    "def validate(command: Do): ...\n" + IN_CLASS + "    validate = staticmethod(validate)",
    "class Lazy:\n    def __eq__(self, other): return 1 / 0\n"
    f"class Box:\n    lazy = Lazy()\ndef validate(): return Box.lazy(){HANDLE}",
    f"@ignore\nclass Again(Do): ...{HANDLE}",
    "class Again(Do): ...\ndef handle(command: Do | Again): ...",
    f"class Again(Do): ...\ndef handle_again(command: Again): ...{HANDLE}",
    f"from starlette.responses import Response\ndef before() -> Response | None: ...{HANDLE}",
    "@upcaster('Told')\ndef told(old: dict) -> Notice: ...\ndef handle(command: Do) -> Notice: ...",
]


def only_warning(service, source):
    [warning] = warnings_of(program(service, source))
    assert re.search(r"handlers_\w+\.py:", warning), warning
    return warning


@pytest.mark.parametrize(("source", "expected"), (RESULTS | NAMES | OTHERS).items())
def test_a_mistake_that_starts_is_a_warning(service, source, expected):
    assert re.search(expected, only_warning(service, textwrap.dedent(source)))


@pytest.mark.parametrize("step", ["validate", "before", "load"])
@pytest.mark.parametrize("rest", COMPLAINTS)
def test_a_complaint_that_stops_nothing_is_a_warning(service, step, rest):
    warning = only_warning(service, f"def {step}(command: Do){rest}{HANDLE}")
    assert re.search(rf"{step} returns an? .+, which stops nothing.*ProblemDetails", warning)


def test_a_complaint_is_found_beside_an_endpoint_that_takes_text_from_its_url(service):
    source = "def validate() -> str | None: ...\n@post('/do/{name}')\ndef do(name: str): ..."
    assert "stops nothing" in only_warning(service, source)


def test_an_upcaster_does_not_make_a_message_an_event(service):
    source = f"@upcaster('Told')\ndef told(old: dict) -> Notice: ...\n{WRITES}: return Credited(1), Notice('')"
    assert re.search(NEVER_SENT, only_warning(service, source))


@pytest.mark.parametrize("source", MEANT)
def test_code_that_is_meant_gets_no_warning(service, source):
    assert warnings_of(program(service, source)) == []
