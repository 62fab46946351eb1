"""Storing the outcome of a queued message that was not handled: a later retry, a dead letter, a reply."""

from bus.codec.strict import decode
from bus.handling.call import Call
from bus.handling.pipeline import Pipeline
from bus.handling.respond import reply_to
from bus.handling.retries import policy_and_count
from bus.loops import Backoff
from bus.model.envelope import Envelope, log_fields
from bus.model.reply import Answer, Failure
from bus.model.unit import DeadLetter, InboxMark, Message, UnitOfWork
from bus.postgres.committer import AlreadyHandled
from bus.store.store import Store
from bus.telemetry import metrics
from bus.telemetry.logs import log
from bus.text.tracebacks import describe, error_text, traceback_text


async def settle_failure(pipeline: Pipeline, call: Call, error: Exception) -> None:
    """Do what the policy says comes after its retries in place."""
    store = pipeline.store
    if isinstance(error, AlreadyHandled):
        if error.response is not None and call.envelope.reply_to is not None:
            await store_messages(store, [reply_to(call.envelope, decode(Answer, error.response))])
        return
    envelope, fields = call.envelope, call.log_fields()
    policy, failures = policy_and_count(pipeline.host.application, call, error)
    unit = unless_handled(call)
    place = failures - 1 - len(policy.retry)
    if 0 <= place < len(policy.schedule):
        delay = policy.schedule[place]
        unit.messages.append(Message(store.router.local, envelope, call.plan.name, None, delay))
        if await _commit(store, unit):
            log.warning("Scheduled a retry", **fields, seconds=delay, attempt=envelope.attempts, error=describe(error))
    elif policy.then == "discard":
        _add_failure_reply(unit, envelope, error)
        if await _commit(store, unit):
            log.warning("Discarded a message, as its policy says", **fields, error=describe(error))
    else:
        await dead_letter(store, envelope, call.plan.name, error, unit)


def unless_handled(call: Call) -> UnitOfWork:
    """A unit that is refused if another delivery of the message has succeeded, which makes this failure moot."""
    return UnitOfWork(marks=[InboxMark(*call.inbox_key, keep=0)])


async def dead_letter(
    store: Store, envelope: Envelope, handler: str | None, error: Exception, unit: UnitOfWork | None = None
) -> None:
    unit = unit or UnitOfWork()
    error_type = type(error).__name__
    traceback = traceback_text(error) if envelope.attempts and error.__traceback__ else None
    local = store.router.local.name
    unit.dead_letters.append(DeadLetter(envelope, local, handler, error_type, error_text(error), traceback))
    unit.size = len(envelope.body)
    _add_failure_reply(unit, envelope, error)
    if await _commit(store, unit):
        details = log_fields(envelope) | {"handler": handler, "error": describe(error)}
        log.error("Dead-lettered a message", **details, **({"exception": traceback} if traceback else {}))
        metrics.dead_lettered(handler, error_type)


async def store_messages(store: Store, messages: list[Message]) -> None:
    await _commit(store, UnitOfWork(messages=messages))


def _add_failure_reply(unit: UnitOfWork, envelope: Envelope, error: Exception) -> None:
    if envelope.reply_to is not None:
        unit.messages.append(reply_to(envelope, Answer.of(Failure(type(error).__name__, error_text(error)))))


async def _commit(store: Store, unit: UnitOfWork) -> bool:
    """Retries until it succeeds, since only then may the delivery be acked. False if the message has been handled."""
    backoff = Backoff(first=0.2, longest=30, at_once=False)
    while True:
        try:
            await store.storage.commit(unit, None, None)
            return True
        except AlreadyHandled:
            return False
        except Exception as error:
            log.error("Cannot store a failed message, so holding on to it", error=describe(error))
        await backoff.wait()
