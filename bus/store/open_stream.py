"""A stream as one unit of work knows it, and which aggregate it belongs to."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from msgspec.structs import replace

from bus.codec.clone import clone
from bus.model.aggregates import AggregateType
from bus.model.catalog import Catalog
from bus.model.claims import Claim
from bus.model.streams import EventStream
from bus.model.unit import StreamState


class OpenStream:
    def __init__(self, stream_id: str, catalog: Catalog) -> None:
        self.id = stream_id
        self.head: StreamState | None = None
        """Where it stood when it was loaded. None until then."""
        self.version = 0
        self.states: dict[AggregateType, Any] = {}
        """At `head`. Shared with the cache, so never changed and never handed out."""
        self.claims: dict[AggregateType, Claim] = {}
        """For those of `states` that are large."""
        self.used_up: dict[AggregateType, Any] = {}
        """States that have left `states`, for the unsaved events to be applied to them with no copy."""
        self.unsaved: list[tuple[int, str, bytes]] = []
        """Each event that has been appended: its place among all of the unit, its stored name, and its JSON."""
        self.handles: dict[AggregateType, EventStream[Any]] = {}
        self.readings: dict[AggregateType, Reading] = {}
        self.started_as: AggregateType | None = None
        self.bound_to: AggregateType | None = None
        """The aggregate of the tag that led a boundary's event here."""
        self.is_ownerless = False
        """Whether it was made only to hold a boundary's event."""
        self.decided_on = False
        """Whether user code has seen its state, which makes a change by another writer a conflict."""
        self.news: tuple[int, datetime | None] | None = None
        """The version and stamp of a later state that the user's code has been shown, or has itself brought about."""
        self.always_check = False
        self._catalog = catalog

    def is_known_at(self, version: int, stamp: datetime | None) -> bool:
        """Whether this is the last state that the user's code knows of."""
        return (self.news or (self.head and (self.version, self.head.stamp))) == (version, stamp)

    def move_to(self, latest: StreamState, aggregate: AggregateType | None) -> None:
        if self.head is None or not self.head.is_at(latest):
            self.head, self.version, self.states = latest, latest.version, {}
        elif latest.weight > self.head.weight:
            self.head = replace(self.head, weight=latest.weight)
        if aggregate is None or (latest.claim and self.states.get(aggregate) is latest.state):
            return  # A second claim would look like somebody else's.
        self.states[aggregate] = latest.state
        if latest.claim:
            self.claims[aggregate] = latest.claim
        elif self.claims:
            self.claims.pop(aggregate, None)

    def state_as(self, aggregate: AggregateType) -> StreamState:
        return replace(
            self.head or StreamState(self.id), state=self.states[aggregate], claim=self.claims.get(aggregate)
        )

    def clone(self, aggregate: AggregateType, state: Any) -> Any:
        if not self.claims or (claim := self.claims.get(aggregate)) is None:
            return clone(state)
        costs = claim.custody.costs
        copied = clone(state, costs)
        costs.weight = self.head.weight if self.head else 0
        return copied

    def copy_of(self, aggregate: AggregateType, state: Any, version: int) -> Any:
        """A private copy of a state. None means that the aggregate is missing."""
        if state is not None:
            return self.clone(aggregate, state)
        if version and not aggregate.creators and not self.other_owner(aggregate):
            return aggregate.blank(self.id, version)
        return None

    def other_owner(self, aggregate: AggregateType) -> str | None:
        """The name of the aggregate that it belongs to, unless that is this one or nobody knows."""
        name = self.head.owner if self.head else None
        if name is None and (starter := self._starter()):
            name = starter.name
        return None if name in aggregate.names else name

    def owner(self, appended: Sequence[type]) -> AggregateType | None:
        """Whose snapshot and natural key go with it, and must take its new events, whichever class it was read as."""
        recorded = self.head.owner if self.head else None
        if (named := self.fetched_as_recorded() or self._catalog.aggregate_named(recorded)) or self.is_ownerless:
            return named
        starter, chosen = self._starter(), self.chosen
        # One with a key or an inline snapshot goes first, since the commit must keep those.
        for candidate in (starter, chosen):
            if candidate and candidate.kept_in_commit:
                return candidate
        if found := (starter if starter and starter.creators else chosen or starter):
            return found
        guesses = [self._catalog.started_by(event) for event in dict.fromkeys(appended)]
        kept = next((guess for guess in guesses if guess and guess.kept_in_commit), None)
        return kept or (None if self.version else guesses[0])

    def fetched_as_recorded(self) -> AggregateType | None:
        for aggregate in self.handles:
            if self.head is not None and aggregate.name == self.head.owner:
                return aggregate
        return None

    @property
    def chosen(self) -> AggregateType | None:
        """The aggregate that the user's code has written to it as."""
        return self.started_as or self.bound_to or next(iter(self.handles), None)

    def _starter(self) -> AggregateType | None:
        first = self._catalog.class_for(self.head.first_event) if self.head and self.head.first_event else None
        return self._catalog.started_by(first) if first else None


class Reading(NamedTuple):
    """A state with unsaved events applied. It is never handed out."""

    head: StreamState | None
    applied: int
    event: tuple[int, str, bytes]
    """The last one applied. If that has left its place in `unsaved`, an earlier one has been put in since."""
    state: Any


class Append(NamedTuple):
    stream: OpenStream
    event: object
    name: str
    data: bytes
