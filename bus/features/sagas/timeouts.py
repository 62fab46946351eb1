"""A Timeout as a scheduled message."""

import secrets

from bus.errors import BusException
from bus.features.sagas.declare import Timeout
from bus.features.sagas.definition import Saga
from bus.model.declarations import names_of
from bus.model.envelope import Envelope, new_id
from bus.model.results import Outgoing
from bus.model.saga_headers import SAGA_TIMEOUT, passed_on
from bus.model.unit import Message
from bus.store.changes import Changes
from bus.store.router import lineage, times_of
from bus.telemetry.tracing import current_headers


def addressed(timeout: Timeout, saga: Saga, instance: str, changes: Changes) -> Message:
    """It goes by the local queue to this saga alone, whatever routes and other handlers its class has."""
    cls, router = type(timeout.message), changes.store.router
    entrance = saga.entrances.get(cls)
    if entrance is None or "handle" not in entrance.methods or entrance.wraps_event:
        raise BusException(
            f"{saga.name} returned a Timeout with a {cls.__name__}, which none of its `handle` methods takes. "
            "Add one. To send it elsewhere, return Outgoing(message, delay=...)."
        )
    at, delay, _ = times_of(Outgoing(timeout.message, delay=timeout.delay, at=timeout.at))
    correlation_id, causation_id = lineage(changes.cause)
    envelope = Envelope(
        message_id=f"{instance}.{new_id()}",
        message_type=names_of(cls)[0],
        body=router.body_of(timeout.message),
        correlation_id=correlation_id,
        causation_id=causation_id,
        headers=current_headers() | passed_on(changes.cause) | {SAGA_TIMEOUT: instance},
    )
    return Message(router.local, envelope, saga.name, at, delay, secrets.randbits(63), owner=instance)
