"""`bus send`: store messages for delivery."""

import asyncio
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

import click

from bus.cli.connecting import discovered
from bus.cli.messages import InputMessage, MessageType, find_type, message_options, read_messages, read_text
from bus.cli.options import configured
from bus.cli.printing import destination_text, hint, print_json, say
from bus.errors import BusException
from bus.model.envelope import Destination, Envelope, new_id
from bus.model.unit import Message
from bus.postgres.tables.status import status
from bus.runtime.client import Bus
from bus.runtime.wiring import Node
from bus.store.router import Target
from bus.telemetry.setup import telemetry
from bus.telemetry.tracing import current_headers
from bus.text.display import counted

_BATCH = 1000
_BATCH_BYTES = 4 * 1024 * 1024


@click.command()
@message_options
def send(
    type_name: str, message_id: str | None, headers: dict[str, str], path: Path, as_json: bool, **source: Any
) -> None:
    """Store a message for a worker or a route.

    TYPE is a message that this service handles or routes. A file is checked whole before any of it is sent.

    \b
    bus send PlaceOrder '{"order_id": "o-1", "items": ["tea"]}'
    bus send PlaceOrder --file orders.jsonl --message-id import-7
    """
    text = read_text(**source)
    config = configured(path)
    bus = discovered(config)
    router = bus._application.router
    kind = find_type(bus._application, type_name)
    given = read_messages(bus._application, kind, text, message_id, headers)
    given = [each._replace(message_id=each.message_id or new_id()) for each in given]
    targets = router.targets(kind.cls) if kind.cls else router.routes(kind.name)
    with redirect_stdout(sys.stderr), telemetry(config):
        asyncio.run(_send(bus, kind, given, targets, headers))
    ids = [each.message_id for each in given]
    destinations = [str(target.destination) for target in targets]
    if as_json:
        print_json({"message_type": kind.name, "destinations": destinations, "message_ids": ids})
    else:
        what = f"{kind.name} {ids[0]}" if len(ids) == 1 else counted(len(ids), f"{kind.name} message")
        say(f"Sent {what} to {' and '.join(map(destination_text, destinations))}")


async def _send(
    bus: Bus, kind: MessageType, given: list[InputMessage], targets: list[Target], headers: dict[str, str]
) -> None:
    config = bus._application.config
    size = max(1, min(_BATCH, config.limits.messages_per_commit // len(targets)))
    stored = 0
    async with bus:
        try:
            for batch in _batches(given, size):
                await _store(bus, kind, batch, targets, headers)
                stored += len(batch)
        except BaseException:
            if len(given) > size or stored:
                hint(
                    f"{stored:,} of {len(given):,} messages were sent, and the batch from line {given[stored].line} "
                    "may have been. With --message-id, the whole file can safely be sent again."
                )
            raise
        with suppress(BusException):  # The messages are stored, so the command has succeeded.
            await _hint_if_undelivered(bus._node, [target.destination for target in targets])


async def _hint_if_undelivered(node: Node, destinations: list[Destination]) -> None:
    if node.application.router.local in destinations:
        workers = (await status(node.database)).workers
        if not any(worker.service == node.config.service.name for worker in workers):
            hint("No worker is running. Start one with `bus run`.")
    if in_broker := [destination for destination in destinations if destination.kind != "table"]:
        await node.finish_sending()
        for destination in in_broker:
            if node.relay is None or destination in node.relay.senders:
                where = destination_text(str(destination))
                hint(f"Messages for {where} wait in the outbox, until a worker can deliver them.")


async def _store(
    bus: Bus, kind: MessageType, batch: list[InputMessage], targets: list[Target], headers: dict[str, str]
) -> None:
    async with bus.session() as session:
        for each in batch:
            if kind.cls is not None:
                session.send(each.message, message_id=each.message_id, headers=headers)
                continue
            envelope = Envelope(
                message_id=str(each.message_id),
                message_type=kind.name,
                body=each.message,
                headers=current_headers() | headers,
            )
            formatted = bus._application.router.formatted
            session._changes.add_messages([Message(to.destination, formatted(to, envelope)) for to in targets])
        await session.save_changes()


def _batches(given: list[InputMessage], size: int) -> Iterator[list[InputMessage]]:
    batch: list[InputMessage] = []
    batch_bytes = 0
    for each in given:
        if len(batch) == size or batch_bytes >= _BATCH_BYTES:
            yield batch
            batch, batch_bytes = [], 0
        batch.append(each)
        batch_bytes += each.size
    yield batch
