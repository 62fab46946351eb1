"""The response to a message: choosing it, keeping it for a repeat, and sending it to a remote caller."""

from typing import Any

from bus.codec.strict import encode
from bus.errors import BusException, InvalidMessageException
from bus.handling.decide import Decision
from bus.model.declarations import names_of
from bus.model.envelope import Destination, Envelope, new_id
from bus.model.reply import OUTCOME_HEADER, RESPONSE_TYPE_HEADER, Answer
from bus.model.results import Reply
from bus.model.unit import Message, UnitOfWork
from bus.planning.plan import Call
from bus.store.changes import Workspace
from bus.store.router import lineage, short
from bus.telemetry.tracing import current_headers


def response_of(call: Call, decision: Decision, workspace: Workspace, unit: UnitOfWork) -> Any:
    response = decision.response
    if isinstance(response, Reply):
        return response.value
    asked_name = call.envelope.headers.get(RESPONSE_TYPE_HEADER)
    if decision.stop is not None or not (response or call.response_type or asked_name):
        return None
    written = [(load.aggregate, stream) for load, stream in decision.streams.items() if load.write and stream]
    others = [(aggregate, stream) for stream in workspace.streams.values() for aggregate in stream.states]
    for aggregate, stream in written + [pair for pair in others if pair[1].id in unit.streams] + others:
        # Asking for an aggregate's class is as good as the handler returning UpdatedAggregate.
        is_asked = aggregate.cls is call.response_type or names_of(aggregate.cls)[0] == asked_name
        if response.aggregate in (None, aggregate.cls) if response else is_asked:
            write = unit.streams.get(stream.id)
            state = unit.states.get((aggregate, stream.id), stream.states[aggregate])
            return stream.copy_of(aggregate, state, write.version if write else stream.version or 0)
    if response is None or any(response.aggregate in (None, load.aggregate.cls) for load in call.plan.streams):
        return None
    raise BusException(
        f"{call.plan.name} returned UpdatedAggregate, but loaded or started no such stream. "
        "Take it as a WriteAggregate parameter."
    )


def answer_unit(call: Call, response: object, unit: UnitOfWork) -> bytes | None:
    """Add the reply, if one is wanted, and give the answer for the inbox, if the message can come again."""
    response = call.presented(response)
    if not call.repeatable:
        return None
    try:
        answer = Answer.of(response)
    except InvalidMessageException:
        if call.envelope.reply_to is not None:
            raise
        return None  # A local caller can have any object; only a repeat goes without.
    if call.envelope.reply_to is not None:
        unit.messages.append(reply_to(call.envelope, answer))
    return encode(answer)


def reply_to(request: Envelope, answer: Answer) -> Message:
    correlation_id, causation_id = lineage(request)
    envelope = Envelope(
        message_id=new_id(),
        message_type=answer.type,
        body=bytes(answer.body),
        correlation_id=correlation_id,
        causation_id=causation_id,
        headers=current_headers() | {OUTCOME_HEADER: answer.outcome},
    )
    return Message(Destination("reply", short(request.reply_to or "")), envelope)
