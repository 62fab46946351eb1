"""Projections and subscriptions: their decorators, and what discovery makes of a class that has one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, TypeVar

from bus.errors import ConfigurationException
from bus.features.projections.documents import DocumentBuilder
from bus.model.catalog import Catalog
from bus.model.declarations import Lifecycle, note
from bus.model.execute import Execute
from bus.model.indexes import Index
from bus.planning.plan import MESSAGE, Step, takes
from bus.postgres.statements import Connection

T = TypeVar("T")
_IDENTIFIER_BYTES = 63


class Declared(NamedTuple):
    kind: Literal["projection", "subscription"]
    lifecycle: Lifecycle
    schema: str | None
    from_now: bool = False


def projection(lifecycle: Lifecycle, *, schema: str | None = None) -> Callable[[T], T]:
    """Keep documents, or tables of your own, from the events: in their commit (INLINE), or soon after (ASYNC).

    Unqualified table names are looked up, and created, in `schema`. The default is the bus's.
    """
    if lifecycle not in (Lifecycle.INLINE, Lifecycle.ASYNC):
        raise ConfigurationException(
            "@projection needs a lifecycle. Write @projection(Lifecycle.ASYNC) or @projection(Lifecycle.INLINE)."
        )
    return note("feature", Declared("projection", lifecycle, _checked(schema)))


def subscription(*, start: Literal["beginning", "now"], schema: str | None = None) -> Callable[[T], T]:
    """React to committed events in order. `start` says whether those stored before its first run count."""
    if start not in ("beginning", "now"):
        raise ConfigurationException(f'@subscription got start={start!r}. Use "beginning" or "now".')
    return note("feature", Declared("subscription", Lifecycle.ASYNC, _checked(schema), start == "now"))


def _checked(schema: object) -> str | None:
    if schema is None or (
        isinstance(schema, str) and schema.isprintable() and 0 < len(schema.encode()) <= _IDENTIFIER_BYTES
    ):
        return schema
    raise ConfigurationException(f"schema={schema!r} is no schema name. Give 1 to {_IDENTIFIER_BYTES} bytes of text.")


class Applier(NamedTuple):
    step: Step
    wants_envelope: bool


@dataclass(eq=False)
class Projection:
    """Anything that follows the events of all streams, the writer of an aggregate's async snapshots included."""

    name: str
    kind: Literal["projection", "subscription", "snapshots"]
    lifecycle: Lifecycle
    cls: type
    checkpoint: str | None
    """Its row in `checkpoints`. An inline projection has none."""
    schema: str
    event_classes: list[type] = field(default_factory=list)
    from_now: bool = False
    appliers: dict[type, Applier] = field(default_factory=dict)
    setup: Step | None = None
    reset: Step | None = None
    documents: DocumentBuilder | None = None
    """If it is a document class, which has no steps."""

    @property
    def title(self) -> str:
        return f"{self.kind} {self.name}"

    @cached_property
    def takes_connection(self) -> bool:
        return takes([applier.step for applier in self.appliers.values()], Connection)

    @cached_property
    def can_share(self) -> bool:
        """Whether its events can commit in a group, which may apply them again because another's have failed.

        So it must say that it only returns statements, or have nothing to act on but the connection.
        """
        steps = [applier.step for applier in self.appliers.values()]
        if not self.takes_connection:
            return all(Execute in step.signature.returned_types() for step in steps)
        given = [key for step in steps for each in (step, step.instance) if each for key in each.keys]
        return all(key is MESSAGE or key is Connection for key in given)

    def applier_for(self, cls: type) -> Applier | None:
        """One for a parent class serves its subclasses."""
        return next((self.appliers[parent] for parent in cls.__mro__ if parent in self.appliers), None)

    def indexes(self, catalog: Catalog) -> list[Index]:
        """One per stored name, so that a new `apply` needs a rebuild only if it has missed events."""
        names = catalog.stored_names(self.event_classes) if self.lifecycle is Lifecycle.INLINE else []
        return [Index(f"inline {self.title} (of {name})", "projection", self.cls, (name,)) for name in names]
