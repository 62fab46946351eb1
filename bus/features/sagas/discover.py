"""Finding sagas. Each method gets a plan like any handler's, and those for one message are then tied together."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from bus.codec.annotations import name_of, split
from bus.codec.shapes import fold_name
from bus.errors import collecting
from bus.features.sagas.checks import check_methods, check_outsiders, check_saga
from bus.features.sagas.declare import ROLES, marked_in
from bus.features.sagas.definition import Entrance, Saga
from bus.features.sagas.turn import mark_states, take_turn
from bus.model.catalog import Catalog
from bus.model.declarations import names_of, noted
from bus.model.identity import id_parser, is_strong
from bus.model.markers import Entity, OnMissing
from bus.planning.application import Application
from bus.planning.binder import Binder
from bus.planning.conventions import AHEAD, functions_of, signature_in
from bus.planning.discovery import Candidate, message_types
from bus.planning.plan import Load, Plan, one_at_a_time
from bus.planning.signatures import Signature, signature_of
from bus.planning.stream_ids import Source, document_lane


class _SagaSource(Source):
    def __init__(self, message_type: type, wraps_event: bool, saga: Saga, role: str) -> None:
        super().__init__(message_type, wraps_event)
        self.instances = {saga.kind.cls: saga.self_step}
        self._saga, self._role = saga, role

    def admits(self, phase: str, step: Signature) -> bool:
        """Ahead of `start` there is no instance to call a method on."""
        needs_state = step.needs_instance and step.owner is self._saga.kind.cls
        return not (needs_state and self._role == "start" and phase in AHEAD)

    def for_compensation(self, function: Callable[..., Any]) -> tuple[Signature, Source]:
        """It may be a method of the saga, and then gets the instance."""
        assert self.message_type is not None
        cls = self._saga.kind.cls
        name = next((name for name, member in functions_of(cls) if member is function), None)
        signature = signature_in(cls, name) if name else signature_of(function)
        if signature.needs_instance and self._role == "start":
            raise signature.error("compensates for `start`, when there is no instance. Make it a @staticmethod.")
        return signature, _SagaSource(self.message_type, self.wraps_event, self._saga, self._role)


def saga_handlers(classes: Sequence[type], catalog: Catalog, mistakes: list[str]) -> Iterator[Candidate]:
    for cls in classes:
        if (by := noted(cls, "saga")) is None:
            continue
        with collecting(mistakes):
            # It gives None, so that with no instance the methods are passed over.
            no_instance = Binder([], "", mistakes).bind(signature_of(lambda: None), "__init__")
            saga = Saga(catalog.document(cls), by, no_instance)
            for name, _ in functions_of(cls):
                if (role := name.partition("_")[0]) in ROLES:
                    with collecting(mistakes):
                        yield from _candidates(saga, role, signature_in(cls, name))
            check_methods(saga, mistakes)


def _candidates(saga: Saga, role: str, method: Signature) -> Iterator[Candidate]:
    if role == "start" and method.needs_instance:
        raise method.error("starts the saga, so there is no instance yet. Make it a @classmethod that returns one.")
    for message, wrapped in message_types(method):
        source = _SagaSource(message, wrapped, saga, role)
        if (entrance := saga.entrances.get(message)) is None:
            member = _member(saga, source, method)
            reader = source.reader(member) if member else None
            entrance = saga.entrances[message] = Entrance(saga, source.name, wrapped, member, reader)
        if role in entrance.methods:
            raise method.error(f"takes {source.name}, and so does `{entrance.methods[role]}`. Join the two.")
        if wrapped != entrance.wraps_event:
            raise method.error(f"must take {source.name} as the saga's other methods do: all in Event[...], or none.")
        entrance.methods[role] = method.name.rpartition(".")[2]
        # One name for all, so that the inbox knows a repeat whichever method its first delivery went to.
        yield Candidate(saga.kind.cls, method, source, saga.name, partial(_collect, entrance, role))


def _member(saga: Saga, source: Source, method: Signature) -> str | None:
    marked = marked_in(source.members)
    if len(marked) > 1 and saga.by not in marked:
        raise method.error(f"takes {source.name}, which marks each of {marked} with Identity(). Mark only one.")
    spelt = [name for name in source.members if fold_name(name) == fold_name(saga.by)]
    if (member := saga.by if saga.by in (marked or spelt) else next(iter(marked or spelt), None)) is None:
        return None
    kind, expected = split(source.members[member]).only, saga.kind.id_type
    if id_parser(source.members[member]) is None:
        raise method.error(
            f"takes its saga's id from `{member}`, a {name_of(source.members[member])}. "
            "Make that a UUID, str or int, a NewType of one, or a frozen one-field wrapper."
        )
    if is_strong(kind) and is_strong(expected) and kind is not expected:
        raise method.error(
            f"takes its saga's id from `{member}`, a {name_of(kind)}, but {saga.name} is identified by "
            f"{name_of(expected)}. Mark the right member Annotated[..., Identity()]."
        )
    return member


def _collect(entrance: Entrance, role: str, application: Application, plan: Plan) -> None:
    entrance.plans[role] = one_at_a_time(plan) if noted(plan.message_type, "recurring") else plan
    if entrance.saga not in application.declared:
        application.declared.append(entrance.saga)


def finish_sagas(application: Application, _members: list[object], mistakes: list[str]) -> None:
    for kind in application.catalog.documents.values():
        if noted(kind.cls, "saga"):  # Also one that is only imported, to be read.
            kind.keeper = "its saga"
    check_outsiders(application, mistakes)
    sagas = application.each(Saga)
    for saga in sagas:
        for message, entrance in saga.entrances.items():
            entrance.takers = {each.name: each.by for each in sagas if message in each.entrances}
            if entrance.plans.keys() == entrance.methods.keys():  # Otherwise a mistake has been reported.
                _tie(entrance, _namesakes(saga, message, application.catalog))
                with collecting(mistakes):
                    application.add_plan(*(entrance.plans[role] for role in ROLES if role in entrance.plans))
        check_saga(saga, application, mistakes)


def _namesakes(saga: Saga, message: type, catalog: Catalog) -> frozenset[str]:
    """A sender may give all of an order's messages the order's id, and those are no repeats of each other."""
    others = saga.entrances.keys() - {message}
    former = [name for name in catalog.names if catalog.upcasts(name) in others]
    return frozenset(map(fold_name, [*former, *(name for other in others for name in names_of(other))]))


def _tie(entrance: Entrance, namesakes: frozenset[str]) -> None:
    """Which plan runs depends on the state, so each loads that, and has the lanes of them all."""
    saga, plans = entrance.saga, list(entrance.plans.values())
    marker = Entity(on_missing=OnMissing.WAIT, missing_message=f"The saga {saga.name} {{id}} has not started")
    required, lane = "start" not in entrance.methods, document_lane(saga.kind, entrance.read_id)
    load = Load(saga.kind, marker, "self", required, optional=not required, bare=True, mode="saga", lanes=(lane,))
    entrance.load = replace(load, member=entrance.member or "", read_id=entrance.read_id)
    members = [*(member for plan in plans for member in plan.id_members), *filter(None, [entrance.member])]
    throttle = next((plan.throttle for plan in plans if plan.throttle), None)  # It applies before the state is known.

    def tied(plan: Plan, compensates: str | None = None) -> Plan:
        return replace(
            plan,
            loads=(entrance.load, *plan.loads),
            returned_types=tuple(kind for kind in plan.returned_types if kind is not saga.kind.cls),
            pure=False,
            write_lanes=(*(each for other in plans for each in other.write_lanes), lane),
            read_lanes=tuple(each for other in plans for each in other.read_lanes),
            id_members=tuple(dict.fromkeys(members)),
            namesakes=namesakes,
            throttle=throttle,
            mark_response=partial(mark_states, saga.kind.cls),
            around=partial(take_turn, entrance, compensates),
        )

    for role, plan in entrance.plans.items():
        compensations = {function: tied(each, role) for function, each in plan.compensations.items()}
        entrance.plans[role] = replace(tied(plan), compensations=compensations)
