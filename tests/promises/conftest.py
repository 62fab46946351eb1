import pytest

from tests.promises.attempts import rivals
from tests.support.waiting import eventually


@pytest.fixture
def run(service, rabbitmq_url, queue_name, amqp, db):
    """Queues a message, and gives the notices that it caused."""
    out = queue_name("out")
    made = service(
        ["tests.promises.attempts"], rabbitmq={"url": rabbitmq_url}, route=[{"message": "Notice", "queue": out}]
    )

    async def run(message):
        async with made.worker() as bus, made.client() as rival:
            rivals[:] = [rival]
            await db.execute("CREATE TABLE own (n int PRIMARY KEY)")
            await bus.send(message)
            await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM queued"))
        assert await db.fetchval("SELECT count(*) FROM outbox") == 0
        return [(body["tally_id"], body["n"]) for _, body in amqp.received(out)]

    return run
