"""`bus status`: what is waiting, and who is working on it."""

import asyncio
from pathlib import Path

import click
from msgspec import Struct
from msgspec.structs import asdict
from rich.text import Text

from bus.cli.connecting import run_on_database
from bus.cli.options import common_options, configured
from bus.cli.printing import destination_text, plain, print_json, show, show_section, table, utc_text
from bus.config.checks import amqp_name
from bus.config.settings import Config
from bus.errors import BusException
from bus.features.pauses.queries import Standing, standings
from bus.features.rejections import queries as rejections
from bus.postgres.database import Database
from bus.postgres.tables import status as inspection
from bus.rabbitmq.queues import queue_depths
from bus.text.display import age


class BrokerQueue(Struct):
    """The counts are None if the queue does not exist."""

    name: str
    ready: int | None = None
    consumers: int | None = None


@click.command()
@common_options
def status(path: Path, as_json: bool) -> None:
    """Show the backlog, the lag and the live workers.

    If only RabbitMQ cannot be reached, it shows the rest and exits with 1.
    """
    config = configured(path)

    async def read(database: Database) -> tuple[inspection.Status, rejections.Summary, list[Standing]]:
        found, service = await inspection.status(database), config.service.name
        return found, await rejections.summary(database, service), await standings(database, service)

    found, rejected, paused = run_on_database(config, read)
    queues: list[BrokerQueue] = []
    failure = None
    try:
        queues = asyncio.run(broker_queues(config))
    except BusException as error:
        failure = error
    if as_json:
        broker = {"broker_queues": queues, "broker_error": failure and str(failure)}
        print_json(asdict(found) | {"rejections": rejected, "pauses": paused} | broker)
    else:
        _show(found, rejected, queues)
        _show_pauses(paused)
    if failure:
        raise failure


async def broker_queues(config: Config) -> list[BrokerQueue]:
    if not config.rabbitmq.url:
        return []
    names = [listen.queue for listen in config.listen] + [route.queue for route in config.route if route.queue]
    # Only the handlers say whether there should be a queue for broadcasts, so it is shown if it exists.
    own = f"{config.service.name}.broadcast"
    depths = await queue_depths(config.rabbitmq, dict.fromkeys(names if amqp_name(own) else [*names, own]))
    return [BrokerQueue(name, *(depth or ())) for name, depth in depths.items() if depth or name in names]


def _show_pauses(found: list[Standing]) -> None:
    rows = [
        (f"{e.kind} {e.name}", e.state, e.paused_for and age(e.paused_for), e.waiting, plain(e.error, "red", limit=300))
        for e in found
    ]
    show_section(["Paused or draining", "State", "For", "Set aside", "Error"], rows)


def _about(rejected: rejections.Summary) -> Text:
    unseen = f"{rejected.unseen} unanswered in the last hour; " * bool(rejected.unseen)
    text = "or more; " * rejected.capped + unseen + "see `bus rejections`" * bool(rejected.count)
    return plain(text, "yellow" if unseen else "")


def _show(found: inspection.Status, rejected: rejections.Summary, queues: list[BrokerQueue]) -> None:
    due = ""
    if found.next_due is not None:
        due = f"the next in {age(found.next_due)}" if found.next_due > 0 else f"{age(-found.next_due)} overdue"
    hosts = ", ".join(dict.fromkeys(f"{worker.service} on {worker.host}" for worker in found.workers))
    summary = [
        ("Workers", len(found.workers), hosts or plain("none is running", "yellow")),
        ("Queued in PostgreSQL", sum(queue.depth for queue in found.queues), ""),
        ("In the outbox", sum(each.depth for each in found.outbox), ""),
        ("Scheduled", found.scheduled, due),
        ("Dead letters", found.dead_letters, plain("see `bus dead-letters list`" * bool(found.dead_letters), "red")),
        ("Rejections", rejected.count, _about(rejected)),
    ]
    show(table(["", "", ""], summary))
    if found.vacuum_held_back:
        show(plain(found.vacuum_held_back.warning, "yellow"))
    in_broker = [(q.name, "missing" if q.ready is None else q.ready, q.consumers) for q in queues]
    show_section(["RabbitMQ queue", "Ready", "Consumers"], in_broker)
    in_postgres = [(q.name, q.depth, q.held, age(q.oldest_age)) for q in found.queues]
    show_section(["PostgreSQL queue", "Messages", "In hand", "Oldest"], in_postgres)
    outbox = [
        (destination_text(o.destination), o.depth, age(o.oldest_age), plain(o.error, "red", limit=300))
        for o in found.outbox
    ]
    show_section(["Outbox to", "Messages", "Oldest", "Last refusal"], outbox)
    kinds = [
        (k.handler, k.status, "yes" if k.answered else "no", f"{k.count}{'+' * k.capped}", utc_text(k.last_at))
        for k in rejected.kinds
    ]
    show_section(["Rejected by", "Status", "Answered", "Messages", "Latest"], kinds)
    followers = [(c.name, c.position, c.lag, plain(c.error, "red", limit=300)) for c in found.checkpoints]
    show_section(["Reader", "Position", "Lag", "Error"], followers)
    show_section(["Incomplete until `bus rebuild`"], [[plain(name, "red")] for name in found.incomplete_indexes])
