"""A saga together with the other features."""

from tests.features.sagas import loans
from tests.features.sagas.loans import Collection, Lender, LoanAgreed, Repay
from tests.features.sagas.looking import dead_letters, drained, state
from tests.support.servers_postgres import PgBouncer
from tests.support.waiting import eventually


async def test_all_that_a_step_does_commits_with_its_state_and_a_failed_timeout_can_be_replayed(
    service, cli, db, postgres_url, schema, monkeypatch
):
    monkeypatch.setattr(loans, "broken", {"mended", "repaid"})
    monkeypatch.setattr(loans, "table", f"{schema}.reminders")
    ids = ("mended", "repaid", "sound")

    async def stored(bus):
        reminded = await db.fetch("SELECT stream_id FROM events WHERE type = 'Reminded' ORDER BY 1")
        assert [*map(tuple, await db.fetch("SELECT loan FROM reminders ORDER BY 1"))] == [*map(tuple, reminded)]
        assert [id for id in ids if (await state(bus, id, Collection)).reminders] == [id for (id,) in reminded]
        return [id for (id,) in reminded]

    with PgBouncer(postgres_url) as pooler:
        bank = service([loans.__name__], postgres={"url": pooler.url, "pgbouncer": True})
        async with bank.worker() as bus:
            await db.execute("CREATE TABLE reminders (loan text NOT NULL)")
            async with bus.session() as session:
                session.documents.save(Lender("bank"))
                await session.save_changes()
            for id in (*ids, "sound"):
                await bus.publish(LoanAgreed(id, "bank"))
            await eventually(lambda: db.fetchval("SELECT count(*) = 2 FROM dead_letters"))
            await drained(db)

            assert await stored(bus) == ["sound"]
            assert (await state(bus, "bank", Lender)).loans == 3  # The second starter's change was dropped with it.

            await bus.send(Repay("repaid"))
            await drained(db)
            loans.broken.clear()
            cli(bank, "dead-letters", "replay", "--all")
            await drained(db)

            assert (await stored(bus), await dead_letters(db)) == (["mended", "sound"], [])
            assert [each["id"] for each in cli(bank, "sagas", "--completed", "--json").json] == ["repaid"]
