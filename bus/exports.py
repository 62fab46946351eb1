"""The names that `bus` exports."""

from bus.errors import (
    BusException,
    ConcurrencyException,
    ConfigurationException,
    DuplicateNaturalKeyException,
    InvalidMessageException,
    NoRouteException,
    OutcomeUnknownException,
    ProblemDetails,
    ProblemException,
    RemoteException,
    RequiredDataMissingException,
    StreamArchivedException,
    StreamLockedException,
    UnavailableException,
    UnknownEventException,
)
from bus.features.boundaries.marker import BoundaryModel
from bus.features.projections.declare import projection, subscription
from bus.features.recurring.declare import recurring
from bus.features.sagas.declare import Completed, Timeout, saga
from bus.model.declarations import Lifecycle, broadcast, named, snapshot, upcaster
from bus.model.decorators import (
    aggregate_handler,
    blocking,
    consistent_aggregate_handler,
    handler,
    ignore,
    on_error,
    throttle,
)
from bus.model.documents import document
from bus.model.envelope import Envelope
from bus.model.events import Archived, Event
from bus.model.execute import Execute
from bus.model.markers import (
    ConsistentAggregate,
    Entity,
    Identity,
    Indexed,
    NaturalKey,
    OnMissing,
    ReadAggregate,
    Tag,
    WriteAggregate,
)
from bus.model.options import Options
from bus.model.results import (
    Delete,
    Events,
    HandlerContinuation,
    Insert,
    Outgoing,
    OutgoingMessages,
    Reply,
    Save,
    SideEffect,
    StartStream,
    UpdatedAggregate,
)
from bus.model.search import Page, Range
from bus.model.streams import EventBoundary, EventStream
from bus.model.tag_query import EventTagQuery
from bus.runtime.client import Bus
from bus.store.documents import DocumentStore
from bus.store.session import EventStore, ScheduledMessage, Session

__all__ = [
    "Archived",
    "BoundaryModel",
    "Bus",
    "BusException",
    "Completed",
    "ConcurrencyException",
    "ConfigurationException",
    "ConsistentAggregate",
    "Delete",
    "DocumentStore",
    "DuplicateNaturalKeyException",
    "Entity",
    "Envelope",
    "Event",
    "EventBoundary",
    "EventStore",
    "EventStream",
    "EventTagQuery",
    "Events",
    "Execute",
    "HandlerContinuation",
    "Identity",
    "Indexed",
    "Insert",
    "InvalidMessageException",
    "Lifecycle",
    "NaturalKey",
    "NoRouteException",
    "OnMissing",
    "Options",
    "OutcomeUnknownException",
    "Outgoing",
    "OutgoingMessages",
    "Page",
    "ProblemDetails",
    "ProblemException",
    "Range",
    "ReadAggregate",
    "RemoteException",
    "Reply",
    "RequiredDataMissingException",
    "Save",
    "ScheduledMessage",
    "Session",
    "SideEffect",
    "StartStream",
    "StreamArchivedException",
    "StreamLockedException",
    "Tag",
    "Timeout",
    "UnavailableException",
    "UnknownEventException",
    "UpdatedAggregate",
    "WriteAggregate",
    "aggregate_handler",
    "blocking",
    "broadcast",
    "consistent_aggregate_handler",
    "document",
    "handler",
    "ignore",
    "named",
    "on_error",
    "projection",
    "recurring",
    "saga",
    "snapshot",
    "subscription",
    "throttle",
    "upcaster",
]


# Tracebacks and pickles then name the public place, which stays the same when a class moves to another file.
for _export in map(globals().__getitem__, __all__):
    if isinstance(_export, type):
        _export.__module__ = "bus"
