"""A message that a worker has in hand, from RabbitMQ or from a queue in PostgreSQL."""

import asyncio
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from time import monotonic
from uuid import UUID

from bus.features.pauses.set_aside import Ticket
from bus.handling.call import Call
from bus.handling.lanes import Job, Place
from bus.model.envelope import Envelope
from bus.rabbitmq.subscription import Delivery
from bus.telemetry.tracing import Server


class InFlight:
    def __init__(self, envelope: Envelope, delivery: Delivery | None = None) -> None:
        self.envelope = envelope
        self.delivery = delivery
        """None once it is acked, or if it came from a table."""
        self.origin: Server | None = delivery
        self.row: int | None = None
        """Its id in the `queued` table, if it is there."""
        self.window: str | None = None
        """The table queue whose prefetch it counts against."""
        self.source = envelope.queue
        """The queue that this worker took it from. A stored retry has come through the local one."""
        self.subscriber: str | None = None
        self.lost = self.crashes = 0
        """How many workers died holding it, and how many of those died while it ran as a suspect."""
        self.parking: asyncio.Event | None = None
        """Made when it is to move from the broker to the table, and set once it has."""
        self.unfinished = 0
        """How many of its handlers have yet to finish."""
        self.running = False
        self.is_dropped = False
        """Whether it is no longer this worker's to run: its queue has another reader, or it goes back to its lender."""
        self.has_waited = False
        """Whether it has been kept for its stream, or for a worker of another release."""
        self.is_early = False
        """Whether the worker that it was last lent to found its stream missing."""
        self.is_returned = False
        """Whether another worker was asked to run it, and may or may not have."""
        self.is_for_newer_release = False
        """Whether it is a broadcast that only a later release of this service handles."""
        self.lender: UUID | None = None
        """The worker that asked this one to run it."""
        self.ticket: Ticket | None = None
        """Set if it has been released from those that were set aside."""
        self.received_at = monotonic()

    @property
    def taken_back(self) -> bool:
        """Whether it will come anew, to this worker or another, so must not be started."""
        return self.is_dropped or (self.delivery is not None and self.parking is None and not self.delivery.alive)

    @property
    def has_expired(self) -> bool:
        return self.envelope.expires_at is not None and self.envelope.expires_at <= datetime.now(UTC)

    @property
    def suspect(self) -> bool:
        """One death of its worker says little, as every message in hand shares it. Two is a pattern."""
        return self.lost >= 2


class QueuedJob(Job):
    __slots__ = ("copy", "handler", "held", "is_alone", "is_settled")

    def __init__(self, call: Call, start: Callable[["QueuedJob"], None], held: InFlight, *, is_alone: bool) -> None:
        super().__init__(call, start)
        self.held, self.is_alone = held, is_alone
        self.handler = held.subscriber if is_alone else call.plan.name
        """What another worker is to run. None leaves it to that one, whose release may name the handler otherwise."""
        self.copy: Copy | None = None
        self.is_settled = False
        """Whether its outcome is stored. It may still be in its lanes, until the rest of its batch is settled too."""

    @property
    def is_withdrawn(self) -> bool:
        return self.copy is not None or self.held.taken_back


@dataclass(eq=False)
class Copy:
    """Says that a job's message is being set aside. The job then starts no attempt, but may finish one."""

    job: QueuedJob
    is_in_lanes: bool
    place: int | None
    is_stored: bool = False
    is_obsolete: bool = False


class ForeignJob(Place):
    """The place of a message that only another release of the service has a handler for."""

    __slots__ = ("handler", "held", "needs_stream", "refusal")
    is_alone = True

    def __init__(
        self, lanes: Iterable[Hashable], start: Callable[["ForeignJob"], None], held: InFlight, refusal: Exception
    ) -> None:
        super().__init__(start)
        self.uses = dict.fromkeys(lanes, "write")
        self.held, self.handler = held, held.subscriber
        self.needs_stream = False
        self.refusal = refusal
        """Why it becomes a dead letter, should no worker of that release turn up."""


AnyJob = QueuedJob | ForeignJob
