"""Units of work as the arguments of the commit routine."""

import hashlib
from collections.abc import Collection, Sequence
from typing import Any

import msgspec
from msgspec.structs import asdict, replace

from bus.model.unit import DeadLetter, UnitOfWork, message_key
from bus.postgres.callbacks import WriteCallback
from bus.postgres.envelopes import stamped_columns, to_columns
from bus.text.unicode import storable


class Entry:
    """A unit on its way in. Its token stays the same however often it is sent."""

    __slots__ = ("added_to", "alone", "broke", "callbacks", "checked", "contends", "kinds", "token", "unit", "unsure")

    def __init__(self, unit: UnitOfWork, token: int) -> None:
        self.unit = unit
        self.token = token
        self.unsure = False
        """Whether a sending of it has had no answer, and may have committed."""
        self.checked, self.added_to = unit.locks()
        self.callbacks: Sequence[WriteCallback] = ()
        self.kinds: Collection[str] = ()
        """The names of the work that those do for it."""
        self.alone = False
        """Whether they run in a transaction that no other unit shares."""
        self.contends = False
        """Whether it has found one of their locks held."""
        self.broke = False
        """Whether its last transaction broke while they ran, which may be their own doing."""


def rows_of(entries: list[Entry], stamp: str) -> list[list[tuple[Any, ...]] | None]:
    """One list per kind of row, each row led by its unit's place in the group."""
    tables: list[list[tuple[Any, ...]]] = [[] for _ in range(9)]
    locks, marks, streams, events, outgoing, queued, scheduled, dead, other = tables
    by_kind: dict[str, list[dict[str, Any]]] = {}
    for place, entry in enumerate(entries):
        unit = entry.unit
        for name in entry.checked:
            locks.append((place, name))
        for mark in unit.marks:
            marks.append((place, entry.token, *mark))
        for write in unit.streams.values():
            streams.append((place, *write))
        for event, tags in unit.events:
            events.append((place, *event, tags))
        for destination, envelope, subscriber, at, delay, token, owner in unit.messages:
            if at is not None or delay is not None:
                key = message_key(envelope.message_id)
                columns = stamped_columns(envelope, stamp, owner)
                scheduled.append((place, at, delay, token, key, str(destination), subscriber, *columns))
            elif destination.kind == "table":
                queued.append((place, destination.name, subscriber, *to_columns(envelope)))
            else:
                outgoing.append((place, str(destination), *stamped_columns(envelope, stamp)))
        if entry.added_to or unit.dead_letters:
            locks += [(place, name) for name in set(entry.added_to)]
            dead += [(place, *_dead_letter(letter)) for letter in unit.dead_letters]
        for row in unit.writes.values():
            by_kind.setdefault(row.kind, []).append({"unit": place, **asdict(row)})
    other += [(kind, msgspec.json.encode(rows).decode()) for kind, rows in by_kind.items()]
    return [rows or None for rows in tables]


def _dead_letter(letter: DeadLetter) -> tuple[Any, ...]:
    envelope = letter.envelope
    identity = (envelope.message_id, envelope.message_type, letter.replay_to, letter.subscriber)
    digest = hashlib.blake2b(ascii(identity).encode(), digest_size=16)
    digest.update(envelope.body)
    return (
        digest.digest(),
        message_key(envelope.message_id),
        storable(envelope.message_id),
        storable(envelope.message_type),
        envelope.queue,
        letter.replay_to,
        letter.subscriber,
        envelope.attempts,
        storable(letter.error_type),
        letter.error,
        letter.traceback,
        letter.received_at,
        # Stored as it should be replayed: with all its retries ahead of it again.
        *to_columns(replace(envelope, attempts=0, failures=())),
    )
