"""Taking scheduled messages back as a part of a commit: by type and id, or all of one owner.

One that a worker has already moved to its queue is not stopped, so its handler must still check the state.
"""

from collections.abc import Hashable

import msgspec

from bus.codec.records import is_record
from bus.errors import InvalidMessageException
from bus.model.declarations import names_of
from bus.model.envelope import Destination
from bus.model.results import Outgoing
from bus.model.sender import stamp_prefix
from bus.model.unit import Write, message_key
from bus.store.changes import Changes
from bus.store.router import checked_id
from bus.text.unicode import storable


class Cancellation(Write, frozen=True):
    """Of what this service has scheduled, and of what anybody has scheduled for one of `destinations`."""

    kind = "cancellation"

    message_id: bytes
    """As UTF-8, since the JSON of a write cannot hold every character."""
    key: str
    types: tuple[str, ...]
    """Each name as JSON text."""
    sender: str
    destinations: tuple[str, ...]

    def identity(self) -> Hashable:
        return self.key, self.types

    def locks(self) -> list[str]:
        # Without it, a whole group would wait for rows that somebody's open transaction has deleted.
        return [f"scheduled:{self.key}"]


class CancellationByOwner(Write, frozen=True):
    kind = "cancellation_by_owner"

    owner: str

    def identity(self) -> Hashable:
        return self.owner

    def locks(self) -> list[str]:
        return [f"scheduled:{self.owner}"]


def cancel(changes: Changes, cls: type, message_id: str) -> None:
    changes.require_open()
    if not isinstance(cls, type) or not is_record(cls) or message_id is None:
        raise InvalidMessageException(
            f"cancel() got {storable(repr(cls), 80)} and {storable(repr(message_id), 80)}. "
            'Give it the message\'s class and the id that it was scheduled with, as in cancel(Remind, "remind-7").'
        )
    store, key = changes.store, message_key(checked_id(message_id)).hex()
    names = (*names_of(cls), *(name for name in store.catalog.names if store.catalog.upcasts(name) is cls))
    for place, message in list(changes.messages.items()):
        if message.scheduled and message.envelope.message_id == message_id and message.envelope.message_type in names:
            del changes.messages[place]
    places = [target.destination for target in store.router.targets(cls)]
    places += [Destination("queue" if store.config.rabbitmq.url else "table", to.queue) for to in store.config.listen]
    types = tuple(msgspec.json.encode(name).decode() for name in names)
    sender = stamp_prefix(store.config.service.name)
    changes.writes.append(Cancellation(message_id.encode(), key, types, sender, tuple(map(str, places))))


def schedule_owned(changes: Changes, outgoing: Outgoing, owner: str) -> None:
    """Schedule a message that `cancel_owned` can take back. `owner` is any text, and is this service's own."""
    for message in changes.publish(outgoing, must_arrive=True):
        del changes.messages[id(message)]
        changes.add_messages([message._replace(owner=_key_of(changes, owner))])


def cancel_owned(changes: Changes, owner: str) -> None:
    """All of the owner's, those that these changes have scheduled so far included."""
    changes.require_open()
    key = _key_of(changes, owner)
    for place in [place for place, message in changes.messages.items() if message.owner == key]:
        del changes.messages[place]
    changes.writes.append(CancellationByOwner(key))


def _key_of(changes: Changes, owner: str) -> str:
    return message_key(stamp_prefix(changes.store.config.service.name) + owner).hex()
