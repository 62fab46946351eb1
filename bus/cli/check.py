"""`bus check`: whether a worker would start, found out without changing anything."""

import asyncio
import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Literal

import click
from msgspec import Struct

from bus.cli.check_exchanges import exchange_findings, subscription_findings
from bus.cli.check_postgres import durability_warnings, grant_warnings
from bus.cli.connecting import discovered, opened
from bus.cli.options import common_options, configured
from bus.cli.printing import plain, print_json, show, table
from bus.cli.status import broker_queues
from bus.cli.stored_events import StoredEventsReview
from bus.config.loading import misspelt_variables
from bus.config.settings import Config
from bus.errors import BusException, ConfigurationException
from bus.features.projections.declare import Projection
from bus.features.projections.document_queries import refuse_saved
from bus.http.endpoints import plan_endpoints
from bus.planning.application import Application
from bus.planning.release import release_of
from bus.postgres.document_indexes import leftover_indexes, missing_indexes, missing_text
from bus.postgres.embedded.binaries import find_binaries
from bus.postgres.embedded.shared import EmbeddedPostgres
from bus.postgres.loader import incomplete_index
from bus.postgres.neighbourhood import Neighbourhood
from bus.postgres.schema import pending_migrations
from bus.postgres.tables import subscribers
from bus.postgres.tables.indexes import unbuilt_indexes
from bus.rabbitmq.consumer import heartbeat_warning
from bus.rabbitmq.hosts import failing_hosts
from bus.rabbitmq.queues import refuse_streams
from bus.rabbitmq.url_options import option_warnings
from bus.text.display import counted
from bus.text.redact import redact

_STYLES = {"ok": "green", "warning": "yellow", "error": "red"}


class Check(Struct):
    subject: str
    result: Literal["ok", "warning", "error"]
    detail: str


@click.command()
@click.option("--strict", is_flag=True, help="Fail on a warning too.")
@click.option(
    "--scan-time",
    type=click.FloatRange(0),
    default=10,
    show_default=True,
    metavar="SECONDS",
    help="How long to read stored events for.",
)
@common_options
def check(strict: bool, scan_time: float, path: Path, as_json: bool) -> None:
    """Check the configuration, handlers, servers and events.

    It changes nothing in the servers, and exits with 1 if it finds an error.
    """
    checks = _run_checks(path, scan_time)
    ok = not any(each.result == "error" or (strict and each.result == "warning") for each in checks)
    if as_json:
        print_json({"ok": ok, "checks": checks})
    else:
        show(table(["", "", ""], [(plain(c.result, _STYLES[c.result]), c.subject, c.detail) for c in checks]))
    sys.exit(0 if ok else 1)


def _run_checks(path: Path, scan_time: float) -> list[Check]:
    try:
        config = configured(path, warn=False)
    except ConfigurationException as error:
        return _errors("config", error)
    checks = [Check("config", "ok", f"{path}, the service {config.service.name}")]
    checks += [Check("config", "warning", warning) for warning in misspelt_variables()]
    application = None
    try:
        application = discovered(config)._application
        endpoints = plan_endpoints(application)
    except ConfigurationException as error:
        checks += _errors("handlers", error)
    else:
        counts = {
            "handler": len(application.plans),
            "endpoint": len(endpoints),
            "reader": len(application.each(Projection)),
        }
        summary = ", ".join(counted(count, noun) for noun, count in counts.items() if count)
        checks.append(Check("handlers", "ok", summary or "none"))
    if application is not None:
        checks += [Check("handlers", "warning", warning) for warning in dict.fromkeys(application.warnings)]

    async def try_servers() -> None:
        servers = {"postgres": _postgres(config, application, scan_time), "rabbitmq": _rabbitmq(config, application)}
        for subject, found in servers.items():
            try:
                async for each in found:
                    checks.append(each)
            except BusException as error:
                checks.extend(_errors(subject, error))

    asyncio.run(try_servers())
    return checks


def _errors(subject: str, error: BusException) -> list[Check]:
    return [Check(subject, "error", redact(mistake)) for mistake in getattr(error, "mistakes", [str(error)])]


async def _postgres(config: Config, application: Application | None, scan_time: float) -> AsyncIterator[Check]:
    settings = config.postgres
    if not settings.url and not EmbeddedPostgres(config.folder).data_folder.exists():
        find_binaries()
        yield Check("postgres", "ok", "embedded, and made on first use")
        return
    async with opened(config) as database:
        finding = await database.server.examine()
        if finding.read_only:
            yield Check("postgres", "error", f"{finding.host.label} takes no writes. Name the primary in postgres.url.")
        if obstacle := database.obstacle:
            yield Check("postgres", "error", str(obstacle))
        pending = await pending_migrations(database)
        where = f"{redact(settings.url or 'embedded')}{' (a pooler)' * database.pooled}, schema {settings.schema}"
        lacks = f"{where} lacks {counted(len(pending), 'migration')}"
        if pending and not settings.migrate:
            yield Check("postgres", "error", f"{lacks}, and postgres.migrate is off. Run `bus migrate`.")
        else:
            yield Check("postgres", "ok", f"{lacks}, which a worker applies as it starts" if pending else where)
        for warning in await durability_warnings(database) + ([] if pending else await grant_warnings(database)):
            yield Check("postgres", "warning", warning)
        if application is not None and not pending:
            for name in await unbuilt_indexes(database, application.indexes()):
                yield Check("postgres", "error", str(incomplete_index(name)))
            for projection in application.each(Projection):
                try:
                    if projection.documents:
                        await refuse_saved(database, projection.name, at_a_glance=True)
                except ConfigurationException as error:
                    yield Check("documents", "error", str(error))
            documents = application.catalog.documents.values()
            for index in () if settings.migrate else await missing_indexes(database, documents):
                yield Check("documents", "error" if index.unique else "warning", missing_text(index))
            for warning in await leftover_indexes(database, documents):
                yield Check("documents", "warning", warning)
            for problem in await Neighbourhood(release_of(application), database).problems():
                yield Check("neighbours", "warning", problem)
            stored = await subscribers.of_service(database, config.service.name)
            for result, detail in subscription_findings(application, stored):
                yield Check("broadcasts", result, detail)
        if application is not None:  # With migrations pending too: before an upgrade is when it helps most.
            review = StoredEventsReview(application)
            yield Check("events", "ok", await review.run(database, scan_time))
            for warning in review.warnings.values():
                yield Check("events", "warning", warning)


async def _rabbitmq(config: Config, application: Application | None) -> AsyncIterator[Check]:
    if not config.rabbitmq.url:
        yield Check("rabbitmq", "ok", "not configured, so the queues are in PostgreSQL")
        for exchange in dict.fromkeys(route.exchange for route in config.route if route.exchange):
            yield Check("rabbitmq", "warning", f"Messages for the exchange {exchange} wait until RabbitMQ is set.")
        for exchange in dict.fromkeys(listen.exchange for listen in config.listen if listen.exchange):
            yield Check("rabbitmq", "warning", f"Nothing comes from the exchange {exchange} until RabbitMQ is set.")
        return
    for mistake in option_warnings(config.rabbitmq):  # First, since one may be why connecting fails.
        yield Check("rabbitmq", "warning", mistake)
    queues = await broker_queues(config)
    yield Check("rabbitmq", "ok", redact(config.rabbitmq.url))
    for warning in filter(None, [*await failing_hosts(config.rabbitmq), heartbeat_warning(config.rabbitmq)]):
        yield Check("rabbitmq", "warning", redact(warning))
    named = {each.queue for each in config.listen} | {each.queue for each in config.route if each.queue}
    for name in sorted(named - {queue.name for queue in queues}):
        yield Check("rabbitmq", "ok", f"The user may not look at the queue {name}, so it is taken to exist.")
    declared = {listen.queue for listen in config.listen} | {route.queue for route in config.route if route.declare}
    for name in (queue.name for queue in queues if queue.ready is None):
        if name in declared:
            yield Check("rabbitmq", "ok", f"The queue {name} is missing, and a worker declares it.")
        else:
            yield Check("rabbitmq", "warning", f"The queue {name} is missing, so its messages wait in the outbox.")
    if application is not None:
        async for result, detail in exchange_findings(application):
            yield Check("rabbitmq", result, detail)
    await refuse_streams(
        config.rabbitmq, [each.queue for each in (application.listens if application else config.listen)]
    )
