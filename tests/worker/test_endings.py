"""Policies with a condition, a wait that repeats, or a function that compensates."""

from typing import Annotated

import pytest
from msgspec import Struct
from structlog.testing import capture_logs

from bus import ConfigurationException, Envelope, Options, RemoteException, Session, WriteAggregate, on_error
from bus.config.loading import load_config
from bus.testing import Harness
from tests.support.bank import ROUTE, Notice, count, notices
from tests.support.waiting import eventually

calls = []
remembered = []


class GatewayError(Exception):
    def __init__(self, status):
        super().__init__(f"The gateway said {status}")
        self.status, self.response = status, self


class Pay(Struct):
    bill_id: str
    statuses: list[int]
    breaks: bool = False


class Fetch(Struct):
    statuses: list[int]


class Paid(Struct):
    pass


class Abandoned(Struct):
    reason: str


class Bill:
    def apply(self, event: Paid | Abandoned) -> None:
        pass


class Clerk:
    name = "clerk"


def configure(options: Options):
    options.provide(Clerk)


def fail(statuses, envelope):
    calls.append(envelope.attempts)
    remembered[envelope.attempts - 1 :] = [len(envelope.failures)]
    if envelope.attempts <= len(statuses):
        raise GatewayError(statuses[envelope.attempts - 1])


async def give_up(
    command: Pay, error: GatewayError, bill: Annotated[Bill | None, WriteAggregate()], clerk: Clerk, session: Session
) -> Abandoned:
    session.publish(Notice(f"{clerk.name}: {error.status}"))
    if command.breaks:
        raise KeyError("no refund")
    return Abandoned(str(error))


@on_error(GatewayError, then="discard")
@on_error(GatewayError, when=lambda error: 1 / (error.status - 400) < 0)
@on_error(GatewayError, when=lambda error: error.status == 429, schedule=[0.001], then="repeat")
@on_error(GatewayError, when=lambda error: error.status >= 500, retry=[0], schedule=[0.001], then=give_up)
class PayHandler:
    def before(self, command: Pay, envelope: Envelope, session: Session) -> None:
        session.publish(Notice("paid"))
        fail(command.statuses, envelope)

    def handle(self, command: Pay, bill: Annotated[Bill | None, WriteAggregate()]) -> Paid:
        return Paid()


def handle(command: Fetch, envelope: Envelope) -> None:
    fail(command.statuses, envelope)


async def outcome(bus, db, *commands):
    """The events, the notices and the dead letters."""
    for command in commands:
        await bus.send(command, message_id="m")
        idle = "SELECT NOT EXISTS (SELECT FROM queued WHERE queue <> 'out' UNION ALL SELECT FROM scheduled)"
        await eventually(lambda: db.fetchval(idle))  # noqa: B023
    events = [row[0] for row in await db.fetch("SELECT type FROM events")]
    return events, await notices(db), [row[0] for row in await db.fetch("SELECT error_type FROM dead_letters")]


@pytest.mark.parametrize(
    ("statuses", "attempts", "expected"),
    [
        ([500] * 9, 3, (["Abandoned"], ["clerk: 500"], [])),
        ([500] * 2, 3, (["Paid"], ["paid"], [])),
        ([429] * 8, 9, (["Paid"], ["paid"], [])),
        ([429, 429, 429, 500, 500], 6, (["Paid"], ["paid"], [])),
        ([404], 1, ([], [], [])),
        ([302], 1, ([], [], ["GatewayError"])),
    ],
)
async def test_the_condition_chooses_the_policy_and_each_counts_its_own(service, db, statuses, attempts, expected):
    async with service(route=ROUTE).worker() as bus:
        assert await outcome(bus, db, Pay("b", statuses)) == expected
    assert len(calls) == attempts


async def test_a_condition_that_raises_is_logged_and_does_not_apply(service, db):
    async with service(route=ROUTE).worker() as bus:
        with capture_logs() as logs:
            assert await outcome(bus, db, Pay("b", [400])) == ([], [], [])
    assert any("ZeroDivisionError" in line.get("error", "") for line in logs)


async def test_a_repeating_message_does_not_grow(service, db):
    async with service(route=ROUTE).worker() as bus:
        await outcome(bus, db, Pay("b", [429] * 6))
    assert remembered == [0, 1, 2, 2, 2, 2, 2]


async def test_a_compensated_message_is_handled_and_a_repeat_gets_the_error(service, db):
    async with service(route=ROUTE).worker() as bus:
        assert await outcome(bus, db, *[Pay("b", [500] * 3)] * 2) == (["Abandoned"], ["clerk: 500"], [])
        with pytest.raises(RemoteException, match="The gateway said 500"):
            await bus.invoke(Pay("b", [500] * 3), message_id="m")
    assert len(calls) == 3


async def test_a_remote_caller_gets_the_error_and_a_local_one_no_compensation(service, db, rabbitmq_url, queue_name):
    sections = {"rabbitmq": {"url": rabbitmq_url}, "route": [{"message": "Pay", "queue": queue_name()}]}
    sections["route"].append({"message": "Notice", "queue": queue_name("out")})
    async with service(listen=[{"queue": queue_name()}], **sections).worker() as bus:
        with pytest.raises(GatewayError):
            await bus.invoke(Pay("b", [500] * 3))
        assert await count(db, "events") == 0
        async with service(["tests.support.waiting"], **sections).client() as caller:
            with pytest.raises(RemoteException, match="The gateway said 503"):
                await caller.invoke(Pay("b", [503] * 3))
    assert await db.fetchval("SELECT type FROM events") == "Abandoned"


async def test_a_compensation_that_fails_leaves_a_dead_letter_with_both_errors(service, db):
    async with service(route=ROUTE).worker() as bus:
        assert await outcome(bus, db, Pay("b", [500] * 3, breaks=True)) == ([], [], ["CompensationFailed"])
    [(error, traceback, handler)] = await db.fetch("SELECT error, traceback, subscriber FROM dead_letters")
    assert error == "GatewayError: The gateway said 500. Then give_up failed too: KeyError: 'no refund'"
    assert "in fail" in traceback and "in give_up" in traceback and handler == "PayHandler"


async def test_the_test_kit_shows_a_compensation_as_no_failure(service, postgres_url):
    source = """
        from msgspec import Struct
        from bus import on_error
        class Go(Struct): ...
        class Failed(Struct):
            why: str
        def undo(error: Exception) -> Failed:
            return Failed(str(error))
        @on_error(ValueError, then=undo)
        def handle(command: Go) -> None:
            raise ValueError("no")
    """
    made = service(source=source, route=[{"message": "Failed", "queue": "out"}])
    async with Harness(made.config, postgres_url=postgres_url) as harness:
        await harness.send(harness.bus._application.message_named("Go")())
        assert [each.why for each in harness.sent] == ["no"]


@pytest.mark.parametrize(
    ("when", "dead"),
    [
        ('"SAID 503"', []),
        ('"said 404"', ["GatewayError"]),
        ("{ response.status = [502, 503] }", []),
        ('{ "response.status" = 503, status = 1 }', ["GatewayError"]),
    ],
)
async def test_config_toml_spells_a_condition_and_the_repeat(service, db, when, dead):
    made = service(route=ROUTE, on_error=[{"exception": "GatewayError", "schedule": ["1ms"], "then": "repeat"}])
    made.config.write_text(made.config.read_text().replace("[[on_error]]", f"[[on_error]]\nwhen = {when}"))
    async with made.worker() as bus:
        assert await outcome(bus, db, Fetch([503] * 2)) == ([], [], dead)


@pytest.mark.parametrize("when", ['""', "5", "{}", "{ status = [] }", '{ "a b" = 1 }', "{ status = 2030-01-01 }"])
def test_a_wrong_condition_in_config_toml_is_refused(tmp_path, when):
    (path := tmp_path / "config.toml").write_text(f'[[on_error]]\nexception = "KeyError"\nwhen = {when}')
    with pytest.raises(ConfigurationException, match="when is .*expected part of the error's text"):
        load_config(path)


@pytest.mark.parametrize(
    ("policy", "said"),
    [
        ('then="repeat"', "Give `schedule` a last wait"),
        ('schedule=[1, 0], then="repeat"', "Give `schedule` a last wait"),
        ("when=True", "plain function of the error"),
        ("when=later", "plain function of the error"),
        ("then=Go", "or a function"),
        ("then=narrow", "its policy is for any Exception"),
        ("then=unknown", "takes `thing`"),
    ],
)
def test_a_wrong_policy_is_refused_at_start_up(service, policy, said):
    source = f"""
        from msgspec import Struct
        from bus import on_error
        class Go(Struct): ...
        async def later(error): ...
        def narrow(command: Go, error: KeyError) -> None: ...
        def unknown(command: Go, thing: int) -> None: ...
        @on_error(Exception, {policy})
        def handle(command: Go) -> None: ...
    """
    with pytest.raises(ConfigurationException, match=said):
        service(source=source).client()


def test_repeat_needs_a_wait_in_config_toml_too(service):
    with pytest.raises(ConfigurationException, match="Give `schedule` a last wait"):
        service(on_error=[{"exception": "KeyError", "then": "repeat"}]).client()
