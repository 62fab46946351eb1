"""A class becomes a projection, and documents that no event could bring back are stored under its name."""

import re

import pytest

from bus import BusException, ConfigurationException
from bus.features.projections import document_queries
from tests.cli.conftest import cli  # noqa: F401
from tests.support.ledger import append, ledger, rebuild_all, working
from tests.support.waiting import eventually

BOTH = pytest.mark.parametrize("lifecycle", ["INLINE", "ASYNC"])
REFUSAL = "Sheet is a projection, and would replace documents"
SHEET = """
@document
{marker}
class Sheet(Struct):
    id: str
    total: int = 0

    def apply(self, event: Added) -> None:
        self.total += event.amount
"""


def releases(service, lifecycle):
    return [ledger(service, SHEET.format(marker=each)) for each in ("", f"@projection(Lifecycle.{lifecycle})")]


async def save(made, id, total):
    async with made.client() as bus, bus.session() as session:
        session.documents.save(made.code.Sheet(id, total))
        await session.save_changes()


async def totals(db):
    return dict(await db.fetch("SELECT id, (data->>'total')::int FROM documents"))


@BOTH
async def test_it_is_refused_until_the_statement_in_the_error_is_run(service, db, cli, lifecycle):  # noqa: F811
    old, new = releases(service, lifecycle)
    await save(old, "kept", 70)
    with pytest.raises(ConfigurationException, match=f"{REFUSAL}.*'kept'.*another name") as refusal:
        async with working(new):
            pass
    assert REFUSAL in cli(new, "check", "--json", code=1).out
    async with new.client() as bus:
        await append(bus, "a", new.code.Added(1))
        with pytest.raises(ConfigurationException, match=REFUSAL):
            await rebuild_all(bus)
        assert (await totals(db))["kept"] == 70
        await db.execute(re.search("`(DELETE .*?)`", str(refusal.value))[1])
        await rebuild_all(bus)
    async with working(new):
        assert await totals(db) == {"a": 1}


async def test_inline_a_client_does_not_build_on_one(service, db):
    old, new = releases(service, "INLINE")
    await save(old, "a", 70)
    async with new.client() as bus:
        with pytest.raises(ConfigurationException, match=REFUSAL):
            await append(bus, "a", new.code.Added(1))
    assert await totals(db) == {"a": 70}


@pytest.mark.parametrize("has_begun", [False, True])
async def test_async_it_pauses_at_one_that_older_code_saves_beside_it(service, db, has_begun):
    old, new = releases(service, "ASYNC")
    async with new.worker() as bus:
        if has_begun:
            await append(bus, "a", new.code.Added(1))
            await bus.caught_up(new.code.Sheet, timeout=60)
        await save(old, "a", 70)
        await append(bus, "a" if has_begun else "b", new.code.Added(2))
        assert REFUSAL in await eventually(lambda: db.fetchval("SELECT max(error) FROM checkpoints"))
    assert await totals(db) == {"a": 70}


@pytest.mark.parametrize("id", ["a", "of no stream"])
async def test_a_rebuild_does_not_replace_one_that_is_saved_meanwhile(service, db, monkeypatch, id):
    old, new = releases(service, "ASYNC")
    switch = document_queries.switch_to_copy

    async def after_a_save(*arguments):
        await save(old, id, 70)
        await switch(*arguments)

    monkeypatch.setattr(document_queries, "switch_to_copy", after_a_save)
    async with new.client() as bus:
        await append(bus, "a", new.code.Added(1))
        with pytest.raises(BusException, match=REFUSAL):
            await rebuild_all(bus)
    assert await totals(db) == {id: 70}
