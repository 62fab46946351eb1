"""Everything that discovery learnt about a service. It needs no server."""

from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import cached_property, partial
from typing import Any, TypeVar

from msgspec.structs import replace

from bus.codec.annotations import location
from bus.codec.lenient import name_candidates
from bus.codec.outline import Outline, outline
from bus.codec.records import fields_of
from bus.codec.shapes import fold_name
from bus.config.settings import Config, Listen
from bus.errors import ConfigurationException, InvalidMessageException, NoRouteException
from bus.model.catalog import Catalog
from bus.model.declarations import is_broadcast, names_of
from bus.model.drift import MessageWatch
from bus.model.envelope import Envelope, decode_message, former_names
from bus.model.events import Event
from bus.model.indexes import Index, indexes_of
from bus.model.options import Options
from bus.model.policies import Condition, ErrorPolicy
from bus.planning.caller import CallerPlan
from bus.planning.plan import Plan
from bus.planning.suppliers import PlanContext
from bus.senders.payload import payload_of
from bus.senders.recognise import Recogniser
from bus.store.router import EVENT_STREAM, EVENT_TIME, EVENT_VERSION, Router
from bus.text.spelling import did_you_mean
from bus.text.unicode import excerpt

T = TypeVar("T")


class Application:
    def __init__(self, config: Config, options: Options, context: PlanContext) -> None:
        self.config = config
        self.messaging_system = "rabbitmq" if config.rabbitmq.url else "postgresql"
        self.options = options
        self.context = context
        self.catalog = context.catalog
        self.caller: CallerPlan | None = None
        self.plans: list[Plan] = []
        self.handlers: dict[type, list[Plan]] = {}
        self.declared: list[object] = []
        """Whatever else was found, such as endpoints and projections."""
        self.index_sources: list[Callable[[Catalog], list[Index]]] = [indexes_of]
        self.shared_readers: dict[str, list[str]] = {}
        """The events of each projection. Its title names it in the whole schema, whichever service has it."""
        self.warnings: list[str] = []
        self.broadcast_queue = f"{config.service.name}.broadcast"
        self.policies = tuple(
            # Numbered below zero, apart from those of handlers.
            ErrorPolicy(r.exception, r.retry, r.schedule, r.then, r.when and Condition(r.when), -number)
            for number, r in enumerate(config.on_error, 1)
        )
        self.router = Router(config, self.handlers, tuple(options._forwarded))
        self.recognise = Recogniser(config, self.handled_as).recognise
        self._renames = MessageWatch()
        self._messages: dict[str, type] = {}
        """By each exact name and each folded one."""

    @property
    def broadcasts(self) -> list[type]:
        """The @broadcast classes that its modules define, import or handle."""
        return [cls for cls in dict.fromkeys([*self.handlers, *self.context.records]) if is_broadcast(cls)]

    @cached_property
    def subscribed(self) -> dict[str, type]:
        """The broadcast messages that it handles, by each name that a publisher may use. Ask after discovery."""
        handled, catalog = [cls for cls in self.handlers if is_broadcast(cls)], self.catalog
        former = {name: cls for name in sorted(catalog.names) if (cls := catalog.upcasts(name)) and cls in handled}
        return former | {name: cls for cls in handled for name in names_of(cls)}

    @cached_property
    def broadcast_listen(self) -> Listen | None:
        if not self.subscribed:
            return None
        exchange = self.config.rabbitmq.exchange
        return Listen(queue=self.broadcast_queue, exchange=exchange, routing_keys=tuple(sorted(self.subscribed)))

    @property
    def listens(self) -> tuple[Listen, ...]:
        """Every queue that its workers read, apart from the local one."""
        return (*self.config.listen, *filter(None, [self.broadcast_listen]))

    def indexes(self) -> list[Index]:
        return [index for source in self.index_sources for index in source(self.catalog)]

    def each(self, kind: type[T]) -> list[T]:
        return [found for found in self.declared if isinstance(found, kind)]

    def add_plan(self, plan: Plan, *alternatives: Plan) -> None:
        """The message is given to `plan`, whose `around` may choose one of the others instead."""
        message = plan.message_type
        assert message is not None
        for name in names_of(message):
            if (other := self._messages.setdefault(fold_name(name), message)) is not message:
                raise ConfigurationException(
                    f"Two messages have the name {name!r}: {location(other)} and {location(message)}. "
                    'Rename one, or give it @named("...").'
                )
            self._messages[name] = message
        for sibling in self.handlers.get(message, ()):
            if sibling.name == plan.name:
                raise ConfigurationException(
                    f"Two handlers of {message.__name__} are called {plan.name!r}: {sibling.location} and "
                    f'{plan.location}. Give one @handler(name="...").'
                )
        plans = [each for own in (plan, *alternatives) for each in own.with_compensations]
        for load in (load for each in plans for load in each.streams):
            load.aggregate.has_streams = load.aggregate.has_handlers = True
        self.plans += [plan, *alternatives]
        self.handlers.setdefault(message, []).append(plan)

    def message_named(self, name: str) -> type | None:
        """The handled message that an incoming type name means, however it is spelt."""
        if found := self._messages.get(name):
            return found
        return next((self._messages[key] for key in name_candidates(name) if key in self._messages), None)

    def handled_as(self, name: str) -> type | None:
        """Like `message_named`, but also by a former name that an upcaster takes."""
        cls = self.message_named(name) or self.catalog.upcasts(name)
        return cls if cls in self.handlers else None

    def class_named(self, name: str) -> type | None:
        stored = self.catalog.aggregate_named(name) or self.catalog.document_named(name)
        return self.message_named(name) or (stored.cls if stored else self.catalog.class_for(name))

    def as_subscribed(self, envelope: Envelope) -> Envelope:
        """A broadcast that its publisher has renamed, under the former name that this service knows it by."""
        if envelope.queue != self.broadcast_queue or envelope.message_type in self.subscribed:
            return envelope
        known = next((name for name in former_names(envelope) if name in self.subscribed), None)
        return envelope if known is None else replace(envelope, message_type=known)

    def plans_for_delivery(self, envelope: Envelope) -> list[Plan]:
        """A broadcast is matched by its whole name, or a leftover binding of crm.Created would feed Created."""
        name = envelope.message_type
        if name and envelope.queue == self.broadcast_queue and self.subscribed:
            is_exact = fold_name(name) in self._messages or self.catalog.upcasts(name)
            if not is_exact:
                raise NoRouteException(
                    f"{self.config.service.name} has no handler for the broadcast {excerpt(name)}. "
                    "Add one, or give its class that name among the aliases of @named."
                )
        return self.plans_for(name)

    def plans_for(self, message_type: str) -> list[Plan]:
        if (message := self._messages.get(message_type) or self.handled_as(message_type)) is not None:
            return self.handlers[message]
        if not message_type:
            raise InvalidMessageException(
                "The message has no type. Set the AMQP `type` property to its name, "
                "or give the queue's [[listen]] a `message` or a `type_header`."
            )
        known = [names_of(cls)[0] for cls in self.handlers]
        raise NoRouteException(
            f"{self.config.service.name} has no handler for {excerpt(message_type)}."
            f"{did_you_mean(message_type, known) or ' Add one, or send it to the service that has one.'}"
        )

    def decode(self, plan: Plan, envelope: Envelope) -> Any:
        if plan.message_type is None:
            return None
        self.router.check_size(envelope.message_type, envelope.body)
        if envelope.content_encoding is not None and envelope.queue is not None:
            envelope = payload_of(envelope, self.config.limits.body_size)
        if envelope.queue is None or (message := self.upcast(plan.message_type, envelope)) is None:
            message = decode_message(plan.message_type, envelope, self.config.limits.nesting)
            if envelope.queue is not None and self.catalog.warn is not None:
                self._renames.review(message, envelope.body, self.catalog.warn)
        return _as_event(message, envelope) if plan.wraps_event else message

    def outline(self, plan: Plan, envelope: Envelope) -> Any:
        """What is certain of a message before it is decoded."""
        self.router.check_size(envelope.message_type, envelope.body)
        if envelope.content_encoding is not None and envelope.queue is not None:
            envelope = payload_of(envelope, self.config.limits.body_size)
        known = Outline()
        if plan.message_type and not self.catalog.upcasts(envelope.message_type):
            known = outline(plan.message_type, envelope.body, envelope.content_type, envelope.content_encoding)
        return _as_event(known, envelope) if plan.wraps_event else known

    def upcast(self, cls: type, envelope: Envelope) -> Any:
        """A message of a former name or shape as today's class. None if it needs no upcaster."""
        name, nesting = envelope.message_type, self.config.limits.nesting
        if self.catalog.upcasts(name) is not cls:
            return None
        reading = {"content_type": envelope.content_type, "content_encoding": envelope.content_encoding}
        upcast = partial(self.catalog.upcast_message, name, envelope.body, **reading, max_depth=nesting)
        if name != names_of(cls)[0]:
            return upcast()
        # Under one name, only its shape tells an old message from a new one, which may be in any accepted spelling.
        try:
            decode_message(cls, envelope, nesting)
        except InvalidMessageException:
            return upcast()
        with suppress(Exception):
            keys = decode_message(dict[str, Any], envelope, nesting)
            return None if set(map(fold_name, keys)) == set(map(fold_name, fields_of(cls))) else upcast()
        return None


def _as_event(data: object, envelope: Envelope) -> Event[Any]:
    headers = envelope.headers
    try:
        place = headers[EVENT_STREAM], int(headers[EVENT_VERSION]), datetime.fromisoformat(headers[EVENT_TIME])
    except (KeyError, ValueError):
        raise InvalidMessageException(
            f"The handler takes Event[{type(data).__name__}], but this message is not a forwarded event: "
            f"it lacks valid {EVENT_STREAM}, {EVENT_VERSION} and {EVENT_TIME} headers."
        ) from None
    return Event(data, *place, envelope.causation_id, envelope.correlation_id)
