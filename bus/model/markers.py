"""What goes inside `Annotated[...]`, on a handler's parameter or on a field."""

from dataclasses import KW_ONLY, dataclass
from enum import Enum


class OnMissing(Enum):
    """What the absence of a required aggregate or document means. All but RAISE and WAIT stop the message."""

    SIMPLE_404 = "simple_404"
    PROBLEM_400 = "problem_400"
    PROBLEM_404 = "problem_404"
    RAISE = "raise"
    WAIT = "wait"
    """A queued command waits for the stream, up to `service.wait_for_start`. A caller who waits gets a 404."""


class LoadMarker:
    """Asks for state to be loaded for a parameter. Some supplier claims each subclass."""

    required: bool | None
    on_missing: OnMissing
    missing_message: str | None


@dataclass(frozen=True)
class AggregateMarker(LoadMarker):
    identity: str | None = None
    _: KW_ONLY
    required: bool | None = None
    on_missing: OnMissing = OnMissing.SIMPLE_404
    missing_message: str | None = None


@dataclass(frozen=True)
class ReadAggregate(AggregateMarker):
    """Load the latest state, only to look at it. `identity` names the member that holds the id."""


@dataclass(frozen=True, kw_only=True)
class WriteAggregate(AggregateMarker):
    """Load the latest state, and commit new events only if the stream has not changed since."""

    version_source: str | None = None
    exclusive: bool = False
    always_enforce_consistency: bool = False


@dataclass(frozen=True, kw_only=True)
class ConsistentAggregate(WriteAggregate):
    """A WriteAggregate whose version is checked at commit even if nothing is appended."""

    always_enforce_consistency: bool = True


@dataclass(frozen=True)
class Entity(LoadMarker):
    """Load a document. `identity` names the member that holds the id."""

    identity: str | None = None
    _: KW_ONLY
    required: bool | None = None
    on_missing: OnMissing = OnMissing.SIMPLE_404
    missing_message: str | None = None


@dataclass(frozen=True)
class Identity:
    """This field of a message holds the stream id."""


@dataclass(frozen=True)
class NaturalKey:
    """This field of an aggregate is a second, unique and changeable way to find it."""


@dataclass(frozen=True, kw_only=True)
class Indexed:
    """This field of a document has an index for `find`. With `unique`, no two share a value other than None."""

    unique: bool = False


@dataclass(frozen=True)
class Tag:
    """This field tags its event. With `aggregate` (a class or its name) the value is also a stream id."""

    name: str
    _: KW_ONLY
    aggregate: type | str | None = None
