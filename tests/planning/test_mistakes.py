"""Mistakes in handlers are reported at start-up, all together, each with its place and its fix."""

import re
import textwrap

import pytest

from bus import ConfigurationException

PRELUDE = """
from typing import Annotated, NewType
import asyncpg
from msgspec import Struct
from bus import *
from tests.support.bank import Account, Credited

class Do(Struct):
    account_id: str
"""

MISTAKES = {
    "def handle(command): ...": "handle does not say which message it handles. Annotate",
    "def handle(command: dict): ...": "takes a dict first. Make the message a msgspec.Struct",
    "def handle(command: Do, other): ...": "takes `other`, which has no annotation",
    "def handle(command: Do, account: Account): ...": r"nothing supplies.*WriteAggregate\(\)",
    "def handle(command: 'Missing'): ...": "cannot be resolved: name 'Missing' is not defined",
    "def handle(command: Do) -> Events: ...": "returns Events, but has no aggregate",
    "def handle(command: Do): ...\ndef validat(command: Do): ...": "Did you mean `validate`",
    "class DoHandler:\n    def handel(self, command: Do): ...": "Did you mean `handle`",
    "class DoAggregateHandler:\n    def handle(self, command: Do): ...": "aggregate as its second parameter",
    "def handle(command: Do, a: Annotated[Account, WriteAggregate('acount_id')]): ...": "Did you mean 'account_id'",
    "def handle(command: Do, a: Annotated[Account, WriteAggregate(version_source='account_id')]): ...": "an int",
    "def handle(command: Credited, a: Annotated[Account, WriteAggregate()]): ...": "no member `account_id` or `id`",
    "def handle(command: Do, a: Annotated[Account, BoundaryModel()]): ...": "-> EventTagQuery",
    "def handle(command: Do, a: Annotated[EventStream[Account], ReadAggregate()]): ...": "the wrong marker",
    "def handle(command: Do): ...\ndef after_commit(c: asyncpg.Connection): ...": "unit of work has ended",
    "@blocking\nasync def handle(command: Do): ...": "cannot be @blocking",
    "@on_error(ValueError, retry=3)\ndef handle(command: Do): ...": "Give a list of seconds",
    "import no_such_module": "cannot be imported: ModuleNotFoundError",
    """
    class Odd(Struct):
        lock: asyncpg.Pool
    def handle(command: Odd): ...
    """: "Odd cannot be a message.*lock",
    """
    @named("Do")
    class Again(Struct): ...
    def handle(command: Do): ...
    def handle_again(command: Again): ...
    """: "Two messages have the name 'Do'",
    """
    @named("Credited")
    class Again(Struct): ...
    class Other(Struct):
        def apply(self, event: Again): ...
    """: "Two events have the name 'Credited'",
    """
    class Other(Struct):
        needed: int
        def apply(self, event: Credited): ...
    """: "Other cannot be started",
    """
    class Other(Struct):
        async def apply(self, event: Credited): ...
    """: "Make it a plain def",
    """
    @snapshot(Lifecycle.INLINE)
    class Plain:
        def apply(self, event: Credited): ...
    """: "Plain cannot have snapshots",
    """
    def before(n: int) -> str: ...
    def load(s: str) -> int: ...
    def handle(command: Do): ...
    """: "each need what another returns",
    """
    def before() -> int: ...
    def load() -> int: ...
    def handle(command: Do, n: int): ...
    """: "its own class or NewType",
    """
    def validate(account: Account): ...
    def handle(command: Do, a: Annotated[Account, WriteAggregate()], b: Annotated[Account, ReadAggregate()]): ...
    """: r"could be any of \['a', 'b'\]",
    """
    class Service:
        def __init__(self, session: Session): ...
    def configure(options: Options):
        options.provide(Service)
    """: "per_message=True",
    """
    class Effect(SideEffect):
        def execute(self, what): ...
    def handle(command: Do) -> Effect: ...
    """: "execute takes `what`",
    """
    class Tagged(Struct):
        id: Annotated[str, Tag("t", aggregate="Acount")]
    """: "Did you mean 'Account'",
}


@pytest.mark.parametrize(("source", "expected"), MISTAKES.items())
def test_a_mistake_is_reported_with_its_place_and_its_fix(service, source, expected):
    with pytest.raises(ConfigurationException) as raised:
        service(source=PRELUDE + textwrap.dedent(source)).client()
    [mistake] = raised.value.mistakes
    assert re.search(expected, mistake), mistake
    assert re.search(r"handlers_\w+\.py:\d+", mistake), mistake


def test_all_mistakes_are_listed_together(service):
    source = PRELUDE + "def handle_a(command): ...\ndef handle_b(command: Do, x, y: Account): ...\n"
    with pytest.raises(ConfigurationException) as raised:
        service(source=source, on_error=[{"exception": "ConcurencyException"}]).client()
    assert [re.findall(r"\.py:(\d+)", m) for m in raised.value.mistakes] == [["10"], ["11"], ["11"], []]
    assert "Did you mean 'ConcurrencyException'" in str(raised.value)


def test_a_missing_package_is_named(service):
    with pytest.raises(ConfigurationException, match="service.handlers names 'nowhere'"):
        service(["nowhere"]).client()


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("def handle(command: Do) -> Credited: ...", "returns the event Credited, but takes no one write aggregate"),
        ("def handle(event: Event[Credited]): ...", "not forwarded"),
        ("class Doer:\n    def handle(self, command: Do): ...", "End the class's name with Handler"),
        ("def handle(command: Do): ...\ndef validate_funds(command: Do): ...", "in a module a step has no suffix"),
        ("def handle(command: Do): ...\ndef validate(command: Do) -> bool: ...", "returns a bool, which stops nothing"),
        ("def handle(command: Do): ...\ndef validate(command: Do) -> list[str]: ...", "which stops nothing"),
        ("def handle(command: Do): ...\ndef after(command: Do) -> Do: ...", "returns a Do, which is dropped"),
        (
            "class DoHandler:\n    def handle(self, command: Do): ...\nclass StrictHandler(DoHandler): ...",
            "StrictHandler and its parent DoHandler will each handle every Do",
        ),
    ],
)
def test_what_is_probably_a_mistake_is_a_warning(service, source, expected):
    [warning] = service(source=PRELUDE + source).client()._application.warnings
    assert expected in warning


def test_a_message_and_an_event_may_share_a_name(service):
    source = PRELUDE + '@named("Credited")\nclass Command(Struct): ...\ndef handle(command: Command): ...'
    application = service(source=source).client()._application
    assert application.message_named("credited").__name__ == "Command"
    assert application.catalog.class_for("Credited").__name__ == "Credited"


def test_a_route_for_a_misspelt_outgoing_message_is_a_warning(service):
    warnings = service(["handlers"], route=[{"message": "SendReciept", "queue": "q"}]).client()._application.warnings
    assert "Did you mean 'SendReceipt'" in warnings[0]
    assert any("sends SendReceipt, which has no route" in warning for warning in warnings)
