"""Reading projection and subscription classes once, at start-up, and collecting their mistakes."""

import inspect
from dataclasses import replace
from functools import singledispatchmethod
from typing import Any

from bus.codec.annotations import location, name_of
from bus.codec.records import is_record
from bus.errors import ConfigurationException, collecting
from bus.features.projections.declare import Applier, Declared, Projection
from bus.features.projections.documents import DocumentBuilder
from bus.model.declarations import Lifecycle, names_of, noted
from bus.model.documents import is_document
from bus.model.envelope import Envelope
from bus.model.events import event_types
from bus.model.methods import has_records, may_be_event, variants_of
from bus.planning.application import Application
from bus.planning.binder import Binder, StepDraft, Supplier
from bus.planning.checks.applied import Applied
from bus.planning.conventions import functions_of, is_handle_name
from bus.planning.orm import ORM
from bus.planning.plan import MESSAGE
from bus.planning.protocols import is_protocol
from bus.planning.signatures import BadParameter, Parameter, Signature, method_signature, signature_of
from bus.planning.source_code import is_placeholder
from bus.planning.suppliers import PlanContext, kind_of, own_objects, services
from bus.postgres.statements import Connection
from bus.store.session import Session
from bus.text.spelling import nearest


def find_projections(application: Application, members: list[Any], mistakes: list[str]) -> None:
    schema, by_name = application.config.postgres.schema, dict[str, Projection]()
    for member in members:
        if not isinstance(noted(member, "feature"), Declared) or noted(member, "ignore"):
            continue
        if not isinstance(member, type):
            mistakes.append(f"{location(member)} is a function. Make it a class with `apply`.")
            continue
        planned = _Planner(member, application.context, mistakes).plan(schema)
        if (other := by_name.setdefault(planned.name, planned)) is not planned:
            mistakes.append(
                f"Two projections or subscriptions have the name {planned.name!r}: {location(other.cls)} and "
                f'{location(member)}. Rename one, or give it @named("...").'
            )
    for each in by_name.values():
        if each.documents:
            each.documents.kind.built_from = [index.name for index in each.indexes(application.catalog)]
    application.declared += by_name.values()
    application.declared += [Applied(each.cls, each.event_classes) for each in by_name.values()]
    application.shared_readers = {
        each.title: sorted(names_of(cls)[0] for cls in each.event_classes)
        for each in by_name.values()
        if each.kind == "projection"
    }
    application.index_sources += [projection.indexes for projection in by_name.values()]
    application.declared += [
        Projection(a.name, "snapshots", a.lifecycle, a.cls, f"snapshots {a.name}", schema, a.event_classes)
        for a in application.catalog.aggregates.values()
        if a.lifecycle is Lifecycle.ASYNC
    ]


class _Planner:
    def __init__(self, cls: type, context: PlanContext, mistakes: list[str]) -> None:
        self._cls = cls
        self._declared: Declared = noted(cls, "feature")
        self._context = context
        self._mistakes = mistakes
        own = own_objects({Connection, *context.per_process})
        advice = "supplies. Take an asyncpg.Connection, or a service from options.provide."
        suppliers = [Supplier(self._refuse_unfit), services(context.providers), own, ORM]
        self._bind = Binder(suppliers, advice, mistakes).bind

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
        checkpoint = f"{kind} {self._context.service}/{name}" if kind == "subscription" else f"{kind} {name}"
        planned = Projection(
            name, kind, lifecycle, cls, checkpoint if lifecycle is Lifecycle.ASYNC else None, schema or default_schema
        )
        planned.from_now = from_now
        if is_document(cls):
            with collecting(self._mistakes):
                self._plan_documents(planned)
            return planned
        before = len(self._mistakes)
        registered = self._add_dispatched(planned)
        for method, function in functions_of(cls):
            if getattr(function, "__func__", function) in registered:
                continue
            with collecting(self._mistakes):
                if _is_apply(method):
                    signature = method_signature(cls, method)
                    self._add_applier(planned, signature, _annotated_events(signature))
                elif method in ("setup", "reset"):
                    setattr(planned, method, self._bind(method_signature(cls, method), method))
                elif meant := _meant(method):
                    self._mistakes.append(
                        f"{location(function)} would never run. Did you mean `{meant}`? If not, mark it @ignore."
                    )
        if not planned.appliers and len(self._mistakes) == before:
            self._mistakes.append(
                f"{location(cls)} is a {kind} that takes no events. Add a method such as "
                "`async def apply(self, event: SomethingHappened, connection: asyncpg.Connection) -> None`."
            )
        planned.event_classes = list(planned.appliers)
        return planned

    def _plan_documents(self, planned: Projection) -> None:
        cls, catalog = self._cls, self._context.catalog
        if noted(cls, "saga"):
            raise ConfigurationException(f"{location(cls)} is a saga, so events cannot build it too. Use two classes.")
        if planned.kind != "projection" or self._declared.schema:
            raise ConfigurationException(
                f"{location(cls)} is a document, so it is kept in the bus's table and sends nothing. "
                "Mark it @projection(Lifecycle.ASYNC) or @projection(Lifecycle.INLINE), with no schema."
            )
        for method, function in functions_of(cls):
            if method.partition("_")[0] not in _OF_DOCUMENTS and (meant := nearest(method, _OF_DOCUMENTS, 0.8)):
                self._mistakes.append(
                    f"{location(function)} would never run. Did you mean `{meant}`? If not, mark it @ignore."
                )
        kind = catalog.document(cls)
        kind.keeper, kind.cure = "its projection", f"run `bus rebuild {kind.name}`"
        planned.documents = DocumentBuilder(kind)
        planned.event_classes = planned.documents.event_classes
        for event in filter(is_record, planned.event_classes):
            catalog.add_event(event)

    def _add_dispatched(self, planned: Projection) -> list[Any]:
        """Add the functions of each `@singledispatchmethod apply`, and give them."""
        cls, functions = self._cls, []
        for name in filter(_is_apply, dir(cls)):
            member = inspect.getattr_static(cls, name)
            if not isinstance(member, singledispatchmethod) or noted(member, "ignore") or noted(member.func, "ignore"):
                continue
            for variant in variants_of(cls, name):
                functions.append(function := getattr(variant.call, "__func__", variant.call))
                with collecting(self._mistakes):
                    signature = signature_of(variant.call, cls, variant.on_instance)
                    accepted = variant.accepted(cls) or [(object, False)]
                    if variant.registered_for is object:
                        # Every stream's events come here, so a base that only raises would stop it at the first.
                        if is_placeholder(function) and not any(is_record(event) for event, _ in accepted):
                            continue
                        if not (accepted := [each for each in accepted if each[0] not in planned.appliers]):
                            continue
                    self._add_applier(planned, signature, accepted)
        return functions

    def _add_applier(self, planned: Projection, signature: Signature, accepted: list[tuple[Any, bool]]) -> None:
        if not accepted or not all(may_be_event(cls) for cls, _ in accepted):
            raise signature.error(
                "does not say which events it takes. Annotate its first parameter with an event class "
                "(a Struct or dataclass), a union of them, or Event[T]."
            )
        for cls, _ in accepted:
            if is_protocol(cls) and not has_records(cls):
                raise signature.error(
                    f"takes the Protocol {name_of(cls)}, which no event inherits from. Events are matched by class: "
                    "take a union of the event classes."
                )
        step = self._bind(replace(signature, parameters=signature.parameters[1:]), "apply", first=MESSAGE)
        if planned.kind == "projection" and any(is_record(cls) for cls in signature.returned_types()):
            self._mistakes.append(signature.mistake(f"returns a message, {_NO_SENDING}"))
        for cls, wants_envelope in accepted:
            if (other := planned.appliers.setdefault(cls, Applier(step, wants_envelope))).step is not step:
                self._mistakes.append(signature.mistake(f"takes {name_of(cls)}, as {other.step.name} does. Keep one."))
            if is_record(cls):
                self._context.catalog.add_event(cls)

    def _refuse_unfit(self, parameter: Parameter, step: StepDraft) -> None:
        kind, provider = kind_of(parameter), self._context.providers.get(parameter.parts.only)
        if any(kind is each or (provider and provider.needs(each)) for each in (Session, Envelope)):
            raise BadParameter(
                "which needs a message in hand. Take Event[T] for the ids; to append events, send a command."
            )
        if kind in self._context.per_process and self._declared.kind == "projection":
            raise BadParameter(_NO_SENDING)
        if kind is Connection and not step.is_async and step.phase != "__init__":
            raise BadParameter("but cannot await it. Make it `async def`.")


_OF_DOCUMENTS = ("create", "apply", "identity")
_NO_SENDING = "but a projection sends nothing, since a rebuild would send it again. Use a @subscription."


def _is_apply(method: str) -> bool:
    return method == "apply" or method.startswith("apply_")


def _annotated_events(signature: Signature) -> list[tuple[Any, bool]]:
    first = signature.parameters[0] if signature.parameters else None
    return event_types(first.annotation) if first and first.annotation and not first.keyword_only else []


def _meant(method: str) -> str | None:
    if is_handle_name(method):
        return "apply"
    if method.startswith("_"):
        return None
    name = method.lower()
    return nearest(name, ("setup", "reset"), 0.85) or nearest(name.partition("_")[0], ["apply"], 0.8)
