"""The keys of config.toml, with their defaults. Times are seconds here; the file may also say "10ms" or "7d"."""

from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field

Seconds = Annotated[float, Meta(ge=0, extra={"unit": "seconds"})]
Timeout = Annotated[float, Meta(gt=0, extra={"unit": "seconds"})]
Bytes = Annotated[int, Meta(gt=0, extra={"unit": "bytes"})]
Count = Annotated[int, Meta(gt=0)]
When = Annotated[Any, Meta(extra={"unit": "condition"})]

MIB = 1024 * 1024


class Service(Struct, frozen=True, kw_only=True):
    name: str = "service"
    handlers: tuple[str, ...] = ("handlers",)
    drain_timeout: Seconds = 20.0
    """How long running handlers get after SIGTERM. Keep it under the orchestrator's grace period."""
    deduplication_window: Timeout = 7 * 24 * 3600.0
    """How long a message id is remembered. The inbox holds one row per message for this long."""
    wait_for_start: Timeout = 600.0
    """How long a queued message waits for a worker that knows it, or, under OnMissing.WAIT, for its stream."""
    cache_size: Annotated[int, Meta(ge=0)] = 10_000
    """Aggregates kept in memory. A miss costs a read of the snapshot or of the whole stream."""


class Postgres(Struct, frozen=True, kw_only=True):
    url: str | None = None
    schema: str = "bus"
    migrate: bool = True
    pool_size: Annotated[int, Meta(ge=1)] = 10
    """Connections for handlers that hold a transaction. The bus opens up to nine more for its own work."""
    lock_timeout: Timeout = 5.0
    timeout: Timeout = 10.0
    """How long one of the bus's own statements may take at its first try."""
    pgbouncer: bool | None = None
    """Whether the URL is a transaction-mode pooler. Unset, it is detected."""


class RabbitMQ(Struct, frozen=True, kw_only=True):
    url: str | None = None
    heartbeat: Count = 5
    """Seconds. The broker takes back a frozen worker's messages after two or three of these."""
    timeout: Timeout = 10.0
    """How long connecting, a publisher confirm or a remote `invoke` may take."""
    hold: Timeout = 20.0
    """A delivery unfinished after this long moves to PostgreSQL. Keep it under the consumer timeout."""
    exchange: str = "bus.broadcast"
    """The topic exchange that @broadcast messages go through."""


class Listen(Struct, frozen=True, kw_only=True):
    queue: str
    prefetch: Annotated[int, Meta(gt=0, le=65535)] = 512
    """Messages in progress at once. Fewer means smaller commit groups, so less throughput."""
    single_active_consumer: bool = False
    """Declare a missing queue so that the broker, too, lets only one consumer at a time have it."""
    message: str | None = None
    """The type of a message that names none."""
    type_header: str | None = None
    """A header that names a message's type."""
    order: Literal["stream", "none"] = "stream"
    """With "none", every worker consumes the queue, and a stream's commands can overtake each other."""
    exchange: str | None = None
    routing_keys: tuple[str, ...] = ("#", "")
    """What `queue` is bound to `exchange` with. "#" is everything on a topic exchange, and "" a route's default."""


class Route(Struct, frozen=True, kw_only=True):
    message: str = ""
    messages: tuple[str, ...] = ()
    """Loading turns these into a Route for each, so only `message` need be read."""
    queue: str | None = None
    exchange: str | None = None
    routing_key: str = ""
    camel_case: bool = False
    format: Literal["json", "cloudevents"] = "json"
    declare: bool = True
    """Declare `queue`, durable and quorum, if it is missing when this process first needs it."""
    exchange_type: Literal["topic", "direct", "fanout", "headers"] | None = None
    """Declare `exchange`, durable and of this type. Unset, it is never declared."""
    mandatory: bool = True
    """Keep a message in the outbox until `exchange` has a queue for it."""


class OnError(Struct, frozen=True, kw_only=True):
    exception: str
    retry: tuple[Seconds, ...] = ()
    schedule: tuple[Seconds, ...] = ()
    then: Literal["dead_letter", "discard", "repeat", "pause"] = "dead_letter"
    when: When | None = None


class Limits(Struct, frozen=True, kw_only=True):
    body_size: Bytes = 8 * MIB
    nesting: Annotated[int, Meta(gt=0, le=400)] = 100
    id_length: Annotated[int, Meta(gt=0, le=2000)] = 1000
    """UTF-8 bytes in a stream id, natural key or tag. PostgreSQL's index entries end at 2,704."""
    events_per_commit: Count = 10_000
    messages_per_commit: Count = 10_000
    handler_time: Timeout = 60.0
    crashes: Count = 2
    """How often a message that is suspected of crashing workers may crash one before it is dead-lettered."""
    memory: Bytes = 64 * MIB
    """Message bodies held at once, for each of consuming and relaying."""


class Http(Struct, frozen=True, kw_only=True):
    host: str = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65535)] = 8000
    allowed_hosts: tuple[str, ...] = ()
    """Names besides localhost that a request to a loopback address may give as its Host, as a proxy does."""


class Ops(Struct, frozen=True, kw_only=True):
    host: str = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65535)] = 9464
    console: bool = False
    token: str | None = None
    allowed_hosts: tuple[str, ...] = ()
    trace_url: str | None = None
    """A link into the trace viewer, with `{trace_id}` in it."""


class Log(Struct, frozen=True, kw_only=True):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "console"] = "auto"


class Config(Struct, frozen=True, kw_only=True):
    folder: Path
    """Where the file is. Not a key."""
    service: Service = field(default_factory=Service)
    postgres: Postgres = field(default_factory=Postgres)
    rabbitmq: RabbitMQ = field(default_factory=RabbitMQ)
    listen: tuple[Listen, ...] = ()
    route: tuple[Route, ...] = ()
    on_error: tuple[OnError, ...] = ()
    limits: Limits = field(default_factory=Limits)
    http: Http | None = None
    ops: Ops | None = None
    log: Log = field(default_factory=Log)
