"""Workers of storage formats 4 and 5 make a dead letter of whatever they do not know. This queues those again."""

import re
from collections.abc import Callable
from datetime import datetime
from time import monotonic

from bus.errors import NoRouteException, UnknownEventException
from bus.loops import Loop
from bus.postgres.tables.dead_letters import Letter, LetterFilter, letter_pages, replay_letters
from bus.postgres.tables.releases import first_declared
from bus.runtime.wiring import Node
from bus.telemetry.logs import log

_POLL = 1.0
_AFTERWARDS = 5.0
"""How long it goes on once the last such worker has gone."""
_EVENT = re.compile(r"has an event '(.+?)' at version \d+, and no one class here")


class Rescue:
    def __init__(self, node: Node, has_older_peers: Callable[[], bool]) -> None:
        self.loop = Loop("Queueing again what older workers did not know", self._turn)
        self._node = node
        self._has_older_peers = has_older_peers
        self._until = 0.0
        self._since: datetime | None = None

    async def _turn(self) -> float:
        node = self._node
        if self._has_older_peers():
            self._until = monotonic() + _AFTERWARDS
        if monotonic() > self._until:
            return _POLL
        # Earlier letters are not of this deployment, and somebody may mean to discard them.
        self._since = self._since or await first_declared(node.database, node.release)
        ids: list[int] = []
        for kind in (NoRouteException, UnknownEventException):
            others = node.neighbours.local_queues_of_others()
            wanted = LetterFilter(error_type=kind.__name__, since=self._since, not_for=others)
            async for page in letter_pages(node.database, wanted, most=10_000):
                ids += [letter.id for letter in page if self._is_known_here(letter)]
        if ids and (count := await replay_letters(node.database, LetterFilter(ids=tuple(ids)))):
            log.info("Queued again what a worker of an older release did not know", count=count)
        return _POLL

    def _is_known_here(self, letter: Letter) -> bool:
        application = self._node.application
        if (message := application.message_named(letter.message_type)) is None:
            return False
        if letter.handler not in (None, *(plan.name for plan in application.handlers[message])):
            return False
        if letter.error_type == NoRouteException.__name__:
            return not letter.attempts  # Otherwise it was the handler that had no route for something.
        return bool((event := _EVENT.search(letter.error)) and event[1] in self._node.release.events)
