"""The response to a message: choosing it, keeping it for a repeat, and sending it to a remote caller."""

from collections.abc import Iterable, Mapping
from functools import cache, partial
from typing import Any

from msgspec.structs import replace

from bus.codec.annotations import is_subclass
from bus.codec.generics import has_fields
from bus.codec.round_trip import round_trip
from bus.codec.strict import attributes_by_key, decode, encode
from bus.errors import BusException, InvalidMessageException, ProblemDetails
from bus.handling.apply_results import Deciding
from bus.handling.call import Call
from bus.model.aggregates import AggregateType
from bus.model.declarations import names_of
from bus.model.envelope import Destination, Envelope, new_id
from bus.model.reply import FLAW_HEADER, OUTCOME_HEADER, RESPONSE_TYPE_HEADER, Answer, Failure
from bus.model.results import Reply, UpdatedAggregate
from bus.model.saga_headers import passed_on
from bus.model.unit import Message, UnitOfWork
from bus.planning.plan import Load
from bus.senders.headers import takes
from bus.store.changes import Changes
from bus.store.open_stream import OpenStream
from bus.store.router import lineage, short
from bus.store.store import Store
from bus.telemetry.logs import warn
from bus.telemetry.tracing import current_headers
from bus.text.unicode import storable

_NO_RESPONSE = encode(Answer.of(None))
_PLAIN = (type(None), bool, int, float, str)


def asks_for_list(call: Call, values: list[Any], directives: tuple[type, ...]) -> bool:
    """Whether the caller wants a returned list itself. Taken apart, it would answer with its first item."""
    if not call.awaits_response or call.plan.plain_values_are_events:
        return False
    asked = getattr(call.response_type, "__name__", None) or call.envelope.headers.get(RESPONSE_TYPE_HEADER)
    acted_on = (*directives, Reply, UpdatedAggregate)
    return asked in ("list", "List", "Sequence") and not any(isinstance(value, acted_on) for value in values)


def pick_response(call: Call, plain: list[Any], are_events: bool, store: Store) -> tuple[Reply | None, list[Any]]:
    """The response among a handler's plain values, and those that are still to be stored or sent."""
    asked_name = call.envelope.headers.get(RESPONSE_TYPE_HEADER)
    found = []
    if call.response_type or asked_name:
        found = [v for v in plain if is_subclass(type(v), call.response_type) or names_of(type(v))[0] == asked_name]
    if not found and not are_events:
        found = [value for value in plain if not store.router.has_destination(type(value))]
    if not found:
        return None, plain
    is_stored_too = are_events and type(found[0]) in store.catalog.events
    return Reply(found[0]), plain if is_stored_too else [value for value in plain if value is not found[0]]


def response_of(
    call: Call,
    response: Reply | UpdatedAggregate | None,
    streams: Mapping[Load, OpenStream | None],
    values: Mapping[Any, Any],
    changes: Changes,
    unit: UnitOfWork,
) -> Any:
    if isinstance(response, Reply):
        return response.value
    asked_name = call.envelope.headers.get(RESPONSE_TYPE_HEADER)
    if not (response or call.response_type or asked_name):
        return None

    def is_wanted(aggregate: AggregateType) -> bool:
        if response:
            return response.aggregate in (None, aggregate.cls)
        # Asking for an aggregate's class is as good as the handler returning UpdatedAggregate.
        return aggregate.cls is call.response_type or names_of(aggregate.cls)[0] == asked_name

    written = [(load.aggregate, stream) for load, stream in streams.items() if load.write and stream]
    if not any(is_wanted(aggregate) for aggregate, _ in written):
        for load in call.plan.writes:
            if load.state_after and is_wanted(load.aggregate):
                return load.state_after(values[load.handle], unit)
    others = [
        (aggregate, stream) for stream in changes.streams.values() for aggregate in stream.used_up | stream.states
    ]
    for aggregate, stream in written + [pair for pair in others if pair[1].id in unit.streams] + others:
        if is_wanted(aggregate):
            if (latest := unit.states.get((aggregate, stream.id))) is not None:
                return stream.copy_of(aggregate, latest.state, latest.version)
            return stream.copy_of(aggregate, stream.states[aggregate], stream.version or 0)
    if response is None or any(response.aggregate in (None, load.aggregate.cls) for load in call.plan.streams):
        return None
    raise BusException(
        f"{call.plan.name} returned UpdatedAggregate, but loaded or started no such stream. "
        "Take it as a WriteAggregate parameter."
    )


def store_response(call: Call, response: object, decision: Deciding, unit: UnitOfWork) -> bytes | None:
    """Add a reply to the unit, if one is wanted. Returns what the inbox should keep for a repeat."""
    presented = call.presented(response, decision, unit)
    if not call.repeatable:
        return None
    if presented is None and call.envelope.reply_to is None:
        return _NO_RESPONSE
    try:
        answer = Answer.of(presented)
    except InvalidMessageException as error:
        if call.envelope.reply_to is not None:
            raise
        # A local caller can have any object; only a repeat goes without.
        text = f"The message was handled, but its response was not kept for a repeat: {error}"
        return encode(Answer.of(Failure(type(error).__name__, text)))
    # Refusing it here would fail a first call that is right, and a client that reads only the JSON.
    if presented is response and (flaw := _flaw(call, response)):
        answer = replace(answer, flaw=storable(flaw, 1000))
    unit.messages += replies(call.envelope, answer)
    return encode(answer)


def _flaw(call: Call, response: Any) -> str | None:
    """Why whoever decodes the response would get another value, if they would."""
    if type(response) in _PLAIN or isinstance(response, ProblemDetails | Failure):
        return None
    cls = call.response_type
    if asked_name := call.envelope.headers.get(RESPONSE_TYPE_HEADER):
        named = [each for each in type(response).__mro__ if names_of(each)[0] == asked_name]
        if has_fields(type(response)):
            if not (cls or named):
                return None  # The caller reads it with a class of its own.
            cls = cls or (None if named[0] is type(response) else named[0])
    try:
        _read_back(response, cls)
    except InvalidMessageException as error:
        return str(error)
    return None


def _read_back(value: Any, cls: Any = None) -> None:
    """With no class to go by, each record in a collection or in a generic class is read as its own."""
    members: Iterable[Any] = ()
    if cls or (has_fields(type(value)) and not _is_generic(type(value))):
        round_trip(value, warn, partial(decode, cls) if cls else None, (Reply, "value"))
    elif isinstance(value, dict | list | tuple | set | frozenset):
        members = value.values() if isinstance(value, dict) else value
    else:
        members = [getattr(value, name, None) for name in attributes_by_key(value.__class__).values()]
    for member in members:
        if type(member) not in _PLAIN:
            _read_back(member)


def _is_generic(cls: Any) -> bool:
    return bool(getattr(cls, "__parameters__", ()))


def repeated(answer: Answer, response_type: Any) -> Any:
    """What a repeat gets in place of the first response."""
    result = answer.result(response_type)
    is_scalar = type(result) in _PLAIN and names_of(type(result))[0] == answer.type
    if answer.flaw or _is_generic(response_type) or (response_type is None and not is_scalar):
        _warn_of_json(answer.type)
    return result


@cache
def _warn_of_json(name: str) -> None:
    warn(f"A repeat got the first response, a {name}, as plain JSON. Give `invoke` its whole type to have it rebuilt")


def replies(request: Envelope, answer: Answer) -> list[Message]:
    """The reply, if the sender wants one."""
    if request.reply_to is None or not takes(request.headers, answer):
        return []
    correlation_id, causation_id = lineage(request)
    envelope = Envelope(
        message_id=new_id(),
        message_type=answer.type,
        body=bytes(answer.body),
        correlation_id=correlation_id,
        raw_correlation_id=request.raw_correlation_id,
        causation_id=causation_id,
        headers=current_headers()
        | passed_on(request)
        | {OUTCOME_HEADER: answer.outcome}
        | ({FLAW_HEADER: answer.flaw} if answer.flaw else {}),
    )
    return [Message(Destination("reply", short(request.reply_to)), envelope)]
