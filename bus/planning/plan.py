"""A handler's plan: its steps in order, with every argument resolved. Built once, run for each message."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from msgspec.structs import replace

from bus.model.aggregates import AggregateType
from bus.model.envelope import Envelope
from bus.model.markers import AggregateMarker, BoundaryModel, WriteAggregate
from bus.model.policies import ErrorPolicy
from bus.model.unit import InboxKey, message_key
from bus.planning.services import Provider
from bus.text.unicode import storable

MESSAGE = "message"
ERROR = "error"
"""Keys of an attempt's values. The others are types, providers, `Loaded` objects, handles and outputs."""

Reader = Callable[["Call"], Any]


class Handle(NamedTuple):
    """The key of an EventStream or EventBoundary. The `Loaded` itself is the key of the bare state."""

    of: "Loaded"


@dataclass(eq=False)
class Loaded:
    """An aggregate or boundary state that the plan loads."""

    aggregate: AggregateType
    marker: AggregateMarker | BoundaryModel
    name: str
    """The parameter that declares it."""
    required: bool
    optional: bool
    bare: bool
    member: str = ""
    read_id: Reader | None = None
    by_key: bool = False
    version_member: str | None = None
    read_version: Reader | None = None
    query: "Output | None" = None

    def __post_init__(self) -> None:
        self.write = self.marker if isinstance(self.marker, WriteAggregate) else None
        self.is_boundary = isinstance(self.marker, BoundaryModel)
        self.handle = Handle(self)


@dataclass(eq=False)
class Output:
    """A value that a step hands to later steps."""

    kind: tuple[Any, ...]
    """Its type, or the members of its union."""
    step: str
    position: int | None
    """Its place in the returned tuple, or None if it is the whole result."""
    optional: bool


@dataclass(eq=False)
class Step:
    name: str
    phase: str
    function: Callable[..., Any]
    instance: "Step | None"
    """For an instance method, the step that constructs the instance."""
    positional: list[Any] = field(default_factory=list)
    keywords: dict[str, Any] = field(default_factory=dict)
    providers: list[Provider] = field(default_factory=list)
    outputs: list[Output] = field(default_factory=list)
    boundary: Loaded | None = None
    """A boundary that must be loaded before it runs."""
    requires: list[Loaded | Output] = field(default_factory=list)
    """What must not be None when it runs."""
    blocking: bool = False
    is_async: bool = False
    warned_at: float = 0.0

    @property
    def keys(self) -> list[Any]:
        return [*self.positional, *self.keywords.values()]


def takes(steps: Iterable[Step], kind: type) -> bool:
    """Whether any of the steps gets a `kind`, itself or through its instance or a service."""
    keys = [key for step in steps for each in (step, step.instance) if each for key in each.keys]
    return any(key is kind or (isinstance(key, Provider) and key.needs(kind)) for key in keys)


@dataclass(eq=False)
class Plan:
    name: str
    subscriber: str
    """The name, qualified by the service: what the inbox knows this handler by."""
    location: str
    message_type: type | None
    wraps_event: bool
    """Whether the handler takes `Event[T]` rather than `T`."""
    loads: list[Loaded]
    ahead: list[Step]
    handle: Step
    after: list[Step]
    after_commit: list[Step]
    finally_: list[Step]
    policies: tuple[ErrorPolicy, ...]
    needs_transaction: bool
    returned_types: list[Any]
    side_effect: Callable[[type], Step]
    write_lanes: list[Reader] = field(default_factory=list)
    read_lanes: list[Reader] = field(default_factory=list)
    chainable: bool = False
    """Whether it is a pure function of one stream, and so may run on state that has yet to commit."""
    distrust: int = 0
    """How many more calls must load before the cache is presumed current again."""

    def __post_init__(self) -> None:
        self.streams = [load for load in self.loads if not load.is_boundary]
        self.writes = [load for load in self.loads if load.write or load.is_boundary]
        bare = [load for load in self.writes if load.bare]
        self.plain_values_are_events = len(self.writes) == 1 and len(bare) == 1
        self.events_target = next((c[0] for c in (self.writes, bare) if len(c) == 1), None)
        self.exclusive = any(load.write and load.write.exclusive for load in self.loads)

    @property
    def steps(self) -> list[Step]:
        return [*self.ahead, self.handle, *self.after, *self.after_commit, *self.finally_]


def log_fields(envelope: Envelope) -> dict[str, Any]:
    return {"message_id": storable(envelope.message_id), "message_type": storable(envelope.message_type)}


class Call:
    """One message for one plan, over all its attempts."""

    def __init__(
        self,
        plan: Plan,
        envelope: Envelope,
        decode: Callable[[Plan, Envelope], Any],
        *,
        invoked: bool = False,
        repeatable: bool = True,
        response_type: Any = None,
        arguments: Mapping[str, Any] | None = None,
    ) -> None:
        self.plan = plan
        self.envelope = envelope
        self.decode = decode
        self.message = decode(plan, envelope)
        self.inbox_key = InboxKey(message_key(envelope.message_id), plan.subscriber)
        self.invoked = invoked
        """Whether a caller in this process waits for the result."""
        self.repeatable = repeatable
        """False when the id was made up here and now, so that the inbox cannot have it."""
        self.response_type = response_type
        self.arguments = arguments
        """Values from outside the message, such as a route's, by the key that the plan gave them."""
        self.used = False

    def log_fields(self) -> dict[str, Any]:
        return log_fields(self.envelope) | {"handler": self.plan.name}

    def presented(self, response: object) -> object:
        """The response or problem in the form that its caller gets. Asked before the commit, and kept for a repeat."""
        return response

    def start_attempt(self) -> Envelope:
        """The envelope for a new attempt, which also gets a message that no earlier one can have changed."""
        if self.used:
            self.message = self.decode(self.plan, self.envelope)
        self.used = True
        return replace(self.envelope, attempts=self.envelope.attempts + 1)
