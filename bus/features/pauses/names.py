"""What an operator can pause, and which of those a name means."""

from collections.abc import Iterable
from typing import NamedTuple

from bus.errors import BusException
from bus.features.pauses.queries import Kind
from bus.planning.application import Application
from bus.text.spelling import did_you_mean
from bus.text.unicode import excerpt


class Target(NamedTuple):
    kind: Kind
    name: str


def pausable(application: Application) -> list[Target]:
    queues = [*(listen.queue for listen in application.listens), application.router.local.name]
    handlers = sorted({plan.own_name for plan in application.plans})
    return [*(Target("handler", name) for name in handlers), *(Target("queue", name) for name in queues)]


def meant_by(name: str, kind: Kind | None, known: Iterable[Target], what: str, advice: str) -> list[Target]:
    """Several only for handlers that share the name."""
    targets = [each for each in known if kind in (None, each.kind)]
    found = [each for each in targets if name in (each.name, each.name.partition(" of ")[0])]
    if not found:
        names = [each.name for each in targets]
        owner = name.rpartition(".")[0]  # A saga's method, say, which is paused with the rest of its class.
        guess = f" Did you mean {owner!r}?" if owner in names else did_you_mean(name, names) or f" {advice}"
        raise BusException(f"{excerpt(name)} is no {kind or 'handler or queue'} {what}.{guess}")
    if len({each.kind for each in found}) > 1:
        raise BusException(f"{excerpt(name)} is both a handler and a queue. Add --kind handler or --kind queue.")
    return found
