"""Parameters that are typed by a Protocol, and those that do not allow None."""

import textwrap

import pytest

from bus import ConfigurationException, ProblemException
from tests.planning.programs import module_of, program, warnings_of
from tests.support.bank import history, open_account

PROTOCOLS = """
seen = []
{mark}
class HasAccount(Protocol):
    account_id: str
{mark}
class Speaks(Protocol):
    def speak(self) -> str: ...
class Voice:
    def speak(self): return "hello"
"""


def with_protocols(service, source, mark=""):
    return program(service, PROTOCOLS.format(mark=mark) + textwrap.dedent(source))


@pytest.mark.parametrize("mark", ["", "@runtime_checkable"])
@pytest.mark.parametrize(("messages", "taken"), [("None", "HasAccount"), ("[HasAccount]", "object")])
async def test_middleware_serves_the_messages_that_fit_its_protocol(service, mark, messages, taken):
    source = f"""
        class Guard:
            def __init__(self, voice: Speaks): self.voice = voice
            def before(self, message: {taken}): seen.append((message.account_id, self.voice.speak()))
        def configure(options: Options):
            options.provide(Voice)
            options.middleware(Guard, messages={messages})
        def handle(command: Do | Stray): ...
    """
    made = with_protocols(service, source, mark)
    async with made.client() as bus:
        module = module_of(made)
        await bus.invoke(module.Stray())
        await bus.invoke(module.Do("a"))
    assert (module.seen, warnings_of(made)) == ([("a", "hello")], [])


async def test_a_factory_takes_the_service_that_fits_and_one_provided_as_the_protocol_wins(service):
    source = """
        class Greeter:
            def __init__(self, voice: Speaks): self.account_id = voice.speak()
        def configure(options: Options):
            options.provide(Voice)
            options.provide(HasAccount, Greeter)
        def handle(command: Do, greeter: HasAccount): return Reply(greeter.account_id)
    """
    made = with_protocols(service, source)
    async with made.client() as bus:
        assert await bus.invoke(module_of(made).Do("a")) == "hello"


AMBIGUOUS = """
    class Fee(Struct):
        account_id: str
    def load() -> Fee: return Fee("fee")
    def validate({name}: HasAccount): seen.append({name}.account_id)
    def handle(command: Do): ...
"""
LACKS_A_SERVICE = """
    class Guard:
        def before(self, message: HasAccount, voice: Speaks): ...
    def configure(options: Options): options.middleware(Guard)
    def handle(command: Do): ...
"""


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (AMBIGUOUS.format(name="thing"), "the result of load and the message Do each fit.*name it `command`"),
        (LACKS_A_SERVICE, "takes `voice`, of type Speaks, which nothing supplies"),
        ("def handle(command: HasAccount): ...", "Take a union of the messages"),
    ],
)
def test_a_protocol_that_picks_no_one_value_is_a_mistake(service, source, expected):
    with pytest.raises(ConfigurationException, match=expected):
        with_protocols(service, source).client()


async def test_the_name_picks_among_those_that_fit(service):
    made = with_protocols(service, AMBIGUOUS.format(name="command"))
    async with made.client() as bus:
        await bus.invoke(module_of(made).Do("a"))
    assert module_of(made).seen == ["a"]


@pytest.mark.parametrize("step", ["validate", "after"])
@pytest.mark.parametrize(
    ("in_step", "in_handle"),
    [
        ("Account", "Annotated[Account | None, WriteAggregate()]"),
        ("Account", "Annotated[Account, WriteAggregate(required=False)]"),
        ("Written", "Annotated[Account | None, WriteAggregate()]"),
        ("EventStream[Account]", "Annotated[EventStream[Account | None], WriteAggregate()]"),
    ],
)
async def test_a_step_that_needs_the_aggregate_stops_the_message_if_it_is_missing(service, step, in_step, in_handle):
    source = f"""
        seen = []
        def {step}(account: {in_step}): seen.append("step")
        def handle(command: Do, account: {in_handle}): seen.append("handle")
    """
    made = program(service, source)
    async with made.client() as bus:
        module = module_of(made)
        with pytest.raises(ProblemException, match="Account a was not found"):
            await bus.invoke(module.Do("a"))
        assert (module.seen, await history(bus)) == ([], [])
        await open_account(bus)
        await bus.invoke(module.Do("a"))
        assert sorted(module.seen) == ["handle", "step"]
