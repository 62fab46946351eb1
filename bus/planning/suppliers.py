"""The suppliers that need no plan: the bus's own objects, and the services of `options.provide`."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, get_origin

from bus.codec.annotations import name_of
from bus.errors import ProblemDetails, collecting
from bus.model.aggregates import AggregateType
from bus.model.catalog import Catalog
from bus.model.documents import DocumentType
from bus.model.envelope import Envelope
from bus.model.markers import LoadMarker
from bus.model.options import Provided
from bus.model.results import HandlerContinuation, Outgoing
from bus.planning.binder import Binder, Offer, StepDraft, Supplier
from bus.planning.orm import ORM, ORM_SESSION, wants_orm_session
from bus.planning.plan import Load, Output
from bus.planning.services import Provider
from bus.planning.signatures import BadParameter, Parameter
from bus.planning.stream_ids import Source
from bus.postgres.statements import Connection
from bus.store.session import Session

PER_MESSAGE: set[type] = {Envelope, Session, Connection}


@dataclass(frozen=True)
class PlanContext:
    """What is the same for every plan of a service."""

    service: str
    catalog: Catalog
    providers: Mapping[Any, Provider]
    per_process: set[type]
    """The types, defined in a higher layer, that any step may ask for."""
    messages: set[type]
    result_types: Mapping[type, bool]
    """What the bus acts on when a step returns it, and whether that is pure."""
    state_suppliers: Sequence["StateSupplier"]
    records: Sequence[type]
    """The Structs, dataclasses and models that the scanned modules define or import."""
    asked: Sequence[Any]
    """The types that any handler, endpoint or step takes."""
    callers: tuple[type, ...] = ()
    """The classes that the function of `options.authenticate` may return."""

    @cached_property
    def directives(self) -> tuple[type, ...]:
        """The returned types that the bus acts on. Anything else from an earlier step is data for later ones."""
        return (HandlerContinuation, ProblemDetails, Outgoing, *self.result_types)


class StateSupplier(NamedTuple):
    """Claims the parameters that carry a marker, and says what to load for them."""

    marker: type[LoadMarker]
    handle: type | None
    """The class that such a parameter may take in place of the bare state."""
    complete: Callable[[Load, Source, Sequence[Load], Sequence[Output]], Load]
    """Adds how to load it, and its lanes, given the plan's earlier loads and its outputs. May raise BadParameter."""
    read: Callable[[Catalog, type], AggregateType | DocumentType] = Catalog.aggregate


def kind_of(parameter: Parameter) -> Any:
    """Its one type, without type arguments."""
    return get_origin(parameter.parts.only) or parameter.parts.only


def own_objects(kinds: Container[type], *, pure: bool = False) -> Supplier:
    def key_for(parameter: Parameter, step: StepDraft) -> Any:
        if (kind := kind_of(parameter)) not in kinds:
            return None
        if step.phase in ("after_commit", "finally_") and kind in (Session, Connection):
            raise BadParameter("but the unit of work has ended by then. Move that work to `after`, or take the Bus.")
        return kind

    return Supplier(key_for, pure)


def services(providers: Mapping[Any, Provider]) -> Supplier:
    def key_for(parameter: Parameter, step: StepDraft) -> Provider | None:
        if provider := providers.get(parameter.parts.only):
            step.providers.append(provider)
        return provider

    def offers(step: StepDraft) -> list[Offer]:
        others = [kind for kind, provider in providers.items() if provider.signature is not step.signature]
        return [Offer(kind, f"the service {name_of(kind)}") for kind in others]

    return Supplier(key_for, False, offers)


def link_providers(provided: dict[Any, Provided], per_process: set[type], mistakes: list[str]) -> dict[Any, Provider]:
    """Bind each factory's parameters."""
    providers: dict[Any, Provider] = {}
    for kind, declared in provided.items():
        with collecting(mistakes):
            providers[kind] = Provider(kind, declared)

    def refuse_unfit(provider: Provider, parameter: Parameter, _step: StepDraft) -> None:
        other = providers.get(parameter.parts.only, ORM_SESSION if wants_orm_session(parameter) else None)
        if not provider.per_message and (parameter.parts.only in PER_MESSAGE or (other and other.per_message)):
            raise BadParameter(f"which lasts one message. Provide {name_of(provider.kind)} with per_message=True.")
        if other and (other is provider or other.needs(provider)):
            raise BadParameter("which in turn needs this service. Break the circle.")

    advice = "provides. Annotate it with a provided type, or give it a default."
    own = own_objects(per_process | PER_MESSAGE)
    for provider in providers.values():
        suppliers = [Supplier(partial(refuse_unfit, provider)), services(providers), own, ORM]
        provider.arguments = Binder(suppliers, advice, mistakes).bind(provider.signature, "factory").keywords
    return providers
