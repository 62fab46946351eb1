"""Storing the outcome of a queued message that was not handled: a later retry, a dead letter, a reply."""

from collections.abc import Callable

from bus.codec.strict import decode
from bus.errors import NoRouteException
from bus.handling.call import Call
from bus.handling.compensation import both_errors, compensate
from bus.handling.pipeline import Pipeline
from bus.handling.respond import replies
from bus.handling.retries import policy_and_count
from bus.loops import Backoff
from bus.model.envelope import Destination, Envelope, log_fields
from bus.model.reply import Answer, Failure
from bus.model.unit import DeadLetter, Message, UnitOfWork
from bus.planning.plan import Plan
from bus.postgres.committer import AlreadyHandled
from bus.postgres.grouping import Grouper
from bus.postgres.patience import Patience
from bus.telemetry import metrics, tracing
from bus.telemetry.logs import log
from bus.text.tracebacks import describe, error_text, traceback_text
from bus.worker.in_flight import InFlight
from bus.worker.strays import Strays

_STRAY_WAIT = 2.0


class Settler:
    def __init__(self, pipeline: Pipeline) -> None:
        application, store = pipeline.host.application, pipeline.store
        self.on_failure: Callable[[Exception], None] | None = None
        """Told of each error that ends in a dead letter, a later retry or a pause. For the test kit."""
        self._application = application
        self._pipeline, self._store = pipeline, store
        self._in_order: Grouper[UnitOfWork, None] = Grouper(self._commit_together, in_order=True)
        self.strays = Strays(store.storage, application.config.service.name)

    async def settle(self, call: Call, error: Exception, received_at: float) -> None:
        """Do what the policy says comes after its retries in place."""
        envelope, fields = call.envelope, call.log_fields()
        if isinstance(error, AlreadyHandled):
            if error.mark.response is not None and envelope.reply_to is not None:
                await self.store_messages(replies(envelope, decode(Answer, error.mark.response)))
            return
        policy, failures = policy_and_count(self._application, call, error)
        unit, delay = UnitOfWork(), policy.stored_wait(failures)
        if delay is None and callable(policy.then):
            await self._compensate(call, call.plan.compensations[policy.then], error, received_at)
            return
        self.note(error)
        if delay is not None:
            unit.messages.append(Message(self._store.router.local, envelope, call.plan.name, None, delay))
            if await self._commit(unit, call):
                log.warning(
                    "Scheduled a retry", **fields, seconds=delay, attempt=envelope.attempts, error=describe(error)
                )
        elif policy.then == "discard":
            _add_failure_reply(unit, envelope, error)
            if await self._commit(unit, call):
                log.warning("Discarded a message, as its policy says", **fields, error=describe(error))
        else:
            await self._dead_letter(envelope, call.plan.name, error, call, received_at)

    async def _compensate(self, call: Call, plan: Plan, error: Exception, received_at: float) -> None:
        try:
            await compensate(self._pipeline, call, plan, error)
        except AlreadyHandled as duplicate:
            await self.settle(call, duplicate, received_at)
        except Exception as second:
            self.note(both := both_errors(plan, error, second))
            await self._dead_letter(call.envelope, call.plan.name, both, call, received_at)
        else:
            fields = call.log_fields() | {"step": plan.handle.name, "exception": traceback_text(error)}
            log.warning("Compensated for a message that failed", **fields, error=describe(error))

    async def refuse(self, held: InFlight, error: Exception, call: Call | None = None) -> None:
        """Dead-letter a message, whatever its policies say."""
        envelope, handler = (call.envelope, call.plan.name) if call else (held.envelope, held.subscriber)
        if handler is None and isinstance(error, NoRouteException) and await self._settle_stray(held):
            return
        self.note(error)
        with tracing.refusing(envelope, handler, self._application.messaging_system, held.origin, error):
            await self._dead_letter(envelope, handler, error, call, held.received_at)

    async def _settle_stray(self, held: InFlight) -> bool:
        """Whether it is a broadcast for another release of this service, or for none, and so no failure."""
        envelope = held.envelope
        if envelope.queue != (queue := self._application.broadcast_queue):
            return False
        fate = await self.strays.fates.submit(envelope)
        if fate == "drop" and held.is_for_newer_release:
            return False  # Its handler was rolled back rather than removed, so somebody may want to replay it.
        if fate == "wait":
            await self.store_messages([Message(Destination("table", queue), envelope, delay=_STRAY_WAIT)])
        elif fate == "drop":
            log.info("Dropped a broadcast that this service does not subscribe to", **log_fields(envelope))
        return fate != "dead letter"

    def note(self, error: Exception) -> None:
        if self.on_failure is not None:
            self.on_failure(error)

    async def _dead_letter(
        self, envelope: Envelope, handler: str | None, error: Exception, call: Call | None, received_at: float
    ) -> None:
        error_type, local = type(error).__name__, self._store.router.local.name
        traceback = traceback_text(error) if envelope.attempts and error.__traceback__ else None
        letter = DeadLetter(envelope, local, handler, error_type, error_text(error), traceback, received_at)
        unit = UnitOfWork(dead_letters=[letter], size=len(envelope.body))
        _add_failure_reply(unit, envelope, error)
        if await self._commit(unit, call):
            details = log_fields(envelope) | {"handler": handler, "error": describe(error)}
            log.error("Dead-lettered a message", **details, **({"exception": traceback} if traceback else {}))
            metrics.dead_lettered(handler, error_type)

    async def store_messages(self, messages: list[Message]) -> None:
        await self._commit(UnitOfWork(messages=messages, size=sum(len(m.envelope.body) for m in messages)), None)

    async def close(self) -> None:
        await self.strays.fates.close()
        await self._in_order.close()

    async def _commit(self, unit: UnitOfWork, call: Call | None) -> bool:
        """Retries until it succeeds, since only then may the delivery be acked.

        False if another delivery of the call has been handled meanwhile, which makes this failure moot.
        """
        backoff = Backoff(first=0.2, longest=30, at_once=False)
        unit.marks = call.marks(keep=0) if call else []
        stuck = Patience(self._store.storage.waits, None)
        try:
            while True:
                try:
                    # A message with no call is in no lane, so nothing else keeps it behind those that came earlier.
                    await (self._store.storage.commit(unit, None, None) if call else self._in_order.submit(unit))
                    return True
                except AlreadyHandled as duplicate:
                    if call is None or call.repeats(duplicate.mark):
                        return False
                    unit.marks = call.marks(keep=0)
                except Exception as error:
                    log.error("Cannot store a failed message, so holding on to it", error=describe(error))
                    stuck.note(f"Cannot store a failed message ({type(error).__name__})")
                    await backoff.wait()
        finally:
            stuck.end()

    async def _commit_together(self, units: list[UnitOfWork]) -> list[None]:
        together = UnitOfWork()
        for unit in units:
            together.absorb(unit)
        await self._store.storage.commit(together, None, None)
        return [None] * len(units)


def _add_failure_reply(unit: UnitOfWork, envelope: Envelope, error: Exception) -> None:
    if envelope.reply_to is not None:
        unit.messages += replies(envelope, Answer.of(Failure(type(error).__name__, error_text(error))))
