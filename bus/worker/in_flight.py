"""A message that a worker has in hand, from RabbitMQ or from a queue in PostgreSQL."""

import asyncio
from collections.abc import Callable
from time import monotonic

from bus.handling.call import Call
from bus.handling.lanes import Job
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
        self.subscriber: str | None = None
        self.lost = self.crashes = 0
        """How many workers died holding it, and how many of those died while it ran as a suspect."""
        self.parking: asyncio.Event | None = None
        """Made when it is to move from the broker to the table, and set once it has."""
        self.unfinished = 0
        """How many of its handlers have yet to finish."""
        self.running = False
        self.received_at = monotonic()

    @property
    def taken_back(self) -> bool:
        """Whether the broker has it again, and will deliver it anew."""
        return self.delivery is not None and self.parking is None and not self.delivery.alive

    @property
    def suspect(self) -> bool:
        """One death of its worker says little, as every message in hand shares it. Two is a pattern."""
        return self.lost >= 2


class QueuedJob(Job):
    __slots__ = ("held",)

    def __init__(self, call: Call, start: Callable[["QueuedJob"], None], held: InFlight) -> None:
        super().__init__(call, start)  # type: ignore[arg-type]
        self.held = held
