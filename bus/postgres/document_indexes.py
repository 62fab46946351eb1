"""Making the indexes of documents while writers go on, and finding those that are missing or left over."""

from collections.abc import Collection
from contextlib import suppress
from functools import partial

import asyncpg

from bus.errors import ConfigurationException
from bus.loops import Backoff
from bus.model.document_fields import FieldIndex
from bus.model.documents import DocumentType
from bus.postgres.database import Database
from bus.postgres.document_sql import index_definition, index_name, index_prefix
from bus.postgres.statements import Statements, Untimed, qualified, quoted
from bus.telemetry.logs import log

_STORED = """SELECT c.relname::text, i.indisvalid FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
    WHERE i.indrelid = (quote_ident($1) || '.documents')::regclass"""
_TRY_LOCK = "SELECT pg_try_advisory_xact_lock(hashtextextended($1::text || ' document indexes', 0))"


async def missing_indexes(db: Statements, kinds: Collection[DocumentType]) -> list[FieldIndex]:
    """One that a failed build has left invalid counts as missing."""
    wanted = [index for kind in kinds for index in kind.indexes]
    stored = dict(await db.fetch(_STORED, db.schema)) if wanted else {}
    return [index for index in wanted if not stored.get(index_name(index))]


def missing_text(index: FieldIndex) -> str:
    effect = "cannot be saved" if index.unique else "is searched slowly"
    return f"{index.fields[0].owner} {effect}, since its index ({index}) is missing or unfinished. Run `bus migrate`."


async def require_indexes(db: Statements, kinds: Collection[DocumentType]) -> None:
    """For a process that may not make them."""
    missing = await missing_indexes(db, kinds)
    if unique := [index for index in missing if index.unique]:
        raise ConfigurationException(map(missing_text, unique))
    for index in missing:
        log.warning(missing_text(index))


async def leftover_indexes(db: Statements, kinds: Collection[DocumentType]) -> list[str]:
    """A warning for each. They are never dropped unasked, since another release may need them."""
    stored = dict(await db.fetch(_STORED, db.schema)) if kinds else {}
    return [
        f"{kind.name} has an index that its class no longer asks for. Once no older release runs, "
        f"run DROP INDEX CONCURRENTLY {quoted(db.schema)}.{name}."
        for kind in kinds
        for name in sorted(stored.keys() - set(map(index_name, kind.indexes)))
        if name.startswith(index_prefix(kind.name))
    ]


async def build_indexes(database: Database, kinds: Collection[DocumentType]) -> None:
    if not await missing_indexes(database, kinds):
        return
    # The lock has a connection of its own, since a concurrent build cannot run in a transaction.
    async with database.dedicated() as guard, guard.connection.transaction(), database.dedicated() as db:
        await guard.connection.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
        # A build waits for every older snapshot, so waiting inside a statement would deadlock with it.
        backoff = Backoff()
        while not await _try_lock(guard):
            await backoff.wait()
        try:
            await _build_while_empty(db, await missing_indexes(db, kinds))
            for index in await missing_indexes(db, kinds):
                log.info("Building an index", document=index.fields[0].owner, index=str(index))
                passing = (asyncpg.DeadlockDetectedError, asyncpg.LockNotAvailableError)
                await Backoff().retry(partial(_build, db, index), passing)
        except asyncpg.InsufficientPrivilegeError as error:
            raise ConfigurationException(
                f"This role cannot index documents: {error}. Run `bus migrate` as the schema's owner."
            ) from None


async def _try_lock(guard: Untimed) -> bool:
    is_ours: bool = await guard.value(_TRY_LOCK, guard.schema)
    await guard.connection.execute("SELECT")  # Lets go of the last statement's snapshot.
    return is_ours


def _create(index: FieldIndex, how: str) -> str:
    return f"CREATE {'UNIQUE ' * index.unique}INDEX {how} {index_name(index)} {index_definition(index)};"


async def _build_while_empty(db: Untimed, indexes: list[FieldIndex]) -> None:
    """That takes no time, whereas a concurrent build waits for every long transaction in the database."""
    with suppress(asyncpg.LockNotAvailableError):
        async with db.connection.transaction():
            await db.connection.execute(qualified("LOCK {schema}.documents IN SHARE MODE NOWAIT", db.schema))
            if not await db.value("SELECT pg_relation_size(quote_ident($1) || '.documents')", db.schema):
                for index in indexes:
                    await db.connection.execute(qualified(_create(index, "IF NOT EXISTS"), db.schema))


async def _build(db: Untimed, index: FieldIndex) -> None:
    drop = qualified(f"DROP INDEX CONCURRENTLY IF EXISTS {{schema}}.{index_name(index)}", db.schema)
    await db.connection.execute(drop)
    try:
        await db.connection.execute(qualified(_create(index, "CONCURRENTLY"), db.schema))
    except (asyncpg.UniqueViolationError, asyncpg.ProgramLimitExceededError, asyncpg.DataError) as error:
        await db.connection.execute(drop)  # Even an invalid index can refuse writes.
        why = "share a value" if isinstance(error, asyncpg.UniqueViolationError) else f"do not fit ({error.args[0]})"
        raise ConfigurationException(
            f"{index.fields[0].owner} cannot get its index ({index}), since stored documents {why}. "
            "Change or delete those, or take the marker off."
        ) from None
