"""A handler's plan: its steps in order, with every argument resolved. Built once, never changed."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

from bus.model.aggregates import AggregateType
from bus.model.declarations import names_of
from bus.model.documents import DocumentType
from bus.model.envelope import Envelope
from bus.model.markers import LoadMarker, WriteAggregate
from bus.model.policies import ErrorPolicy
from bus.model.streams import EventBoundary
from bus.model.throttles import Throttle
from bus.model.unit import UnitOfWork
from bus.planning.services import Provider
from bus.planning.signatures import Signature
from bus.store.changes import Changes

MESSAGE = "message"
CALLER = "caller"
REQUEST = "request"
ERROR = "error"
"""Keys of an attempt's values. The others are types, providers, loads, handles and outputs."""


class Incoming(Protocol):
    message: Any
    envelope: Envelope
    arguments: Mapping[Any, Any] | None


Reader = Callable[[Incoming], Any]


@dataclass(frozen=True, eq=False)
class Output:
    """A value that a step hands to later steps."""

    kind: tuple[Any, ...]
    """Its type, or the members of its union."""
    step: str
    position: int | None
    """Its place in the returned tuple, or None if it is the whole result."""
    optional: bool
    """Whether its annotation allows None."""


@dataclass(frozen=True, eq=False)
class Load:
    """State that the plan loads. A stream or a document has `read_id`, and is loaded before the first step.

    Anything else has `fetch`, which is called with the value of `query` just before the first step that takes it.
    """

    kind: AggregateType | DocumentType
    marker: LoadMarker
    name: str
    """The parameter that declares it."""
    required: bool
    optional: bool
    bare: bool
    """Whether that parameter takes the state itself, rather than a handle."""
    mode: str = "read"
    """For `bus describe`. In any other mode, events can be appended to an aggregate.

    A document in this mode still gets a writer's turn in its lane if a step may save it.
    """
    lanes: tuple[Reader, ...] = ()
    member: str = ""
    read_id: Reader | None = None
    by_key: bool = False
    version_member: str | None = None
    read_version: Reader | None = None
    query: Output | None = None
    fetch: Callable[[Changes, Any], Awaitable[EventBoundary[Any]]] | None = None
    state_after: Callable[[Any, UnitOfWork], Any] | None = None
    """Given the handle that `fetch` gave, the state after the unit's events."""

    @cached_property
    def aggregate(self) -> AggregateType:
        assert isinstance(self.kind, AggregateType)
        return self.kind

    @cached_property
    def document(self) -> DocumentType | None:
        return self.kind if isinstance(self.kind, DocumentType) else None

    @cached_property
    def write(self) -> WriteAggregate | None:
        return self.marker if isinstance(self.marker, WriteAggregate) else None

    @property
    def handle(self) -> tuple["Load"]:
        """The key of its EventStream or EventBoundary. The load itself is the key of the bare state."""
        return (self,)

    @property
    def may_give_blank(self) -> bool:
        return self.fetch is not None and self.optional and not self.required and self.aggregate.can_be_blank

    def or_blank(self, *, bare: bool) -> tuple["Load", bool]:
        """For an optional boundary, the key of a state or a handle that has a new state in place of None."""
        return (self, bare)


@dataclass(frozen=True, eq=False)
class Step:
    name: str
    phase: str
    signature: Signature
    function: Callable[..., Any]
    instance: "Step | None"
    """For an instance method, the step that constructs the instance."""
    positional: tuple[Any, ...]
    keywords: Mapping[str, Any]
    providers: tuple[Provider, ...]
    outputs: tuple[Output, ...]
    fetches: tuple[Load, ...]
    """What must have been fetched when it runs."""
    requires: tuple[Load | Output, ...]
    """What must not be None when it runs."""
    tolerates: tuple[Load | Output, ...]
    """What it takes as `X | None`."""
    blocking: bool
    pure: bool
    """Whether it is a plain function that is given nothing through which it could have an effect."""
    untaken: tuple[Output, ...] = ()
    """The outputs that no step takes."""
    verdicts: tuple[Output, ...] = ()
    """Those of them that may be a refusal. They are treated like a result that has no annotation."""

    @property
    def keys(self) -> list[Any]:
        return [*self.positional, *self.keywords.values()]


def takes(steps: Iterable[Step], kind: type | str) -> bool:
    """Whether any of the steps gets a `kind`, itself or through its instance or a service."""
    keys = [key for step in steps for each in (step, step.instance) if each for key in each.keys]
    return any(key is kind or (isinstance(key, Provider) and key.needs(kind)) for key in keys)


@dataclass(frozen=True, eq=False)
class Plan:
    name: str
    subscriber: str
    """The name, qualified by the service: what the inbox knows this handler by."""
    location: str
    message_type: type | None
    wraps_event: bool
    """Whether the handler takes `Event[T]` rather than `T`."""
    loads: tuple[Load, ...]
    ahead: tuple[Step, ...]
    handle: Step
    after: tuple[Step, ...]
    after_commit: tuple[Step, ...]
    finally_: tuple[Step, ...]
    policies: tuple[ErrorPolicy, ...]
    needs_transaction: bool
    returned_types: tuple[Any, ...]
    side_effect: Callable[[type], Step]
    pure: bool
    """Whether it is a pure function of one stream, and so may run on state that is stale or has yet to commit."""
    shares_lock: bool
    """Whether it would be pure but for its exclusive lock, and its annotations rule out SQL and side effects."""
    write_lanes: tuple[Reader, ...]
    read_lanes: tuple[Reader, ...]
    id_members: tuple[str, ...]
    """The members of the message that those lanes are read from."""
    namesakes: frozenset[str] = frozenset()
    """The folded names of the messages of other handlers that have the same name, and so the same `subscriber`."""
    mark_response: Callable[[Any], Any] | None = None
    """Wraps a part of the handler's result: for an endpoint the response, and for a saga its new state."""
    around: Callable[[Any], Awaitable[None]] | None = None
    """Given the loaded attempt, runs the steps in its place: those of this plan or of another of its name, or none."""
    throttle: Throttle | None = None
    compensations: Mapping[object, "Plan"] = field(default_factory=dict)
    """For each function that one of its policies ends in, the plan that runs it."""

    @property
    def with_compensations(self) -> list["Plan"]:
        return [self, *self.compensations.values()]

    @cached_property
    def own_name(self) -> str:
        """Its name, made different from its namesakes'. A saga is one whole, or a timeout could pass what is paused."""
        if self.namesakes and self.message_type and not self.around:
            return f"{self.name} of {names_of(self.message_type)[0]}"
        return self.name

    @cached_property
    def by_id(self) -> tuple[Load, ...]:
        """Its streams and its documents."""
        return tuple(load for load in self.loads if load.read_id)

    @cached_property
    def streams(self) -> tuple[Load, ...]:
        return tuple(load for load in self.by_id if not load.document)

    @cached_property
    def documents(self) -> tuple[Load, ...]:
        return tuple(load for load in self.by_id if load.document)

    @cached_property
    def writes(self) -> tuple[Load, ...]:
        return tuple(load for load in self.loads if load.mode != "read" and not load.document)

    @cached_property
    def plain_values_are_events(self) -> bool:
        return len(self.writes) == 1 and self.writes[0].bare

    @cached_property
    def events_target(self) -> Load | None:
        bare = [load for load in self.writes if load.bare]
        return next((loads[0] for loads in (self.writes, bare) if len(loads) == 1), None)

    @cached_property
    def exclusive(self) -> bool:
        return any(load.write and load.write.exclusive for load in self.loads)

    @property
    def steps(self) -> list[Step]:
        return [*self.ahead, self.handle, *self.after, *self.after_commit, *self.finally_]


def one_at_a_time(plan: Plan) -> Plan:
    """A lane keeps a slow run from overlapping the next, and ticks that are made up for in their order."""
    lane = ("recurring", plan.message_type, plan.name)
    return replace(plan, write_lanes=(lambda _call: lane, *plan.write_lanes))
