"""`make demo`: start a real worker, send it commands, and show what became of them.

It runs on the embedded PostgreSQL, unless BUS_POSTGRES_URL or BUS_RABBITMQ_URL names a server.
"""

import asyncio
import json
import os
import sys
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from bus import Bus, BusException
from handlers.accounts.account import Account, Deposited
from handlers.accounts.deposit import Deposit
from handlers.accounts.open_account import OpenAccount
from handlers.orders.mark_item_ready import MarkItemReady
from handlers.orders.place_order import PlaceOrder

CONFIG = Path(__file__).with_name("config.toml")
RUN = uuid.uuid4().hex[:6]  # The data is kept, so each run has ids of its own.


class Worker:
    """A `bus run` process, known to the demo only by its log."""

    def __init__(self, log: asyncio.StreamReader) -> None:
        self._log = log
        self._lines: list[str] = []

    async def logs(self, event: str, about: str = "") -> dict[str, Any]:
        with suppress(TimeoutError):
            async with asyncio.timeout(60):
                async for raw in self._log:
                    self._lines.append(line := raw.decode())
                    if f'"{event}"' in line and about in line:
                        return dict(json.loads(line))
        raise BusException(f"The worker never logged {event!r}. It said:\n{''.join(self._lines[-20:])}")


@asynccontextmanager
async def running_worker() -> AsyncIterator[Worker]:
    command = (sys.executable, "-m", "bus", "run", "--config", str(CONFIG))
    process = await asyncio.create_subprocess_exec(*command, stderr=asyncio.subprocess.PIPE)
    assert process.stderr is not None
    try:
        worker = Worker(process.stderr)
        await worker.logs("Worker ready")
        where = "RabbitMQ" if os.environ.get("BUS_RABBITMQ_URL") else "PostgreSQL"
        print(f"A worker is running (process {process.pid}), with its queues in {where}.")
        yield worker
    finally:
        with suppress(ProcessLookupError):
            process.terminate()
        await process.communicate()


async def show_events(bus: Bus, stream_id: str) -> None:
    async with bus.session() as session:
        events = await session.events.fetch_stream(stream_id)
    print(f"   Events of {stream_id}:")
    for event in events:
        print(f"     {event.version}  {event.data}")


async def an_order_ships(bus: Bus, worker: Worker) -> None:
    print("\n1. An order is placed and its items become ready, so it ships.")
    order = f"order-{RUN}"
    for command in (
        PlaceOrder(order, "c-17", ["tea", "cup"]),
        MarkItemReady(order, "tea"),
        MarkItemReady(order, "cup"),
    ):
        await bus.send(command)
        print(f"   Sent {command}")
    line = await worker.logs("Notified", about=order)
    await show_events(bus, order)
    print(f"   Outgoing, after the commit, on {line['queue']}: {line['message']}")


async def a_duplicate_is_ignored(bus: Bus, worker: Worker, account: str) -> None:
    print("\n2. One deposit is sent twice with the same message id.")
    for _ in range(2):
        await bus.send(Deposit(account, 100), message_id=f"deposit-{RUN}")
    line = await worker.logs("Ignored a duplicate", about=RUN)
    print(f"   The worker: {line['event']} ({line['message_id']})")
    await show_events(bus, account)


async def a_conflict_is_retried(bus: Bus, worker: Worker, account: str) -> None:
    print("\n3. This process deposits 5 between the worker's load and its commit of a deposit of 20.")
    async with bus.session() as session:
        stream = await session.events.fetch_for_exclusive_writing(Account, account)
        await bus.send(Deposit(account, 20), message_id=f"raced-{RUN}")
        # The worker loads in order of arrival, so once it has refused this later command it has loaded ours.
        await bus.send(Deposit(f"nobody-{RUN}", 1))
        await worker.logs("A step stopped the message", about=RUN)
        stream.append(Deposited(5))
        await session.save_changes()
    line = await worker.logs("Retrying", about=RUN)
    print(f"   The worker: {line['event']} after {line['error']}")
    # A duplicate waits its turn behind the retry, so this tells when the retry has committed.
    await bus.send(Deposit(account, 20), message_id=f"raced-{RUN}")
    await worker.logs("Ignored a duplicate", about=RUN)
    await show_events(bus, account)


async def main() -> None:
    async with Bus.from_config(CONFIG) as bus, running_worker() as worker:
        account = f"account-{RUN}"
        await bus.invoke(OpenAccount(account, "c-17"))
        await an_order_ships(bus, worker)
        await a_duplicate_is_ignored(bus, worker, account)
        await a_conflict_is_retried(bus, worker, account)
    command = os.path.relpath(Path(sys.executable).with_name("bus"))
    print(f"\nThe data is kept. Try: {command} stream {account} --config {os.path.relpath(CONFIG)}")


try:
    asyncio.run(main())
except BusException as error:
    sys.exit(f"The demo failed: {error}")
