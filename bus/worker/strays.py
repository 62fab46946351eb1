"""What becomes of a broadcast that reaches a worker with no handler for it."""

from typing import Literal

from bus.loops import Backoff
from bus.model.envelope import Envelope, former_names
from bus.model.topics import matches
from bus.postgres.grouping import Grouper
from bus.store.storage import Storage
from bus.telemetry.logs import log
from bus.text.tracebacks import describe

Fate = Literal["wait", "drop", "dead letter"]


class Strays:
    def __init__(self, storage: Storage, service: str) -> None:
        self._storage = storage
        self._service = service
        self.fates: Grouper[Envelope, Fate] = Grouper(self._judge, in_order=True)

    async def _judge(self, envelopes: list[Envelope]) -> list[Fate]:
        """It asks each time, because a release that started a moment ago may be the one that subscribed."""
        backoff = Backoff(first=0.2, longest=30, at_once=False)
        while True:
            try:
                known = await self._storage.subscriptions(self._service)
            except Exception as error:
                log.error("Cannot read the subscriptions, so holding on to a broadcast", error=describe(error))
                await backoff.wait()
            else:
                return [_fate([each.message_type, *former_names(each)], known) for each in envelopes]


def _fate(names: list[str], subscriptions: dict[str, bool]) -> Fate:
    if any(map(subscriptions.get, names)):
        return "wait"
    # It came by a subscription that has ended, or by one whose name RabbitMQ reads as a pattern.
    is_explained = names[0] and any(matches(binding, name) for binding in subscriptions for name in names)
    return "drop" if is_explained else "dead letter"
