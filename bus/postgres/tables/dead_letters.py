"""Finding, reading, replaying and discarding dead letters."""

from datetime import datetime
from typing import Any

from msgspec import Struct

from bus.model.envelope import Envelope
from bus.model.unit import message_key
from bus.postgres.channels import wake_channel
from bus.postgres.database import Database
from bus.postgres.envelopes import from_columns
from bus.postgres.tables.status import BIGINT_MAX, PAGE_BYTES
from bus.text.unicode import storable

_BATCH = 1000


class LetterFilter(Struct, frozen=True, kw_only=True):
    """A dead letter must meet every condition that is not None, so the empty filter matches all."""

    ids: tuple[int, ...] | None = None
    message_id: str | None = None
    message_type: str | None = None
    handler: str | None = None
    queue: str | None = None
    error: str | None = None
    """Part of "error_type: error", in either case."""
    since: datetime | None = None
    until: datetime | None = None
    up_to: int | None = None
    """The highest id. It keeps what has failed since a count out of the replay or discard that follows."""

    def arguments(self, up_to: int = BIGINT_MAX) -> list[Any]:
        texts = (self.message_type, self.handler, self.queue, self.error)
        return [
            None if self.ids is None else [id for id in self.ids if 0 < id <= BIGINT_MAX],
            None if self.message_id is None else message_key(self.message_id),
            *(None if text is None else storable(text, 4000) for text in texts),
            self.since,
            self.until,
            max(0, min(up_to, BIGINT_MAX, BIGINT_MAX if self.up_to is None else self.up_to)),
        ]


class Letter(Struct, frozen=True):
    id: int
    failed_at: datetime
    message_id: str
    message_type: str
    queue: str | None
    handler: str | None
    """None if it failed before a handler was chosen."""
    attempts: int
    error_type: str
    error: str


class WholeLetter(Letter, frozen=True):
    traceback: str | None
    envelope: Envelope
    """With the body's original bytes."""


class LetterGroup(Struct, frozen=True):
    message_type: str
    error_type: str
    count: int
    last_id: int


async def list_letters(
    database: Database, wanted: LetterFilter, *, before: int | None = None, limit: int = 100
) -> list[Letter]:
    """Newest first. For the next page, give the last id as `before`."""
    arguments = wanted.arguments(BIGINT_MAX if before is None else before - 1)
    return [Letter(*row) for row in await database.fetch("inspect_dead_letters", *arguments, limit)]


async def count_letters(database: Database, wanted: LetterFilter) -> list[LetterGroup]:
    """How many match, by message and exception, the commonest first."""
    return [LetterGroup(*row) for row in await database.fetch("inspect_dead_letter_groups", *wanted.arguments())]


async def read_letter(database: Database, id: int) -> WholeLetter | None:
    if 0 < id <= BIGINT_MAX:
        for row in await database.fetch("inspect_dead_letter", id):
            fields: list[Any] = [*row[:-2], from_columns(row["envelope"], row["body"])]
            return WholeLetter(*fields)
    return None


async def replay_letters(database: Database, wanted: LetterFilter) -> int:
    """Queue each again for the handler that failed, oldest first. Returns how many."""
    return await _take(database, wanted, replay=True)


async def discard_letters(database: Database, wanted: LetterFilter) -> int:
    return await _take(database, wanted, replay=False)


async def _take(database: Database, wanted: LetterFilter, *, replay: bool) -> int:
    # A replayed message that fails again gets a higher id. Without this bound it would go round for ever.
    [(last,)] = await database.fetch("last_dead_letter")
    after = total = 0
    while True:
        [(count, after)] = await database.fetch(
            "take_dead_letters", *wanted.arguments(last), after, _BATCH, PAGE_BYTES, replay
        )
        if not count:
            return total
        total += count
        if replay:
            await database.fetch("wake", wake_channel(database.settings.schema))
