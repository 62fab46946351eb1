"""Three ways to test a handler: call it, run its steps with `bus_scenario`, or run the service with `bus_harness`."""

import pytest

from bus import ConcurrencyException
from bus.testing import Harness, Scenario, StubEventStream
from handlers.accounts.account import Account, AccountOpened, Deposited, Withdrawn
from handlers.accounts.deposit import Deposit
from handlers.accounts.open_account import OpenAccount
from handlers.accounts.transfer import Transfer, TransferHandler
from handlers.accounts.withdraw import SendReceipt, Withdraw


def test_a_transfer_appends_to_both_accounts() -> None:
    source, target = StubEventStream(Account("Ada", 100)), StubEventStream(Account("Bo"))

    TransferHandler().handle(Transfer("a-1", "a-2", 30), source, target)

    assert (source.events, target.events) == ([Withdrawn(30)], [Deposited(30)])


@pytest.fixture
def funded(bus_scenario: Scenario) -> Scenario:
    return bus_scenario.given("a-1", AccountOpened("Ada"), Deposited(100)).given("a-2", AccountOpened("Bo"))


def test_a_withdrawal_sends_a_receipt(funded: Scenario) -> None:
    funded.when(Withdraw("a-1", 100)).then(Withdrawn(100)).then_sent(SendReceipt("a-1", 100))


def test_an_account_cannot_be_overdrawn(funded: Scenario) -> None:
    funded.when(Withdraw("a-1", 101)).then_rejected(400, "Not enough funds").then_sent()
    funded.when(Transfer("a-2", "a-1", 1)).then_rejected(400, "Not enough funds")


def test_a_transfer_needs_both_accounts(funded: Scenario) -> None:
    assert funded.when(Transfer("a-1", "a-2", 5)).streams == {"a-1": [Withdrawn(5)], "a-2": [Deposited(5)]}
    funded.when(Transfer("a-1", "a-3", 5)).then_rejected(404)


def test_a_deposit_answers_with_the_new_balance(funded: Scenario) -> None:
    assert funded.when(Deposit("a-1", 5)).response == Account("Ada", 105, "a-1", 3)


@pytest.mark.parametrize("command", [OpenAccount("a-1", "Eve"), Withdraw("a-1", 1, version=1)])
def test_a_command_based_on_an_old_version_conflicts(funded: Scenario, command: object) -> None:
    with pytest.raises(ConcurrencyException):
        funded.when(command)


async def test_the_balances_follow_a_transfer(bus_harness: Harness) -> None:
    await bus_harness.given("a-1", AccountOpened("Ada"), Deposited(100))
    await bus_harness.send(OpenAccount("a-2", "Bo"))

    await bus_harness.send(Transfer("a-1", "a-2", 30))

    assert await bus_harness.query("SELECT * FROM balances ORDER BY account_id") == [("a-1", 70), ("a-2", 30)]
