"""Calling a projection's or a subscription's methods."""

import re
from typing import Any

from bus.codec.records import is_record
from bus.errors import BusException, ConfigurationException, UnavailableException
from bus.features.projections.declare import Projection
from bus.handling.apply_results import Returned
from bus.handling.call_step import Runner
from bus.model.events import Event
from bus.planning.plan import MESSAGE, Step
from bus.postgres.database import Connection
from bus.postgres.event_log import ReadSide
from bus.postgres.schema import migration_script
from bus.postgres.statements import quoted
from bus.store.store import Store
from bus.text.tracebacks import describe


def read_side(store: Store) -> ReadSide:
    return ReadSide(store.database, store.node, store.limits.handler_time)


def unwanted_names(store: Store, projection: Projection) -> list[str]:
    """The stored names that it is known not to take. An unknown one might be a former name of one that it does."""
    wanted = store.catalog.stored_names(projection.event_classes)
    return [name for name in store.catalog.stored_names([object]) if name not in wanted]


async def apply(store: Store, projection: Projection, event: Event[Any], connection: Connection) -> list[Any]:
    """Gives the messages that a subscription returned."""
    if (applier := projection.applier_for(type(event.data))) is None:
        return []
    result = await _call(store, applier.step, connection, event if applier.wants_envelope else event.data)
    if result is None:
        return []
    returned = Returned(result)
    if returned.events or returned.starts or returned.effects or returned.stop or returned.response:
        raise BusException(f"{applier.step.name} returned what only a handler may. Send a command to one instead.")
    if projection.kind == "subscription":
        return [*returned.outgoing, *returned.plain]
    if returned.outgoing or any(is_record(type(value)) for value in returned.plain):
        raise BusException(f"{applier.step.name} returned a message, but only a @subscription can send one.")
    return []


async def _call(store: Store, step: Step, connection: Connection, event: object = None) -> Any:
    runner = Runner(store, {MESSAGE: event, Connection: connection, **store.services.supplied})
    try:
        result = await runner.call(step)
    except BaseException as error:
        await runner.close_services(error)
        raise
    await runner.close_services(None)
    if not connection.is_in_transaction():
        raise BusException(f"{step.name} ended the transaction. Leave COMMIT and ROLLBACK to the bus.")
    return result


async def set_up(store: Store) -> None:
    """Run every `setup`, one process at a time: CREATE TABLE IF NOT EXISTS fails when two run it at once."""
    side = read_side(store)
    try:
        for projection in store.application.projections:
            if projection.setup is None:
                continue
            try:
                async with side.transaction():
                    await side.fetch_slowly("lock_migrations", store.database.settings.schema)
                    [(exists,)] = await side.fetch("schema_exists", projection.schema)
                    if not exists:
                        await side.connection.execute(f"CREATE SCHEMA {quoted(projection.schema)}")
                    await _call_sparing_the_store(store, side, projection, projection.setup)
            except (UnavailableException, ConfigurationException):
                raise
            except Exception as error:
                raise ConfigurationException(
                    f"{projection.setup.name} failed: {describe(error)}. It runs at every start, so write it with "
                    "IF NOT EXISTS; for a role that may not create tables, turn postgres.migrate off."
                ) from error
    finally:
        side.close()


async def reset(store: Store, side: ReadSide, projection: Projection) -> None:
    """Must be the first write of its transaction."""
    if projection.reset is not None:
        await _call_sparing_the_store(store, side, projection, projection.reset)


async def _call_sparing_the_store(store: Store, side: ReadSide, projection: Projection, step: Step) -> None:
    """In the bus's schema, `DELETE FROM events` would empty the store, whatever table its author had in mind."""
    schema = store.database.settings.schema
    names = re.findall(r"^CREATE TABLE (\w+)", migration_script(schema), re.MULTILINE)
    own = {table: name for table, name in await side.fetch("table_ids", schema, [*names, "migrations"])}  # noqa: C416
    await side.fetch("enter_schema", projection.schema)
    await _call(store, step, side.connection)
    if written := await side.fetch("tables_written", list(own)):
        raise ConfigurationException(
            f"{step.name} changes {own[written[0][0]]!r}, which is a table of the bus's, so it was undone. "
            f'Give yours another name, or a schema of its own with @{projection.kind}(..., schema="...").'
        )
