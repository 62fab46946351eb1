"""Reading projection and subscription classes once, at start-up, and collecting their mistakes."""

from collections.abc import Iterable
from typing import Any

from bus.codec.annotations import location, name_of
from bus.codec.records import is_record
from bus.errors import ConfigurationException
from bus.features.projections.declare import Applier, Declared, Projection
from bus.model.catalog import Catalog
from bus.model.declarations import Lifecycle, names_of, noted
from bus.model.envelope import Envelope
from bus.model.events import event_types
from bus.planning.binder import Surroundings, step_for
from bus.planning.conventions import functions_of, is_handle_name
from bus.planning.plan import MESSAGE, Step
from bus.planning.signatures import Parameter, Signature, method_signature, signature_of
from bus.postgres.database import Connection
from bus.store.session import Session
from bus.text.spelling import nearest


def plan_projections(
    classes: Iterable[type], surroundings: Surroundings, schema: str, mistakes: list[str]
) -> list[Projection]:
    by_name: dict[str, Projection] = {}
    for cls in classes:
        planned = _Planner(cls, surroundings, mistakes).plan(schema)
        if (other := by_name.setdefault(planned.name, planned)) is not planned:
            mistakes.append(
                f"Two projections or subscriptions have the name {planned.name!r}: {location(other.cls)} and "
                f'{location(cls)}. Rename one, or give it @named("...").'
            )
    return list(by_name.values())


def snapshot_writers(catalog: Catalog, schema: str) -> list[Projection]:
    return [
        Projection(a.name, "snapshots", a.lifecycle, a.cls, f"snapshots {a.name}", schema, a.event_classes)
        for a in catalog.aggregates.values()
        if a.lifecycle is Lifecycle.ASYNC
    ]


class _Planner:
    def __init__(self, cls: type, surroundings: Surroundings, mistakes: list[str]) -> None:
        self._cls = cls
        self._declared: Declared = noted(cls, "projection")
        self._surroundings = surroundings
        self._mistakes = mistakes
        self._constructor: Step | None = None

    def plan(self, default_schema: str) -> Projection:
        cls = self._cls
        kind, lifecycle, schema, from_now = self._declared
        name, *aliases = names_of(cls)
        if aliases:
            self._mistakes.append(
                f"{location(cls)} has aliases, but a {kind}'s progress is kept under one name. "
                f"Keep the first that it ran under, as in @named({aliases[0]!r})."
            )
        # Services that share a schema share its tables, but each has subscriptions of its own.
        checkpoint = f"{kind} {self._surroundings.service}/{name}" if kind == "subscription" else f"{kind} {name}"
        planned = Projection(
            name, kind, lifecycle, cls, checkpoint if lifecycle is Lifecycle.ASYNC else None, schema or default_schema
        )
        planned.from_now = from_now
        before = len(self._mistakes)
        for method, function in functions_of(cls):
            try:
                if method == "apply" or method.startswith("apply_"):
                    self._add_applier(planned, method_signature(cls, method))
                elif method in ("setup", "reset"):
                    signature = method_signature(cls, method)
                    setattr(planned, method, self._bind(signature, method, signature.parameters))
                elif meant := _meant(method):
                    self._mistakes.append(
                        f"{location(function)} would never run. Did you mean `{meant}`? If not, mark it @ignore."
                    )
            except ConfigurationException as error:
                self._mistakes += error.mistakes
        if not planned.appliers and len(self._mistakes) == before:
            self._mistakes.append(
                f"{location(cls)} is a {kind} that takes no events. Add a method such as "
                "`async def apply(self, event: SomethingHappened, connection: asyncpg.Connection) -> None`."
            )
        planned.event_classes = list(planned.appliers)
        return planned

    def _add_applier(self, planned: Projection, signature: Signature) -> None:
        first = signature.parameters[0] if signature.parameters else None
        accepted = event_types(first.annotation) if first and first.annotation and not first.keyword_only else []
        if not accepted or not all(_may_be_event(cls) for cls, _ in accepted):
            raise ConfigurationException(
                signature.mistake(
                    "does not say which events it takes. Annotate its first parameter with an event class "
                    "(a Struct or dataclass), a union of them, or Event[T]."
                )
            )
        step = self._bind(signature, "apply", signature.parameters[1:])
        step.positional.append(MESSAGE)
        if planned.kind == "projection" and any(is_record(cls) for cls in signature.returned_types()):
            self._mistakes.append(signature.mistake(f"returns a message, {_NO_SENDING}"))
        for cls, wants_envelope in accepted:
            if (other := planned.appliers.setdefault(cls, Applier(step, wants_envelope))).step is not step:
                self._mistakes.append(signature.mistake(f"takes {name_of(cls)}, as {other.step.name} does. Keep one."))
            if is_record(cls):
                self._surroundings.catalog.add_event(cls)

    def _bind(self, signature: Signature, phase: str, parameters: Iterable[Parameter]) -> Step:
        if signature.needs_instance and self._constructor is None:
            constructor = signature_of(self._cls)
            self._constructor = self._bind(constructor, "__init__", constructor.parameters)
        step = step_for(signature, phase, self._constructor if signature.needs_instance else None, self._mistakes)
        for parameter in parameters:
            kind = parameter.parts.only
            kind = getattr(kind, "__origin__", kind)
            provider = self._surroundings.providers.get(parameter.parts.only)
            if problem := self._problem(kind, provider, parameter, step):
                self._mistakes.append(signature.mistake(f"takes `{parameter.name}`, {problem}"))
            elif provider is not None:
                step.providers.append(provider)
                step.keywords[parameter.name] = provider
            elif kind is Connection or kind in self._surroundings.per_process:
                step.keywords[parameter.name] = kind
        return step

    def _problem(self, kind: Any, provider: Any, parameter: Parameter, step: Step) -> str | None:
        def needs(*kinds: type) -> bool:
            return kind in kinds or (provider is not None and any(map(provider.needs, kinds)))

        if needs(Session, Envelope):
            return "which needs a message in hand. Take Event[T] for the ids; to append events, send a command."
        if kind in self._surroundings.per_process:
            return _NO_SENDING if self._declared.kind == "projection" else None
        if kind is Connection:
            return None if step.is_async or step.phase == "__init__" else "but cannot await it. Make it `async def`."
        if provider is not None or parameter.has_default:
            return None
        if parameter.annotation is None:
            return "which has no annotation. Arguments are chosen by type, so add one."
        return (
            f"a {name_of(parameter.annotation)}, which nothing supplies. "
            "Take an asyncpg.Connection, or a service from options.provide."
        )


_NO_SENDING = "but a projection sends nothing, since a rebuild would send it again. Use a @subscription."


def _meant(method: str) -> str | None:
    if is_handle_name(method):
        return "apply"
    if method.startswith("_"):
        return None
    return nearest(method.lower(), ("setup", "reset"), 0.85) or nearest(
        method.lower().partition("_")[0], ["apply"], 0.8
    )


def _may_be_event(cls: Any) -> bool:
    """A record, or a class that records may inherit from."""
    if cls is object or is_record(cls):
        return True
    children: list[type] = type.__subclasses__(cls) if isinstance(cls, type) else []
    return any(map(_may_be_event, children))
