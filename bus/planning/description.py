"""What a service does, as plain data for `bus describe` and the console. It needs no server."""

from msgspec import Struct

from bus.codec.annotations import name_of
from bus.model.declarations import names_of
from bus.model.policies import DEFAULTS, ErrorPolicy
from bus.planning.application import Application
from bus.planning.builder import plain_records
from bus.planning.plan import Load, Plan
from bus.planning.source_code import constructed_by


class StepDescription(Struct, frozen=True):
    phase: str
    name: str
    gives: list[str] = []
    """The types that it hands to later steps."""
    blocking: bool = False


class LoadDescription(Struct, frozen=True):
    aggregate: str
    mode: str
    """read, write, consistent write, exclusive write, boundary, document or saga."""
    identity: str | None
    natural_key: bool
    version: str | None
    required: bool

    def __str__(self) -> str:
        by = f" by {'natural key ' * self.natural_key}{self.identity}" if self.identity else ""
        version = f", expected version in {self.version}" if self.version else ""
        return f"{self.aggregate}{by} ({self.mode}{version}{'' if self.required else ', may be missing'})"


class PolicyDescription(Struct, frozen=True):
    exception: str
    retry: list[float]
    schedule: list[float]
    then: str
    """An ending, or the name of the function that compensates."""
    default: bool = False
    when: str | None = None

    def __str__(self) -> str:
        waits = {"retry": self.retry, "schedule": self.schedule}
        stages = [f"{word} after {' '.join(map(_duration, each))}" for word, each in waits.items() if each]
        ending = "dead-letter" if self.then == "dead_letter" else self.then
        return (f"when {self.when}: " if self.when else "") + ", then ".join([*stages, ending])


class HandlerDescription(Struct, frozen=True):
    name: str
    message: str | None
    location: str
    loads: list[LoadDescription]
    steps: list[StepDescription]
    """In the order that they run, with the commit among them."""
    sends: list[str]
    """Read from its annotations and from the messages that its steps construct, so it can miss some."""
    policies: list[PolicyDescription]
    holds_transaction: bool
    throttle: str | None = None


class RouteDescription(Struct, frozen=True):
    message: str
    destination: str
    camel_case: bool


class BindingDescription(Struct, frozen=True):
    queue: str
    exchange: str
    routing_keys: list[str]


def describe_handler(application: Application, plan: Plan) -> HandlerDescription:
    steps = [
        StepDescription(s.phase, s.name, [" | ".join(map(name_of, o.kind)) for o in s.outputs], s.blocking)
        for s in plan.steps
    ]
    steps.insert(len(plan.ahead) + 1 + len(plan.after), StepDescription("commit", ""))
    return HandlerDescription(
        plan.name,
        names_of(plan.message_type)[0] if plan.message_type else None,
        plan.location.rpartition(": ")[0],
        [_describe_load(load) for load in plan.loads],
        steps,
        [names_of(cls)[0] for cls in sent_by(application, plan)],
        [_describe_policy(policy) for policy in plan.policies],
        plan.needs_transaction or plan.exclusive,
        str(plan.throttle) if plan.throttle else None,
    )


def describe_routes(application: Application) -> list[RouteDescription]:
    router = application.router
    routes = [
        RouteDescription(name, str(destination), camel_case)
        for name in dict.fromkeys(route.message for route in application.config.route)
        for destination, camel_case, _ in router.routes(name)
    ]
    routes += [RouteDescription(names_of(c)[0], str(router.to_subscribers(c)), False) for c in application.broadcasts]
    return list(dict.fromkeys(routes))


def describe_bindings(application: Application) -> list[BindingDescription]:
    return [BindingDescription(e.queue, e.exchange, list(e.routing_keys)) for e in application.listens if e.exchange]


def describe_policies(application: Application) -> list[PolicyDescription]:
    """The rules for every handler, in the order that they are consulted."""
    own = [_describe_policy(policy) for policy in application.policies]
    unchanged = [policy for policy in DEFAULTS if policy.name not in {each.exception for each in own if not each.when}]
    return own + [_describe_policy(policy, default=True) for policy in (*unchanged, ErrorPolicy(Exception))]


def sent_by(application: Application, plan: Plan) -> list[type]:
    """No annotation says what is inside OutgoingMessages, so the steps' source is read as well."""
    built = [cls for step in plan.steps for cls in constructed_by(step.function)]
    sent = [cls for cls in built if cls not in application.catalog.events or application.router.forwards(cls)]
    plain = plain_records(plan.returned_types)
    returned = [cls for cls in plain if not plan.plain_values_are_events or application.router.forwards(cls)]
    sent += [cls for each in plan.compensations.values() for cls in sent_by(application, each)]
    return [cls for cls in dict.fromkeys([*returned, *sent]) if application.router.has_destination(cls)]


def _describe_load(load: Load) -> LoadDescription:
    name, mode = load.kind.name, "document" if load.document and load.mode == "read" else load.mode
    return LoadDescription(name, mode, load.member or None, load.by_key, load.version_member, load.required)


def _describe_policy(policy: ErrorPolicy, *, default: bool = False) -> PolicyDescription:
    then = policy.then if isinstance(policy.then, str) else f"{policy.then.__name__}()"
    when = None if policy.when is None else getattr(policy.when, "__name__", str(policy.when))
    when = "its condition holds" if when == "<lambda>" else when
    return PolicyDescription(policy.name, list(policy.retry), list(policy.schedule), then, default, when)


def _duration(seconds: float) -> str:
    if seconds < 1:
        return f"{seconds * 1000:g}ms"
    return next((f"{seconds / n:g}{unit}" for unit, n in (("h", 3600), ("m", 60)) if not seconds % n), f"{seconds:g}s")
