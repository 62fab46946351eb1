"""`bus status`: what is waiting, and who is working on it."""

import asyncio
from pathlib import Path

import click
from msgspec import Struct
from msgspec.structs import asdict

from bus.cli.connecting import run_on_database
from bus.cli.options import common_options, configured
from bus.cli.printing import destination_text, plain, print_json, show, show_section, table
from bus.config.settings import Config
from bus.errors import BusException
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
    found = run_on_database(config, inspection.status)
    queues: list[BrokerQueue] = []
    failure = None
    try:
        queues = asyncio.run(broker_queues(config))
    except BusException as error:
        failure = error
    if as_json:
        print_json(asdict(found) | {"broker_queues": queues, "broker_error": failure and str(failure)})
    else:
        _show(found, queues)
    if failure:
        raise failure


async def broker_queues(config: Config) -> list[BrokerQueue]:
    if not config.rabbitmq.url:
        return []
    names = [listen.queue for listen in config.listen] + [route.queue for route in config.route if route.queue]
    depths = await queue_depths(config.rabbitmq, dict.fromkeys(names))
    return [BrokerQueue(name, *(depth or ())) for name, depth in depths.items()]


def _show(found: inspection.Status, queues: list[BrokerQueue]) -> None:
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
    ]
    show(table(["", "", ""], summary))
    in_broker = [(q.name, "missing" if q.ready is None else q.ready, q.consumers) for q in queues]
    show_section(["RabbitMQ queue", "Ready", "Consumers"], in_broker)
    in_postgres = [(q.name, q.depth, q.held, age(q.oldest_age)) for q in found.queues]
    show_section(["PostgreSQL queue", "Messages", "In hand", "Oldest"], in_postgres)
    outbox = [
        (destination_text(o.destination), o.depth, age(o.oldest_age), plain(o.error, "red", limit=300))
        for o in found.outbox
    ]
    show_section(["Outbox to", "Messages", "Oldest", "Last refusal"], outbox)
    followers = [(c.name, c.position, c.lag, plain(c.error, "red", limit=300)) for c in found.checkpoints]
    show_section(["Reader", "Position", "Lag", "Error"], followers)
    show_section(["Incomplete until `bus rebuild`"], [[plain(name, "red")] for name in found.incomplete_indexes])
