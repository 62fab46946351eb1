"""A cancellation or a time limit, at any await, ends the call as itself and commits nothing more."""

import asyncio
from contextlib import suppress
from typing import Annotated

import asyncpg
import pytest
from msgspec import Struct
from structlog.testing import capture_logs

from bus import BusException, Lifecycle, Session, WriteAggregate, projection
from tests.support.bank import Account, Credited, Opened, append, count, history, open_account
from tests.support.waiting import eventually

calls = []
WAITERS = "SELECT count(*) FROM pg_stat_activity WHERE $1 = ANY (pg_blocking_pids(pid))"


class Locked(Struct):
    account_id: str


class LockedHandler:
    def handle(self, command: Locked, account: Annotated[Account, WriteAggregate(exclusive=True)]):
        return Credited(1)

    def finally_(self, error: BaseException | None):
        calls.append(type(error))


class LockedBySession(Struct):
    account_id: str
    give_up: bool = False


async def handle_by_session(command: LockedBySession, session: Session):
    with suppress(TimeoutError):
        async with asyncio.timeout(None) as limit:
            if command.give_up:
                calls.append(limit)
            await session.events.fetch_for_exclusive_writing(Account, command.account_id)
    session.events.append(command.account_id, Credited(1))


class Projected(Struct):
    pass


@projection(Lifecycle.INLINE)
class Nothing:
    def apply(self, event: Projected): ...


@pytest.fixture(autouse=True)
def _no_warning_of_stalls(monkeypatch):
    """These tests expect an empty log, and a busy machine can stall any step."""
    monkeypatch.setattr("bus.handling.call_step._STALL", 600)


@pytest.fixture
async def holder(bus, postgres_url):
    """Another transaction that holds the stream, and a way to wait until somebody waits for it."""
    await open_account(bus)
    connection = await asyncpg.connect(postgres_url)
    await connection.execute("BEGIN")
    async with bus.session(connection=connection) as session:
        await session.events.fetch_for_exclusive_writing(Account, "a")
    yield connection
    await connection.close()


CALLS = {
    "marker": lambda bus: bus.invoke(Locked("a")),
    "session in a handler": lambda bus: bus.invoke(LockedBySession("a")),
    "inline projection": lambda bus: append(bus, "a", Projected()),
}


@pytest.mark.parametrize("way", CALLS)
async def test_a_call_cancelled_while_it_waits_for_a_lock_does_not_run_again(bus, db, holder, way):
    with capture_logs() as lines:
        call = asyncio.create_task(CALLS[way](bus))
        await eventually(lambda: db.fetchval(WAITERS, holder.get_server_pid()))
        call.cancel()
        await holder.execute("ROLLBACK")
        with pytest.raises(asyncio.CancelledError):
            await call
    assert (lines, calls) == ([], [asyncio.CancelledError] * (way == "marker"))
    await bus.invoke(Locked("a"))
    assert await history(bus) == [Opened(), Credited(1)]


async def test_the_time_limit_ends_a_wait_for_a_lock_as_a_timeout(service, holder):
    async with service(limits={"handler_time": 0.1}).client() as bus:
        with capture_logs() as lines, pytest.raises(TimeoutError, match="handler_time"):
            await bus.invoke(LockedBySession("a"))
    assert lines == []


async def test_a_step_that_goes_on_after_its_own_timeout_ended_the_transaction_is_told_so(bus, db, holder):
    with capture_logs() as lines:
        call = asyncio.create_task(bus.invoke(LockedBySession("a", give_up=True)))
        await eventually(lambda: db.fetchval(WAITERS, holder.get_server_pid()))
        calls[-1].reschedule(0)
        with pytest.raises(BusException, match="cancelled or timed out"):
            await call
    assert lines == []


async def test_a_draining_worker_does_not_wait_for_the_lock(service, bus, db, holder):
    made = service(service={"drain_timeout": 0.05}, postgres={"lock_timeout": 600})
    async with asyncio.timeout(60), made.worker():
        await bus.send(Locked("a"))
        await eventually(lambda: db.fetchval(WAITERS, holder.get_server_pid()))
    assert (calls, await count(db, "queued"), await count(db, "events")) == ([asyncio.CancelledError], 1, 1)


class Stubborn(Struct):
    account_id: str
    reaction: str


async def handle_stubborn(command: Stubborn, account: Annotated[Account, WriteAggregate()]):
    calls.append("began")
    try:
        await asyncio.Event().wait()
    except asyncio.CancelledError:
        if command.reaction == "replace":
            raise ValueError from None
        if command.reaction == "uncancel":
            asyncio.current_task().uncancel()
    return Credited(1)


@pytest.mark.parametrize("reaction", ["swallow", "replace", "uncancel"])
@pytest.mark.parametrize("cause", ["caller", "time limit", "drain"])
async def test_a_step_cannot_turn_a_cancellation_into_a_commit_or_a_retry(service, db, cause, reaction):
    made = service(
        service={"drain_timeout": 0.05},
        limits={"handler_time": 0.05 if cause == "time limit" else 60},
        on_error=[{"exception": "ValueError", "retry": [0]}],
    )
    async with made.worker() as bus:
        await open_account(bus)
        call = asyncio.create_task((bus.send if cause == "drain" else bus.invoke)(Stubborn("a", reaction)))
        await eventually(lambda: calls)
        if cause == "caller":
            call.cancel()
        [ended] = await asyncio.gather(call, return_exceptions=True)
    assert type(ended) is {"caller": asyncio.CancelledError, "time limit": TimeoutError, "drain": type(None)}[cause]
    assert (calls, await count(db, "events"), await count(db, "dead_letters")) == (["began"], 1, 0)


class Gather(Struct):
    account_id: str


async def handle_gather(command: Gather, account: Annotated[Account, WriteAggregate()]):
    async def fail():
        raise LookupError

    with suppress(ExceptionGroup):
        async with asyncio.TaskGroup() as group:
            group.create_task(fail())
    return Credited(1)


async def test_a_task_group_that_cancels_its_own_step_is_no_cancellation_of_the_call(bus):
    await open_account(bus)
    await bus.invoke(Gather("a"))
    assert (await history(bus), asyncio.current_task().cancelling()) == ([Opened(), Credited(1)], 0)
