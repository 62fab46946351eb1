"""Promise 2: only the attempt that commits sends anything."""

from tests.promises.attempts import Contend, Regret


async def test_an_attempt_that_conflicts_sends_nothing(run, db):
    assert await run(Contend("t")) == [("session", 2), ("returned", 2)]
    assert [data for (data,) in await db.fetch("SELECT data FROM events ORDER BY version")] == ['{"n":0}', '{"n":2}']


async def test_what_a_step_or_a_service_published_stays_in_when_the_handler_raises(run, db):
    assert await run(Regret()) == []
    assert await db.fetchval("SELECT error FROM dead_letters") == "on second thoughts"
