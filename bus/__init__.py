"""A durable message bus and event store, on RabbitMQ and PostgreSQL."""

from bus.handling.decorators import (
    aggregate_handler,
    blocking,
    consistent_aggregate_handler,
    handler,
    ignore,
    on_error,
)
from bus.handling.options import Options
from bus.handling.projections import projection, subscription
from bus.handling.session import ScheduledMessage, Session
from bus.model.declarations import Lifecycle, named, snapshot, upcaster
from bus.model.envelope import Envelope
from bus.model.errors import (
    BusException,
    ConcurrencyException,
    ConfigurationException,
    DuplicateNaturalKeyException,
    InvalidMessageException,
    NoRouteException,
    OutcomeUnknownException,
    ProblemException,
    RemoteException,
    RequiredDataMissingException,
    StreamArchivedException,
    StreamLockedException,
    UnavailableException,
    UnknownEventException,
)
from bus.model.events import Archived, Event
from bus.model.markers import (
    BoundaryModel,
    ConsistentAggregate,
    Identity,
    NaturalKey,
    OnMissing,
    ReadAggregate,
    Tag,
    WriteAggregate,
)
from bus.model.problem import HandlerContinuation, ProblemDetails
from bus.model.results import (
    Events,
    Outgoing,
    OutgoingMessages,
    Reply,
    SideEffect,
    StartStream,
    UpdatedAggregate,
)
from bus.model.streams import EventBoundary, EventStream
from bus.model.tags import EventTagQuery
from bus.runtime.client import Bus

__all__ = [
    "Archived",
    "BoundaryModel",
    "Bus",
    "BusException",
    "ConcurrencyException",
    "ConfigurationException",
    "ConsistentAggregate",
    "DuplicateNaturalKeyException",
    "Envelope",
    "Event",
    "EventBoundary",
    "EventStream",
    "EventTagQuery",
    "Events",
    "HandlerContinuation",
    "Identity",
    "InvalidMessageException",
    "Lifecycle",
    "NaturalKey",
    "NoRouteException",
    "OnMissing",
    "Options",
    "OutcomeUnknownException",
    "Outgoing",
    "OutgoingMessages",
    "ProblemDetails",
    "ProblemException",
    "ReadAggregate",
    "RemoteException",
    "Reply",
    "RequiredDataMissingException",
    "ScheduledMessage",
    "Session",
    "SideEffect",
    "StartStream",
    "StreamArchivedException",
    "StreamLockedException",
    "Tag",
    "UnavailableException",
    "UnknownEventException",
    "UpdatedAggregate",
    "WriteAggregate",
    "aggregate_handler",
    "blocking",
    "consistent_aggregate_handler",
    "handler",
    "ignore",
    "named",
    "on_error",
    "projection",
    "snapshot",
    "subscription",
    "upcaster",
]
