"""Which of the things that an endpoint returns is its response. It is decided by type, at start-up."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, get_args, get_origin

from starlette.responses import Response

from bus.codec.annotations import is_subclass, name_of, split
from bus.codec.generics import field_types
from bus.codec.records import encoding_problem, is_record
from bus.handling.apply_results import RESPONSES
from bus.model.declarations import noted
from bus.model.events import Archived
from bus.model.results import CreationResponse, Events, Reply, UpdatedAggregate
from bus.planning.application import Application
from bus.planning.plan import Plan
from bus.planning.signatures import Signature

Marking = Callable[[Any], Any]


@dataclass
class Responses:
    bodies: list[Any]
    """The types that a 200 may hold."""
    created: list[Any]
    """Those of a 201."""
    own: list[type[Response]]
    """The classes of Starlette's that it may return."""
    tagged: list[Any]
    """The bodies that get an ETag."""


def settle_responses(
    method: str, plan: Plan, signature: Signature, application: Application
) -> tuple[Responses, Marking | None]:
    """What the response may be, and how to wrap it in Reply, so that it is never stored or sent."""
    directives = application.context.directives
    alternatives = [_items(member) for member in split(signature.returns).types]
    items = [item for alternative in alternatives for item in alternative]
    kinds = [kind for item in items for kind in split(item).types]
    explicit = [kind for kind in plan.returned_types if is_subclass(kind, RESPONSES)]
    own = [kind for kind in plan.returned_types if is_subclass(kind, Response)]
    if own and any(each.handle.function == signature.function for each in application.plans):
        raise signature.error(
            "returns a Starlette Response, but also handles messages from a queue or `invoke`, where that means "
            "nothing. Give the function another name than `handle`, or return Reply(value)."
        )
    explicit += own
    if noted(signature.function, "empty_response"):
        if explicit:
            raise signature.error(f"is marked @empty_response, but returns {name_of(explicit[0])}. Remove one.")
        return Responses([], [], [], []), lambda result: (_listed(result), Reply(None))

    def is_response(kind: Any) -> bool:
        inside = list(Signature(signature.function, None, False, (), kind).returned_types())
        if any(is_subclass(each, (*directives, *RESPONSES, Response)) for each in inside):
            return False
        return method == "GET" or not any(t is Any or _is_event_or_message(t, plan, application) for t in inside)

    chosen: list[Any] = []
    for alternative in alternatives:
        candidates = [[kind for kind in split(item).types if is_response(kind)] for item in alternative]
        if any(is_subclass(_plain(split(item).only), (*RESPONSES, Response)) for item in alternative):
            continue
        if sum(map(bool, candidates)) > 1:
            names = " and ".join(name_of(each[0]) for each in candidates if each)
            raise signature.error(
                f"returns {names}, and either could be the response. Return it as Reply(value), "
                "or put the rest in Events or OutgoingMessages."
            )
        chosen += [kind for each in candidates for kind in each]
    rest = [kind for kind in kinds if kind not in chosen and (kind is Events or not is_subclass(kind, directives))]
    unknown = [kind for kind in chosen if is_record(kind) and kind not in application.catalog.aggregates]
    if unknown and not rest and plan.plain_values_are_events:
        raise signature.error(
            f"writes an aggregate and returns only {name_of(unknown[0])}, which nothing applies. "
            "If that is an event, mark the function @empty_response; if the response, return Reply(value)."
        )

    bodies = [Any if kind is object else kind for kind in chosen]
    if UpdatedAggregate in explicit:
        written = {load.aggregate.cls for load in plan.writes}
        bodies.append(written.pop() if len(written) == 1 else Any)
    is_open = Any in plan.returned_types and not chosen
    if Reply in explicit or is_open:
        bodies.append(Any)
    created = [kind for kind in kinds if is_subclass(_plain(kind), CreationResponse)]
    created = created or [kind for kind in explicit if is_subclass(kind, CreationResponse)]
    for kind in (*bodies, *created):
        if kind is not Any and (problem := encoding_problem(kind)):
            raise signature.error(f"has a response that cannot be sent: {problem}")
    in_tuple = any(len(alternative) > 1 for alternative in alternatives)
    mark = _picker(chosen, directives, in_tuple=in_tuple) if chosen else None
    stored = [*application.catalog.aggregates, *application.catalog.documents]
    tagged = [kind for kind in bodies if kind in stored] + [
        c for c in created if split(field_types(c)["value"]).only in stored
    ]
    return Responses(list(dict.fromkeys(bodies)), created or ([CreationResponse] if is_open else []), own, tagged), mark


def _plain(kind: Any) -> Any:
    return get_origin(kind) or kind


def _items(annotation: Any) -> list[Any]:
    is_fixed_tuple = get_origin(annotation) is tuple and Ellipsis not in get_args(annotation)
    return list(get_args(annotation)) if is_fixed_tuple else [annotation]


def _is_event_or_message(kind: Any, plan: Plan, application: Application) -> bool:
    if not is_record(kind):
        return False
    catalog = application.catalog
    events = (Archived, *catalog.events, *(e for each in catalog.aggregates.values() for e in each.event_classes))
    if plan.plain_values_are_events and Events not in plan.returned_types and is_subclass(kind, events):
        return True
    return application.router.has_destination(kind)


def _picker(chosen: list[Any], directives: tuple[type, ...], *, in_tuple: bool) -> Marking:
    classes = tuple(map(_class_of, chosen))

    def pick(value: Any) -> Any:
        if value is not None and isinstance(value, classes) and not isinstance(value, (*directives, *RESPONSES)):
            return Reply(value)
        return value

    return lambda result: tuple(map(pick, result)) if in_tuple and type(result) is tuple else pick(_listed(result))


def _class_of(kind: Any) -> Any:
    """What `isinstance` can test for an annotation."""
    if hasattr(kind, "__supertype__"):
        return _class_of(kind.__supertype__)
    cls = get_origin(kind) or kind
    if cls is Any or not isinstance(cls, type):
        return (str, int) if get_args(kind) else object  # The first is a Literal.
    if issubclass(cls, dict):
        return dict  # A TypedDict refuses the test.
    if cls.__module__ == "collections.abc" and not hasattr(cls, "keys"):
        return (list, tuple, set, frozenset)
    return (int, float) if cls is float else cls


def _listed(result: Any) -> Any:
    return list(result) if isinstance(result, Iterator) else result
