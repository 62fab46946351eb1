"""Writes that are made inside the commit's transaction, rather than by rows given to the commit routine."""

from collections.abc import AsyncIterator, Collection, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager
from itertools import groupby
from typing import Any, Protocol

import asyncpg

from bus.errors import BusException
from bus.model.execute import Execute, may_change_settings
from bus.model.unit import UnitOfWork
from bus.postgres.transaction import Transaction, swallowed_error

# A COMMIT runs the query of a cursor that is to outlast it. This one fails, which rolls the transaction back.
_FORBID_COMMIT = "DECLARE bus_group CURSOR WITH HOLD FOR SELECT current_setting('bus_group')"


class WriteCallback(Protocol):
    @property
    def may_go_alone(self) -> bool:
        """Whether `shared_as` may now give None."""

    def concerns(self, unit: UnitOfWork) -> bool: ...

    def locks(self, unit: UnitOfWork) -> Collection[str]:
        """The names of what it reads and then changes. Units of one group may name the same."""

    def shared_as(self, unit: UnitOfWork) -> Collection[str] | None:
        """Names for the kinds of work that it does for the unit, or None if that needs a transaction of its own.

        Work that is shared may be undone and run again. It sets `transaction.doing` to its name as it begins.
        """

    async def before(self, transaction: Transaction, units: Sequence[UnitOfWork]) -> None:
        """Runs before the units are written. It may raise Postponed."""

    async def after(self, transaction: Transaction, units: Sequence[UnitOfWork]) -> None:
        """Runs for the units whose guards have held. An error undoes them."""


class CannotShare(Exception):
    """The work in hand must have a transaction to itself."""


class ReturnedStatements:
    """Runs each `Execute` that a step has returned."""

    may_go_alone = False

    def concerns(self, unit: UnitOfWork) -> bool:
        return bool(unit.statements)

    def locks(self, unit: UnitOfWork) -> Collection[str]:
        return ()

    def shared_as(self, unit: UnitOfWork) -> Collection[str]:
        return {each.sql for each in unit.statements}

    async def before(self, transaction: Transaction, units: Sequence[UnitOfWork]) -> None:
        pass

    async def after(self, transaction: Transaction, units: Sequence[UnitOfWork]) -> None:
        # Like units next to each other, so that they share a round trip. No unit's statements come between another's.
        in_order = sorted(units, key=lambda unit: unit.statements[0].sql)
        for sql, arguments in runs_of(each for unit in in_order for each in unit.statements):
            transaction.doing = sql
            await execute(transaction, sql, arguments)


def runs_of(statements: Iterable[Execute]) -> Iterator[tuple[str, list[tuple[Any, ...]]]]:
    """Each run of statements that have the same SQL, with the arguments of each."""
    for sql, same in groupby(statements, lambda each: each.sql):
        yield sql, [each.arguments for each in same]


async def execute(transaction: Transaction, sql: str, arguments: list[tuple[Any, ...]]) -> None:
    if transaction.is_shared and may_change_settings(sql):
        raise CannotShare
    transaction.ran_users_sql = True
    await transaction.run(lambda: transaction.connection.executemany(sql, arguments))


@asynccontextmanager
async def forbidding_commit(transaction: Transaction) -> AsyncIterator[None]:
    """While the user's code has a group's connection. Its COMMIT would store half of other messages' work."""
    transaction.ran_users_sql = True
    await transaction.run(lambda: transaction.connection.execute(_FORBID_COMMIT))
    try:
        yield
        await transaction.run(lambda: transaction.connection.execute("CLOSE bus_group"))
    except asyncpg.InFailedSQLTransactionError:
        raise swallowed_error() from None
    except (asyncpg.UndefinedObjectError, asyncpg.InvalidCursorNameError) as error:
        if "bus_group" not in str(error):
            raise
        raise BusException(
            f"The {transaction.doing} ended the transaction. Leave COMMIT and ROLLBACK to the bus."
        ) from None
