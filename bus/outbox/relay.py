"""From the outbox to RabbitMQ. A row is deleted only once the broker has confirmed its message."""

import asyncio
from collections import deque
from datetime import UTC, datetime
from time import monotonic, perf_counter
from uuid import UUID

from msgspec.structs import replace

from bus.errors import BusException
from bus.loops import Backoff, Loop, cancel, spawn
from bus.model.envelope import Destination, Envelope, log_fields
from bus.postgres.database import Database
from bus.postgres.outages import Outage
from bus.postgres.patience import Portion
from bus.postgres.tables import outbox
from bus.rabbitmq.publisher import Publisher, Refusal
from bus.telemetry import metrics, tracing
from bus.telemetry.logs import log
from bus.text.tracebacks import describe, error_text
from bus.text.unicode import storable

_BATCH = 500
_BATCH_BYTES = 8 * 1024 * 1024
_LONGEST_PAUSE = 2.0
_SWEEP = 2.0
_HAND_OVER = 6.0
"""Seconds without a confirm after which a client offers its rows to the workers."""
_OVERHEAD = 1000
"""Bytes counted for each envelope, so that small messages are bounded too."""


class Relay:
    """A task for each destination that has something to send, so that one that refuses holds up no other."""

    def __init__(self, database: Database, node: UUID, publisher: Publisher, memory: int) -> None:
        self.database = database
        self.node = node
        self.publisher = publisher
        self.free_bytes = memory
        self.batch_bytes = min(memory, _BATCH_BYTES)
        self.senders: dict[Destination, _Sender] = {}
        self.changed = asyncio.Event()
        self._sweeper = Loop("Looking for unsent messages", self._sweep)

    async def start(self) -> None:
        await self._sweeper.start()

    def offer(self, destination: Destination, row_id: int, envelope: Envelope) -> None:
        """A message that has just committed. Unless its destination is behind, it is sent from memory."""
        sender = self._sender(destination)
        if sender.behind or sender.reading or len(envelope.body) + _OVERHEAD > self.free_bytes:
            sender.fall_behind()
        else:
            self.free_bytes -= len(envelope.body) + _OVERHEAD
            sender.fresh.append((row_id, envelope))

    def look(self, destination: Destination) -> None:
        """The table has, or may have, rows for a destination that are not in memory."""
        self._sender(destination).fall_behind()

    def troubles(self, seconds: float) -> list[str]:
        """What either server has kept from being sent for that long. A merely wrong destination is not named."""
        before, found = monotonic() - seconds, []
        for destination, sender in self.senders.items():
            if sender.owed_since is not None and sender.owed_since < before:
                found.append(f"RabbitMQ takes no messages for {storable(destination.label)}")
            elif sender.failing_since is not None and sender.failing_since < before:
                found.append(f"Cannot read or clear the outbox for {storable(destination.label)}")
        return found[:3]

    async def is_healthy(self) -> bool:
        """Whether the broker can be reached, and has been taking what it was offered."""
        try:
            async with asyncio.timeout(1):
                await self.publisher.connect()
        except (BusException, TimeoutError):
            return False
        return not self.troubles(_HAND_OVER / 2)

    async def flush(self) -> None:
        """Wait until every destination is done, or has failed."""
        while any(not sender.trouble for sender in self.senders.values()):
            self.changed.clear()
            await self.changed.wait()

    async def close(self) -> None:
        await self._sweeper.stop()
        await cancel(*(sender.task for sender in self.senders.values()))
        await self.publisher.close()

    async def _sweep(self) -> float:
        """Finds messages whose commit was never reported: the caller was cancelled, or had given up on the answer.

        A client that is cut off from RabbitMQ marks its rows here, since only then does a worker take them.
        """
        for rows in await outbox.destinations(self.database):
            if rows.owner != self.node or rows.age <= 1:
                continue
            if (sender := self.senders.get(destination := Destination.parse(rows.destination))) is None:
                self.look(destination)
            elif rows.is_workers is False and sender.owed_since and monotonic() - sender.owed_since > _HAND_OVER:
                await outbox.note_refusals(self.database, self.node, rows.destination, {rows.id: outbox.CUT_OFF})
        return _SWEEP

    def _sender(self, destination: Destination) -> "_Sender":
        if (sender := self.senders.get(destination)) is None:
            sender = self.senders[destination] = _Sender(self, destination)
        return sender


class _Sender:
    def __init__(self, relay: Relay, destination: Destination) -> None:
        self.fresh: deque[tuple[int, Envelope]] = deque()
        self.behind = self.reading = False
        self.trouble = ""
        self.owed_since: float | None = None
        """Since when the broker has been offered messages, and has neither taken one nor found fault with them."""
        self.failing_since: float | None = None
        """Since when its statements on the outbox have failed."""
        self._relay = relay
        self._destination = destination
        self._name = str(destination)
        self._rows = (relay.database, relay.node, self._name)
        """The first arguments of every outbox query."""
        self._confirmed: list[int] = []
        self._portion = Portion()
        self.task = spawn(self._run())

    def fall_behind(self) -> None:
        """From here on the table gives the order, and memory is not used until it has been emptied."""
        self.behind = True
        while self.fresh:
            self._pop()

    def _pop(self) -> tuple[int, Envelope]:
        entry = self.fresh.popleft()
        self._relay.free_bytes += len(entry[1].body) + _OVERHEAD
        return entry

    async def _run(self) -> None:
        await asyncio.sleep(0)  # An eager task factory runs this before there is anything to send.
        backoff = None
        while self.fresh or self.behind:
            try:
                refusal = await (self._send_from_table() if self.behind else self._send_fresh())
                self.failing_since = None
            except Exception as error:
                if self.owed_since is None:
                    self.failing_since = self.failing_since or monotonic()
                refusal = error_text(error) if isinstance(error, BusException) else describe(error)
                if isinstance(error, Outage):
                    self.trouble = refusal  # Logged already.
            if refusal is None:
                if self.trouble:
                    log.info("Sending again", destination=self._name)
                self.trouble, backoff = "", None
                continue
            self.fall_behind()
            if refusal != self.trouble:
                log.warning("Cannot send; the messages stay in the outbox", destination=self._name, reason=str(refusal))
            self.trouble = refusal
            self._relay.changed.set()
            backoff = backoff or Backoff(first=0.1, longest=_LONGEST_PAUSE, at_once=False)
            await backoff.wait()
        del self._relay.senders[self._destination]
        self._relay.changed.set()

    async def _send_fresh(self) -> str | None:
        batch: list[tuple[int, Envelope]] = []
        size = 0
        while self.fresh and len(batch) < _BATCH and size < self._relay.batch_bytes:
            batch.append(self._pop())
            size += len(batch[-1][1].body)
        return next(iter((await self._send(batch)).values()), None)

    async def _send_from_table(self) -> str | None:
        self.behind, self.reading = False, True
        refused: dict[int, Refusal] = {}
        try:
            await self._delete_confirmed()
            # Each page starts after the refused rows, not the sent ones, or a row that commits late is skipped.
            while len(refused) < _BATCH and (rows := await self._read(max(refused, default=0))):
                refused |= await self._send(rows)
                if any(refusal.outage for refusal in refused.values()):
                    break  # The next page might find the queue's new leader, and so overtake this one.
        finally:
            self.reading = False
        return next(iter(refused.values()), None)

    async def _read(self, after: int) -> list[tuple[int, Envelope]]:
        with self._portion:
            most = self._portion.of(_BATCH), self._portion.of(self._relay.batch_bytes)
            return await outbox.read(*self._rows, after, *most)

    async def _send(self, batch: list[tuple[int, Envelope]]) -> dict[int, Refusal]:
        """Returns the reason for each row that the broker refused."""
        now = datetime.now(UTC)
        live = []
        for row_id, envelope in batch:
            if envelope.expires_at is not None and envelope.expires_at <= now:
                log.info("Dropped an expired message", **log_fields(envelope))
                self._confirmed.append(row_id)
            else:
                live.append((row_id, envelope))
        self.owed_since = self.owed_since or monotonic()
        refusals = await self._publish([envelope for _, envelope in live])
        if not all(refusals) or not any(refusal and refusal.outage for refusal in refusals):
            self.owed_since = None
        refused: dict[int, Refusal] = {}
        for (row_id, _), refusal in zip(live, refusals, strict=True):
            if refusal is None:
                self._confirmed.append(row_id)
            else:
                refused[row_id] = refusal
        await self._delete_confirmed()
        if refused:
            await outbox.note_refusals(*self._rows, refused)
        self.failing_since = None
        return refused

    async def _publish(self, envelopes: list[Envelope]) -> list[Refusal | None]:
        spans = {}
        if tracing.is_on():
            for place, envelope in enumerate(envelopes):
                if started := tracing.start_send(envelope, self._destination):
                    spans[place], envelopes[place] = started[0], replace(envelope, headers=started[1])
        name, began = self._destination.label, perf_counter()
        try:
            refusals = await self._relay.publisher.publish(self._destination, envelopes)
        except Exception as error:
            for span in spans.values():
                tracing.end_send(span, self._relay.publisher, error)
            metrics.published(name, 0, len(envelopes), perf_counter() - began)
            raise
        for place, span in spans.items():
            tracing.end_send(span, self._relay.publisher, BusException(refusals[place]) if refusals[place] else None)
        confirmed = refusals.count(None)
        metrics.published(name, confirmed, len(refusals) - confirmed, perf_counter() - began)
        return refusals

    async def _delete_confirmed(self) -> None:
        if self._confirmed:
            await outbox.delete_sent(*self._rows, self._confirmed)
            self._confirmed = []
