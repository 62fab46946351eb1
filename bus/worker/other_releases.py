"""What other releases of this service know, and this one does not."""

import asyncio
from collections.abc import Callable, Hashable
from contextlib import suppress
from itertools import takewhile
from time import monotonic
from typing import Any

from bus.codec.lenient import name_candidates
from bus.codec.shapes import fold_name
from bus.errors import InvalidMessageException, NoRouteException, UnavailableException, UnknownEventException
from bus.loops import Backoff
from bus.model.envelope import Envelope, decode_message
from bus.model.release import KnownMessage, Release
from bus.model.saga_headers import SAGA_ID, path_in
from bus.model.unit import message_key
from bus.postgres.tables.readers import Peer
from bus.runtime.wiring import Node
from bus.senders.payload import payload_of
from bus.senders.recognise import Recogniser
from bus.store.router import EVENT_STREAM
from bus.telemetry.logs import log
from bus.text.unicode import excerpt

Knows = Callable[[Release], object]
_NAMES_KEPT = 1000
_UNORDERED = (
    "A message that only another release handles has its stream id in no member, so it may not keep its place. "
    "Give it the id as a member, or send it only once every worker handles it"
)


def knowing_message(type_name: str, handler: str | None) -> Callable[[Release], KnownMessage | None]:
    meant = name_candidates(type_name)

    def find(release: Release) -> KnownMessage | None:
        named = (each for name in meant for each in release.messages if name in map(fold_name, each.names))
        return next((each for each in named if handler is None or handler in each.handlers), None)

    return find


def knowing_event(error: BaseException) -> Knows | None:
    """If the error is about a stored event that has no class here."""
    name = error._found[0] if isinstance(error, UnknownEventException) and error._found else None
    return None if name is None else lambda release: name in release.events


class OtherReleases:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._read_at = 0.0
        self._reading = asyncio.Lock()
        names = [name for each in node.release.messages for name in each.names]
        self._own_names = {spelling: name for name in names for spelling in (name, fold_name(name))}
        self._cleared: dict[str, int] = {}
        """The type names that mean here what they mean to every release, and how many releases were asked."""
        self._warned: set[str] = set()
        self.recognise = Recogniser(
            node.config, node.application.handled_as, lambda name: self.any(knowing_message(name, None))
        ).recognise
        """Of a message's several names, this takes one that another release handles, if this one handles none."""

    async def refresh(self, since: float) -> None:
        """A release is recorded before it can send or store anything. So one read after that moment is enough."""
        async with self._reading:
            if self._read_at <= since:
                began = monotonic()
                await Backoff().retry(self._node.neighbours.refresh, UnavailableException)
                self._read_at = began

    def of(self, peer: Peer) -> Release | None:
        return self._node.neighbours.releases.get(peer.release or "")

    def _all(self) -> list[Release]:
        own, known = self._node.release, list(self._node.neighbours.releases.values())  # A thread may be asking.
        return [each for each in known if each.service == own.service and each != own]

    def any(self, knows: Knows) -> bool:
        return any(map(knows, self._all()))

    def any_newer(self, knows: Knows) -> bool:
        own = self._node.release
        newer = takewhile(lambda each: each != own, reversed(self._node.neighbours.releases.values()))
        return any(knows(each) for each in newer if each.service == own.service)

    def meaning_more_by(self, type_name: str, handler: str | None) -> Knows:
        """A release that would, like this one, take refund.Created for Created does not know it."""
        meant = knowing_message(type_name, handler)
        own = meant(self._node.release)
        return lambda release: (found := meant(release)) and (own is None or found.names[0] != own.names[0])

    def needs_stream(self, envelope: Envelope, handler: str | None) -> bool:
        meant = knowing_message(envelope.message_type, handler)
        return all(found.needs_stream for found in map(meant, self._all()) if found)

    def is_cleared(self, type_name: str) -> bool:
        return type_name in self._own_names or self._cleared.get(type_name) == len(self._node.neighbours.releases)

    async def clear(self, type_name: str, since: float) -> None:
        """A name is matched by its ending, so refund.Created would run as Created though a release has both."""
        if self.is_cleared(type_name):
            return
        endings = name_candidates(type_name)
        if (ours := next((self._own_names[each] for each in endings if each in self._own_names), None)) is None:
            return
        if fold_name(ours) != endings[0]:
            await self.refresh(since)
            meant, own = knowing_message(type_name, None), knowing_message(ours, None)
            if self.any(lambda each: meant(each) and own(each) and meant(each) != own(each)):
                raise NoRouteException(f"This release has no handler for {excerpt(type_name)}, which is not {ours}.")
        if len(self._cleared) >= _NAMES_KEPT:
            self._cleared.clear()
        self._cleared[type_name] = len(self._node.neighbours.releases)

    def lanes_of(self, envelope: Envelope, handler: str | None) -> list[Hashable] | None:
        """Every lane that the message may belong in. None if no other release knows it."""
        known = list(filter(None, map(knowing_message(envelope.message_type, handler), self._all())))
        if not known:
            return None
        application = self._node.application
        members: dict[str, Any] = {}
        with suppress(InvalidMessageException):  # The worker that knows it will refuse it.
            limits = application.config.limits
            members = decode_message(dict[str, Any], payload_of(envelope, limits.body_size), limits.nesting)
        by_name = {fold_name(name): value for name, value in members.items()}
        wanted = {fold_name(name) for each in known for name in each.id_members}
        # An id that is computed, or renamed on the wire, could be made from any member.
        values = [by_name[name] for name in wanted] if wanted <= by_name.keys() else list(members.values())[:100]
        if members and not wanted <= by_name.keys() and (name := known[0].names[0]) not in self._warned:
            self._warned.add(name)
            log.warning(_UNORDERED, message_type=name)
        lanes: list[Hashable] = [(message_key(envelope.message_id), handler)]
        headers = envelope.headers
        in_headers = [headers.get(EVENT_STREAM), headers.get(SAGA_ID), *path_in(headers).values()]
        for text in filter(None, map(_as_id, [*values, *in_headers])):
            lanes.append(text)
            for kind in application.catalog.documents.values():
                with suppress(InvalidMessageException):
                    lanes.append(kind.lane(text))
            for aggregate in application.catalog.aggregates.values():
                lanes.append(aggregate.spelling_of(text))
                if aggregate.key_field:
                    lanes.append((aggregate.name, aggregate.spelling_of(text, as_key=True)))
        return lanes


def _as_id(value: object) -> str | None:
    if isinstance(value, dict) and len(value) == 1:
        [value] = value.values()
    return str(value) if type(value) is int or (type(value) is str and len(value) <= 2000) else None
