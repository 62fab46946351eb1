"""Calling a projection's or a subscription's methods."""

import asyncio
import re
from collections.abc import Sequence
from contextlib import closing
from contextvars import Context
from typing import Any, NamedTuple

from bus.codec.records import is_record
from bus.errors import BusException, ConfigurationException, UnavailableException
from bus.features.projections import document_queries, queries
from bus.features.projections.declare import Projection
from bus.handling.apply_results import Returned
from bus.handling.call_step import StepHost, StepRunner, drive
from bus.handling.feature import Process
from bus.model.catalog import Catalog
from bus.model.events import Event
from bus.model.execute import Execute
from bus.model.results import OutgoingMessages
from bus.planning.plan import MESSAGE, Step
from bus.postgres.callbacks import runs_of
from bus.postgres.schema import lock_migrations, migration_script
from bus.postgres.side_connection import SideConnection
from bus.postgres.statements import Connection
from bus.text.tracebacks import describe


def side_connection(process: Process) -> SideConnection:
    return SideConnection(process.database, process.id, process.host.time_limit)


def unwanted_names(catalog: Catalog, projection: Projection) -> list[str]:
    """The stored names that it is known not to take. An unknown one might be a former name of one that it does."""
    wanted = catalog.stored_names(projection.event_classes)
    return [name for name in catalog.stored_names([object]) if name not in wanted]


class Outputs(NamedTuple):
    statements: Sequence[Execute] = ()
    messages: Sequence[Any] = ()
    """Only a subscription has any."""


async def apply(
    host: StepHost, projection: Projection, event: Event[Any], connection: Connection, context: Context
) -> Outputs:
    """What it sets in its copy of `context` ends with the event."""
    if (applier := projection.applier_for(type(event.data))) is None:
        return Outputs()
    work = _call(host, applier.step, connection, event if applier.wants_envelope else event.data)
    result = await drive(work, context.copy().run)
    if result is None:
        return Outputs()
    returned = Returned(result, host.result_types)
    statements = returned.by_type.pop(Execute, [])
    has_effects = any(any(values) for kind, values in returned.by_type.items() if kind is not OutgoingMessages)
    if has_effects or returned.stop or returned.response:
        raise BusException(f"{applier.step.name} returned what only a handler may. Send a command to one instead.")
    if projection.kind == "subscription":
        return Outputs(statements, [*returned.outgoing, *returned.plain])
    if returned.outgoing or any(is_record(type(value)) for value in returned.plain):
        raise BusException(f"{applier.step.name} returned a message, but only a @subscription can send one.")
    return Outputs(statements)


async def execute_now(host: StepHost, connection: Connection, statements: Sequence[Execute]) -> None:
    for sql, arguments in runs_of(statements):
        async with asyncio.timeout(host.time_limit):
            await connection.executemany(sql, arguments)


async def _call(host: StepHost, step: Step, connection: Connection, event: object = None) -> Any:
    runner = StepRunner(host, {MESSAGE: event, Connection: connection})
    try:
        result = await runner.call(step)
    except BaseException as error:
        await runner.close_services(error)
        raise
    await runner.close_services(None)
    if not connection.is_in_transaction():
        raise BusException(f"{step.name} ended the transaction. Leave COMMIT and ROLLBACK to the bus.")
    return result


async def set_up(process: Process) -> None:
    """Run every `setup`, one process at a time: CREATE TABLE IF NOT EXISTS fails when two run it at once."""
    with closing(side_connection(process)) as side:
        for projection in process.application.each(Projection):
            if projection.setup is None:
                continue
            try:
                async with side.transaction():
                    await lock_migrations(side.untimed)
                    await queries.create_schema(side, projection.schema)
                    await _call_guarding_our_tables(process.host, side, projection, projection.setup)
            except (UnavailableException, ConfigurationException):
                raise
            except Exception as error:
                raise ConfigurationException(
                    f"{projection.setup.name} failed: {describe(error)}. It runs at every start, so write it with "
                    "IF NOT EXISTS; for a role that may not create tables, turn postgres.migrate off."
                ) from error


async def reset(host: StepHost, side: SideConnection, projection: Projection) -> None:
    """Must be the first write of its transaction."""
    if projection.documents is not None:
        await document_queries.clear(side.untimed, projection.name)
    if projection.reset is not None:
        await _call_guarding_our_tables(host, side, projection, projection.reset)


async def _call_guarding_our_tables(host: StepHost, side: SideConnection, projection: Projection, step: Step) -> None:
    """In the bus's schema, `DELETE FROM events` would empty the store, whatever table its author had in mind."""
    names = re.findall(r"^CREATE TABLE (\w+)", migration_script(side.schema), re.MULTILINE)
    own = await queries.table_ids(side, [*names, "migrations"])
    await queries.enter_schema(side, projection.schema)
    returned = Returned(await _call(host, step, side.connection), host.result_types)
    await execute_now(host, side.connection, returned.by_type.get(Execute, ()))
    if written := await queries.tables_written(side, list(own)):
        raise ConfigurationException(
            f"{step.name} changes {own[written[0]]!r}, which is a table of the bus's, so it was undone. "
            f'Give yours another name, or a schema of its own with @{projection.kind}(..., schema="...").'
        )
