"""A handler whose dependency is flaky. The run's config.toml has it pause."""

import os
import uuid
from contextlib import suppress
from typing import Annotated

from msgspec import Struct

from bus import OutgoingMessages, WriteAggregate
from tests.chaos.service.bank import Stream, credit


class CardDeposit(Struct):
    """Its accounts are its own, since a paused handler's messages keep their order only among themselves."""

    command: str
    to_id: str
    amount: int
    refusals: int


class GatewayDown(Exception):
    pass


async def handle(command: CardDeposit, target: Annotated[Stream, WriteAggregate("to_id")]) -> OutgoingMessages:
    for number in range(command.refusals):
        with suppress(FileExistsError):  # The workers share their folder, so the files count for all of them.
            os.mkdir(f"refused-{command.command}-{number}")
            raise GatewayDown
    return credit(command.command, uuid.uuid4().hex, target, command.amount)
